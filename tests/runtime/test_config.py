import pathlib

import pytest

import jaxpmm
from jaxpmm._src.runtime.plan import plan_of
from jaxpmm._src.runtime.sweep import points_of

ROOT = pathlib.Path(__file__).parents[2]
FAMILIES = [
    "hlda",
    "stc",
    "hlda_pmm",
    "emllt",
    "hybrid_emllt",
    "factored_stc",
    "spam",
    "full",
    "multi_stc",
    "multi_emllt",
    "multi_spam",
]
VARYING = ["mpe", "fmpe_mpe", "pmpe_mpe", "fmpe_pmpe_mpe", "mpe_fmpe", "mpe_pmpe"]
SYSTEMS = {
    *("mono", "tri", "schedule", "spam_matched", "sat_spam", *VARYING[1:]),
    *(family + steps for family in FAMILIES for steps in ("", "_mpe", "_mmi", "_sat", "_sat_mpe", "_mpe_sat")),
    *(f"single_{name}" for name in VARYING),
}


@pytest.mark.parametrize(
    ("name", "systems"),
    [
        ("demo", SYSTEMS),
        ("custom", SYSTEMS),
        ("an4", SYSTEMS | {"best", "combined"}),
        ("librispeech", SYSTEMS | {"best", "combined"}),
        ("librispeech14", SYSTEMS | {"best", "combined"}),
        ("librispeech14_fast", SYSTEMS | {"fast"}),
        ("digits", {"hmm_ml", "hmm_mce", "vphmm_ml", "vphmm_mce"}),
    ],
)
def test_named_configs_have_their_systems(name, systems):
    plan = plan_of(jaxpmm.load_config(name))
    assert systems <= set(plan.lineage([*systems, *plan.schedule, *plan.systems]))


def chain(name, config="custom", **settings):
    plan = plan_of(jaxpmm.load_config(config, settings.pop("overrides", {})), **settings)
    return {step.name: step.options for own in plan.lineage([name]) for step in plan.systems[own][1]}


@pytest.mark.parametrize(
    ("name", "steps"),
    [
        ("hlda_pmm_mpe", "hlda hlda_pmm mpe"),
        ("spam_sat_mpe", "hlda spam sat_refit mpe"),
        ("spam_mpe_sat", "hlda spam mpe sat_keep"),
        ("fmpe_sat_spam_mpe", "hlda fmpe sat spam mpe"),
        ("single_mpe_fmpe_pmpe", "hlda single mpe direct_fmpe direct_pmpe"),
        ("fmpe_pmpe_mpe", "hlda fmpe pmpe mpe"),
        ("schedule", "hlda spam mpe sat_keep fmpe_keep pmpe_keep mpe"),
        ("hlda_sat_mpe_classes", "hlda sat mpe classes_keep"),
        ("plp_wide_sat_mllr_mpe", "plp wide sat mllr mpe"),
        ("tri_mmi", "mmi"),
    ],
)
def test_a_name_is_its_chain_of_steps(name, steps):
    plan = plan_of(jaxpmm.load_config("custom"))
    found = [step.name for own in plan.lineage([name]) for step in plan.systems[own][1]]
    assert found == ["mono", "tri", "homophones", *steps.split()]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("mpe_spam", "spam would undo or invalidate its discriminative training"),
        ("spam_stc", "stc would undo or invalidate its precision family"),
        ("pmpe_sat", "sat would undo or invalidate pMPE"),
        ("hlda_sat_wide", "wide would undo or invalidate SAT's transforms"),
        ("hlda_cascade_fmpe", "fmpe would undo or invalidate the cascade"),
        ("hlda_map_mpe", "mpe would undo or invalidate the genders' models"),
        ("hlda_sat_classes_mpe", "mpe would undo or invalidate SAT with regression classes"),
        ("hlda_sat_classes_mllr", "mllr would undo or invalidate SAT with regression classes"),
        ("pmpe_map", "join the genders' models with pMPE"),
        ("hlda_lattice_free", 'kind "cascade" before'),
        ("hlda_mpee", "no system 'hlda_mpee'.*these steps by _: .*cascade, "),
    ],
)
def test_a_chain_that_makes_no_sense_gets_the_reason(name, reason):
    with pytest.raises(jaxpmm.InputError, match=reason):
        chain(name)


@pytest.mark.parametrize("later", ["sat", "fmpe", "mllr"])
def test_bases_that_gaussians_share_are_not_adapted(later):
    chain(f"multi_stc_{later}")
    with pytest.raises(jaxpmm.InputError, match="bases that Gaussians share"):
        chain(f"multi_stc_{later}", overrides={"multi_stc.cluster_by": "means"})


def test_a_setting_reaches_every_variant_that_does_not_have_its_own():
    found = chain("wide_pmpe", overrides={"hlda.leaves": "99", "fmpe.folds": "7", "fmpe.iterations": "9"})
    assert (found["wide"].leaves, found["pmpe"].folds, found["pmpe"].iterations) == (99, 7, 2)
    beam = {"sat_refit.passes.beam": "5"}
    assert chain("spam_mpe_sat", overrides=beam)["sat_keep"].passes.beam == 5
    assert chain("hlda_sat", overrides=beam)["sat"].passes.beam == 12


def test_a_rule_follows_the_hours_until_it_is_overridden():
    assert [chain("hlda_mpe", hours=x)["mpe"].e for x in (1, 4, 56**0.5, 14, 100)] == [6, 6, 4.5, 3, 3]
    assert chain("wide_cascade", hours=56**0.5)["cascade"].mask == 9
    pretrained = {"features.encoder": "some/name"}
    for overrides, epochs in (({}, 3.0), (pretrained, 0.0), (pretrained | {"self_training.cascade.epochs": "2"}, 2.0)):
        assert plan_of(jaxpmm.load_config("custom", overrides)).systems["best"][1][1].options.cascade.epochs == epochs
    assert chain("hlda_mpe", hours=14.0, overrides={"mpe.e": "5"})["mpe"].e == 5


def test_the_benchmarks_have_the_recipe_that_users_get():
    mine, *benchmarks = (jaxpmm.load_config(name).to_dict() for name in ("custom", "librispeech", "librispeech14"))
    assert mine["schedule"] == ("best",) and all(own | {"corpus": mine["corpus"]} == mine for own in benchmarks)


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/studies/[!_]*.py")), ids=lambda path: path.stem)
def test_every_point_of_a_study_is_a_valid_config(path):
    for point in points_of(jaxpmm.load_config(f"study_{path.stem}")):
        plan = plan_of(jaxpmm.load_config(str(path), point))
        assert set(plan.schedule) <= set(plan.lineage(plan.schedule))


def test_text_after_a_colon_goes_to_get_config(tmp_path):
    assert jaxpmm.load_config("study_order").corpus.kind == "an4"
    assert jaxpmm.load_config("study_order:librispeech").corpus.kind == "librispeech"
    path = tmp_path / "a:b.py"
    path.write_text("import jaxpmm\nget_config = lambda base='demo': jaxpmm.load_config(base)\n")
    assert jaxpmm.load_config(str(path)).corpus.kind == "demo"
    assert jaxpmm.load_config(f"{path}:an4").corpus.kind == "an4"
    with pytest.raises(jaxpmm.InputError, match=r"study_order:an5.*an4"):
        jaxpmm.load_config("study_order:an5")


def test_overrides_take_the_type_of_their_key():
    text = {
        "mpe.tau": "7",
        "mpe.soft": "TRUE",
        "perturb.speeds": "1,0.9",
        "sets": "dev,test",
        "corpus.root": "12",
        "spam.family.order": "9",
    }
    plan = plan_of(jaxpmm.load_config("an4", text))
    mpe, spam = (plan.systems[name][1][0].options for name in ("hlda_mpe", "spam"))
    assert (repr(mpe.tau), mpe.soft, spam.family["order"], plan.sets, plan.corpus.root) == (
        "7.0",
        True,
        9,
        ("dev", "test"),
        "12",
    )


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"mpe.taw": "1"}, r"no key mpe\.taw; did you mean mpe\.tau"),
        ({"corpsu.root": "x"}, "no key corpsu; did you mean corpus"),
        ({"backend": "gpu"}, "config.backend must be one of auto, host, jax"),
        ({"mpe": "1"}, "is a section"),
        ({"tri.leaves": "many"}, "tri.leaves must be of type int, not 'many'"),
        ({"mpe.prior": "map"}, "config.mpe: prior must be one of"),
        ({"search.beam": "-1"}, "config.search: beam"),
        ({"perturb.speeds": "fast"}, "perturb.speeds must hold numbers"),
        ({"spam.family.name": "spamm"}, "spam"),
        ({"systems.tri.parent": "hlda"}, "its own ancestor"),
        ({"systems.tri.steps": "trii"}, "did you mean tri"),
    ],
)
def test_a_wrong_setting_is_named(overrides, message):
    with pytest.raises(jaxpmm.InputError, match=message):
        plan_of(jaxpmm.load_config("an4", overrides)).lineage(["hlda"])


def test_a_misspelt_key_in_a_config_file_is_found(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(
        "import jaxpmm\ndef get_config():\n  c = jaxpmm.load_config('an4')\n  c.sat.passes.bean = 1\n  return c\n"
    )
    with pytest.raises(jaxpmm.InputError, match=r"no key sat\.passes\.bean; did you mean beam"):
        plan_of(jaxpmm.load_config(str(path)))
