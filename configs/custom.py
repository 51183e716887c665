"""The recipe, for your own corpus and for the benchmarks alike. Sizes follow the amount of speech.

    jaxpmm run --config=custom --config.corpus.root=DIR --workdir=work/mine [--systems=spam_sat_mpe]

A system's name is its chain of these steps. docs/configs.md has the rules, and docs/results.md the error rates.
"""

from ml_collections import ConfigDict

from jaxpmm import by_hours, empty_config, step, system, variant

# A model of correlations can use more dimensions than a diagonal one. With a large basis, it needs fewer Gaussians.
WIDER = dict(extra_dimensions=12, size=0.75, basis_iterations=1)
FAMILIES = {
    "block_diagonal": dict(family={"name": "block_diagonal"}, diagonal_smoothing=200.0),
    "stc": dict(family={"name": "stc"}, extra_dimensions=12),
    "hlda_pmm": dict(family={"name": "hlda_pmm", "retained": 40}, extra_dimensions=12),
    "emllt": dict(family={"name": "emllt", "order": 160}, diagonal_smoothing=80.0, **WIDER),
    "hybrid_emllt": dict(family={"name": "hybrid_emllt"}, diagonal_smoothing=150.0),
    "factored_stc": dict(family={"name": "factored_stc"}, diagonal_smoothing=50.0),
    "spam": dict(family={"name": "spam", "order": 40}, extra_dimensions=12, basis_iterations=1),
    "full": dict(family={"name": "full"}, diagonal_smoothing=300.0),
    "multi_emllt": dict(family={"name": "emllt"}, bases=4, diagonal_smoothing=150.0),
    "multi_spam": dict(family={"name": "spam", "order": 80, "keep_diagonal": True}, bases=4, diagonal_smoothing=150.0),
}


def _ml(config: ConfigDict) -> None:
    smoothing = by_hours({1: 30.0, 4: 0.0})
    config.mono = step("flat_start")
    config.homophones = step("homophones")
    # On some hours of speech, `tri` only aligns for the next step, and may be small.
    config.tri = step("tree", pronunciations=True, smoothing=smoothing, iterations=10, tree_size=0.5)
    config.tri.size = by_hours({1: 1.0, 4: 0.25})
    config.hlda = step("projection", method="lda", smoothing=smoothing, tree_size=0.75, max_components=32)
    # SAT and fMPE fix the dimension, so SPAM after them needs the wider frames first.
    config.wide = variant("hlda", dimension=52)
    config.diagonal_matched = variant("hlda", dimension=48, size=0.9)  # The control for `spam_matched`.
    config.plp = step("retrain", features={"kind": "plp", "num_mel_bins": 32, "num_ceps": 16, "lpc_order": 15})
    config.update({name: step("family", **options) for name, options in FAMILIES.items()})
    config.multi_stc = variant("stc", extra_dimensions=0, bases=8)
    config.multi_hlda = variant("hlda_pmm", bases=8)
    config.compact_spam = variant("spam", extra_dimensions=0)  # The thesis's HLDA+SPAM.
    config.wide_spam = variant(
        "compact_spam", family={"order": 64, "learn_basis": True}, size=0.8, diagonal_smoothing=60.0
    )
    matched = dict(extra_dimensions=8, matched=True, size=1.08, iterations=4)
    config.spam_matched = variant("spam", family={"order": 39, "learn_basis": True}, **matched)
    config.update({name: step(name) for name in ("single", "mix_up", "perturb")})

    config.sat = step("sat", smoothing=smoothing, tree_size=0.75, max_components=32)
    config.sat_refit = variant("sat", after="family", rebuild=False, iterations=3, transform_iterations=(2,))
    config.sat_keep = variant("sat_refit", after="discriminative", keep=True)
    config.classes = step("class_sat")
    config.classes_keep = variant("classes", after="discriminative", keep=True)
    config.map = step("gender")

    # `fast` spends its time where it counts: its first pass is rough, and SPAM makes up for fewer Gaussians.
    config.rough = variant("wide", size=0.3, tree_size=0.4, iterations=8, realign_every=9, stc_iterations=(4,))
    fewer = dict(size=0.6, tree_size=0.85, iterations=12, realign_every=7, transform_iterations=(3, 8))
    config.quick_sat = variant("sat", speaker_frames=20_000, passes={"max_active": 300, "most_frames": 15_000}, **fewer)
    config.quick_spam = variant("compact_spam", iterations=1)


def _discriminative(config: ConfigDict) -> None:
    longer = dict(e=by_hours({4: 6.0, 14: 3.0}), boost=by_hours({4: 0.0, 14: 0.2}), iterations=by_hours({4: 3, 14: 4}))
    config.mpe = step("discriminative", prior="mmi", damping=by_hours({1: 60.0, 4: 0.0}), **longer)
    config.mmi = step("discriminative", criterion="mmi", boost=0.1, tau=200.0, e=4.0, acoustic_scale=0.07, iterations=4)
    config.mpe_map = variant("map", after="discriminative", discriminative=True)

    config.fmpe = step(
        "trajectory", source="states", trajectory={"offset_features": False}, iterations=by_hours({4: 4, 14: 3})
    )
    config.pmpe = variant("fmpe", shift=False, scale=True, iterations=2)
    config.direct_fmpe = variant("fmpe", after="discriminative", interleaved=False)
    config.direct_pmpe = variant("pmpe", after="discriminative", interleaved=False)
    config.fmpe_keep = variant("fmpe", keep=True)
    config.pmpe_keep = variant("pmpe", cheap_scale=True, keep=True)
    config.weights = step("weights")
    config.mpe_weights = variant("weights", after="discriminative", discriminative=True, smoothing=100.0, iterations=4)

    # With more speech, a cascade memorises less of it, so it needs less disturbing and can be wider.
    calmer = dict(mask=by_hours({4: 12, 14: 6}), dropout=by_hours({4: 0.3, 14: 0.15}))
    config.cascade = step("cascade", epochs=by_hours({4: 24.0, 14: 16.0}, encoder=7.2), **calmer)
    config.cascade.update(
        distortion=by_hours({4: 0.25, 14: 0.15}, encoder=0.1),
        mixing=by_hours({4: 0.5, 14: 0.3}, encoder=0.3),
        width=by_hours({4: 128, 14: 192}),
        units=by_hours({4: 176, 14: 256}),
        weight=by_hours({4: 0.6, 14: 0.65}),
        scale=by_hours({4: 1.9, 14: 1.7}),
    )
    config.short_cascade = variant("cascade", epochs=by_hours({4: 15.0, 14: 10.0}, encoder=7.2), seed=1)
    calmer["distortion"] = by_hours({4: 0.2, 14: 0.1}, encoder=0.1)
    config.lattice_free = step("lattice_free", learning_rate=0.002, **calmer)
    config.untranscribed = step("untranscribed", **calmer)


def _decoding(config: ConfigDict) -> None:
    config.mllr = step("adaptation")
    config.mllr_variances = variant("mllr", transform={"steps": "mllr,variance"})
    config.quick_mllr = variant("mllr", transform={"scheme": "precision"}, passes={"min_frames": 2000.0})
    config.self_training = variant("quick_mllr", passes={"beam": 14.0, "max_active": 700})
    config.self_training.cascade = {"epochs": by_hours({4: 3.0}, encoder=0.0)}  # An encoder leaves it nothing to learn.
    config.update({name: step(name) for name in ("subspace", "consensus", "language")})
    config.combination = step("combination", branches=("plp_best",), supervise=False, cross_adapt=False)
    config.with_pmpe = variant("combination", branches=("fmpe_pmpe_mpe",))


def get_config() -> ConfigDict:
    config = empty_config()
    config.corpus.kind = "custom"
    config.front.update(vtln=True, normalise="variance")
    _ml(config)
    _discriminative(config)
    _decoding(config)
    config.systems.update(
        mono=system(None, "mono"),
        tri=system("mono", "tri", "homophones"),
        hlda=system("tri", "hlda"),
        hlda_matched=system("tri", "diagonal_matched"),
        wide=system("tri", "wide"),
        plp=system("tri", "plp"),
        fast=system("tri", "rough", "quick_sat", "quick_spam", "consensus"),
        schedule=system("spam_mpe_sat", "fmpe_keep", "pmpe_keep", "mpe"),
        fmpe_combined=system("fmpe_mpe", "with_pmpe"),
        wide_spam=system("wide_sat", "wide_spam"),
        wide_mpe=system("wide_spam", "mpe"),
        wide_subspace=system("wide_mpe", "subspace"),
        subspace_branch=system("wide_subspace", "quick_mllr", "consensus"),
        wide_cascade=system("wide_spam", "cascade"),
        wide_mmi=system("wide_cascade", "lattice_free"),
        best=system("wide_mmi", "untranscribed", "self_training", "consensus"),
        # A branch helps only if it is nearly as good as `best`. So this one has the same steps, on other features.
        plp_mmi=system("plp_wide_sat", "wide_spam", "short_cascade", "lattice_free"),
        plp_best=system("plp_mmi", "untranscribed", "self_training", "consensus"),
        combined=system("best", "combination"),
    )
    config.baseline, config.schedule = "hlda", ("best",)
    return config
