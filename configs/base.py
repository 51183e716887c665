"""The steps and the graph of systems that the phone-based configs share."""

from typing import Any

from ml_collections import ConfigDict

from jaxpmm import empty_config, load_config, step, system

# A model of correlations can use more dimensions than a diagonal one, and needs fewer Gaussians.
WIDER = dict(extra_dimensions=12, size=0.75, basis_iterations=1)
FAMILIES = {
    "block_diagonal": dict(family={"name": "block_diagonal"}, diagonal_smoothing=200.0),
    "stc": dict(family={"name": "stc"}, extra_dimensions=12),
    "hlda_pmm": dict(family={"name": "hlda_pmm", "retained": 40}, extra_dimensions=12),
    "emllt": dict(family={"name": "emllt", "order": 160}, diagonal_smoothing=80.0, **WIDER),
    "hybrid_emllt": dict(family={"name": "hybrid_emllt"}, diagonal_smoothing=150.0),
    "factored_stc": dict(family={"name": "factored_stc"}, diagonal_smoothing=50.0),
    "spam": dict(family={"name": "spam", "order": 160, "learn_basis": True}, diagonal_smoothing=60.0, **WIDER),
    "spam_matched": dict(
        family={"name": "spam", "order": 39, "learn_basis": True},
        extra_dimensions=8,
        matched=True,
        size=1.08,
        iterations=4,
        basis_iterations=1,
    ),
    "full": dict(family={"name": "full"}, diagonal_smoothing=300.0),
    "multi_stc": dict(family={"name": "stc"}, bases=8),
    "multi_hlda": dict(family={"name": "hlda_pmm", "retained": 40}, extra_dimensions=12, bases=8),
    "multi_emllt": dict(family={"name": "emllt"}, bases=4, diagonal_smoothing=150.0),
    "multi_spam": dict(family={"name": "spam", "order": 80, "keep_diagonal": True}, bases=4, diagonal_smoothing=150.0),
}

# Each time-varying system's steps, to follow any ML system.
VARYING = {
    "fmpe_mpe": ("fmpe", "mpe"),
    "pmpe_mpe": ("pmpe", "mpe"),
    "fmpe_pmpe_mpe": ("fmpe_pmpe", "mpe"),
}
# On a few hours, a model fits its own training lattices too well to learn from them. See docs/training.md.
HELD_OUT = {"held_out": 4, "lattices": {"folds": 4}, "acoustic_scale": 0.035}
DIRECT = {"mpe_fmpe": "direct_fmpe", "mpe_pmpe": "direct_pmpe"}


def _add_steps(config: ConfigDict) -> None:
    config.mono = step("flat_start")
    config.tri = step("tree", pronunciations=True, smoothing=30.0)
    config.homophones = step("homophones")
    config.hlda = step("projection", smoothing=30.0)
    for name, options in FAMILIES.items():
        config[name] = step("family", **options)
    config.single = step("single")
    config.mix_up = step("mix_up")
    config.perturb = step("perturb")

    config.mpe = step("discriminative", prior="fixed", tau=60.0, e=6.0, damping=60.0, iterations=6, **HELD_OUT)
    config.mmi = step(
        "discriminative",
        criterion="mmi",
        boost=0.1,
        prior="fixed",
        tau=200.0,
        e=4.0,
        **HELD_OUT | {"acoustic_scale": 0.07},
    )
    config.map = step("gender")
    config.mpe_map = step("gender", discriminative=True, tau=200.0, e=4.0, **HELD_OUT)

    config.sat = step("sat", smoothing=30.0)
    config.sat_refit = step("sat", rebuild=False, iterations=3, transform_iterations=(2,))
    config.sat_keep = step(**config.sat_refit.to_dict() | {"keep": True})
    config.mllr = step("adaptation")

    config.fmpe = step("trajectory", **HELD_OUT)
    config.pmpe = step("trajectory", shift=False, scale=True, **HELD_OUT)
    config.fmpe_pmpe = step("trajectory", scale=True, **HELD_OUT)
    config.direct_fmpe = step("trajectory", interleaved=False, **HELD_OUT)
    config.direct_pmpe = step("trajectory", interleaved=False, shift=False, scale=True, **HELD_OUT)
    config.direct_fmpe_pmpe = step("trajectory", interleaved=False, scale=True, cheap_scale=True, **HELD_OUT)
    config.fmpe_pmpe_keep = step("trajectory", scale=True, cheap_scale=True, keep=True, iterations=3, **HELD_OUT)
    config.weights = step("weights")
    config.mpe_weights = step("weights", discriminative=True, smoothing=100.0, iterations=4, **HELD_OUT)
    config.subspace = step("subspace")
    config.cascade = step("cascade")
    config.lattice_free = step("lattice_free")
    config.consensus = step("consensus")
    config.language = step("language")


def _add_varying(systems: ConfigDict, prefix: str, ml: str) -> None:
    for name, steps in VARYING.items():
        systems[prefix + name] = system(ml, *steps)
    for name, direct in DIRECT.items():
        systems[prefix + name] = system(f"{ml}_mpe", direct)


def set_beams(config: ConfigDict, last: float, earlier: float) -> None:
    """Sets the beam of the last pass, and of the passes that supervise adaptation."""
    config.search.beam = last
    for name in ("sat", "sat_refit", "sat_keep", "mllr"):
        config[name].passes.beam = earlier


def adapt_to_clips(config: ConfigDict) -> None:
    """Gives a speaker who says only a few words a sound normalisation, warp and transform."""
    config.front.priors = True
    for name in ("sat", "sat_refit", "sat_keep"):
        config[name].passes.update(clip_tau=1000.0, min_frames=30.0)


def add_branches(config: ConfigDict, plp_updates: int) -> None:
    """Two adapted systems that make different errors, for `best` and `combined`. Call it once `mpe` is set."""
    config.plp = step("retrain", features={"kind": "plp"})
    config.paced_mpe = step(**config.mpe.to_dict() | {"paced": True})
    config.plp_mpe = step(**config.paced_mpe.to_dict() | {"iterations": plp_updates})
    systems = config.systems
    systems.plp_sat = system("tri", "plp", "hlda", "sat")
    systems.plp_sat_mpe = system("plp_sat", "plp_mpe")
    systems.sat_spam_mpe = system("sat_spam", "paced_mpe")
    systems.plp_branch = system("plp_sat_mpe", "mllr", "consensus")
    systems.spam_branch = system("sat_spam_mpe", "mllr", "consensus")


def add_best(config: ConfigDict) -> None:
    """`best` and its parents, for some hours of speech. Call it once `hlda` and `mllr` are set."""
    # The speakers' transforms fix the dimension, so the wider frames that SPAM can use come before them.
    config.wide = step(**config.hlda.to_dict() | {"dimension": 52})
    spam = {"name": "spam", "order": 64, "learn_basis": True}
    config.wide_spam = step("family", family=spam, size=0.8, diagonal_smoothing=60.0, basis_iterations=1)
    config.quick_mllr = step(**config.mllr.to_dict())
    config.quick_mllr.transform.scheme, config.quick_mllr.passes.min_frames = "precision", 2000.0
    config.self_training = step(**config.quick_mllr.to_dict())
    config.self_training.cascade.epochs = 3.0
    systems = config.systems
    systems.wide_sat = system("tri", "wide", "sat")
    systems.wide_spam = system("wide_sat", "wide_spam")
    systems.wide_cascade = system("wide_spam", "cascade")
    systems.wide_mmi = system("wide_cascade", "lattice_free")
    systems.best = system("wide_mmi", "self_training", "consensus")


def study(name: str, baseline: str, varied: str) -> ConfigDict:
    """The named config, set to compare variants of one system with a baseline. `spam` has the papers' form."""
    config = load_config(name)
    config.spam = step("family", family={"name": "spam", "order": 40})
    config.sweep.baseline, config.schedule, config.rescore = baseline, (varied,), "hlda"
    return config


def varying_study(name: str, parent: str) -> ConfigDict:
    """A study of the system `varying`, against `parent` with MPE. fMPE and pMPE have the papers' form.

    As in the thesis, each step has four updates, and keeps the last.
    """
    config = study(name, f"{parent}_mpe", "varying")
    config.systems.varying, config.rescore = system(parent, "mpe"), parent
    config.emllt = step("family", family={"name": "emllt", "order": 78}, diagonal_smoothing=80.0)
    for section in config.values():
        if isinstance(section, ConfigDict) and "lattices" in section:
            section.update(iterations=4, select_on_dev=False)
        if isinstance(section, ConfigDict) and "trajectory" in section:
            section.source, section.trajectory.offset_features = "states", False
    return config


def with_and_without_context() -> tuple[dict[str, Any], ...]:
    """The points of a `varying_study` that has each method twice."""
    return tuple(
        {"systems.varying.steps": steps, f"{steps[0]}.trajectory.context_expansion": context}
        for steps in VARYING.values()
        for context in (False, True)
    )


def get_config() -> ConfigDict:
    config = empty_config()
    config.front.update(vtln=True, normalise="variance")
    _add_steps(config)
    set_beams(config, 26.0, 24.0)  # On a small vocabulary they cost little, and on a large one `max_active` binds.
    systems = config.systems
    systems.mono = system(None, "mono")
    systems.tri = system("mono", "tri", "homophones")
    systems.hlda = system("tri", "hlda")
    for name in ("hlda", *FAMILIES):
        if name != "hlda":
            systems[name] = system("hlda", name)
        systems[f"{name}_mpe"] = system(name, "mpe")
        systems[f"{name}_mmi"] = system(name, "mmi")
        # Diagonal mixtures are cheap to grow again, on a new tree. Another family's are trained further.
        systems[f"{name}_sat"] = system(name, "sat" if name == "hlda" else "sat_refit")
        systems[f"{name}_sat_mpe"] = system(f"{name}_sat", "mpe")
        systems[f"{name}_mpe_sat"] = system(f"{name}_mpe", "sat_keep")
    systems.sat_spam = system("hlda_sat", "spam")
    systems.hlda_mllr = system("hlda", "mllr")
    systems.hlda_sat_mllr = system("hlda_sat", "mllr")
    systems.hlda_sat_subspace = system("hlda_sat", "subspace")
    systems.hlda_sat_cascade = system("hlda_sat", "cascade")
    systems.hlda_map = system("hlda", "map")
    systems.hlda_mpe_map = system("hlda_mpe", "mpe_map")
    systems.hlda_weights = system("hlda", "weights")
    systems.hlda_mpe_weights = system("hlda_mpe", "mpe_weights")

    systems.single = system("hlda", "single")
    systems.single_mpe = system("single", "mpe")
    for ml in ("hlda", "single", "hlda_sat", "spam", "emllt"):
        _add_varying(systems, "" if ml == "hlda" else f"{ml}_", ml)
    # On some hours of speech, MPE fits the training lattices so well that a direct step from its model adds errors.
    systems.schedule = system("spam_mpe_sat", "fmpe_pmpe_keep")
    config.schedule = ("mono", "tri", "hlda", "spam", "spam_mpe", "spam_mpe_sat", "schedule")
    return config
