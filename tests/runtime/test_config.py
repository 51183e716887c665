import pathlib

import pytest

import jaxpmm
from jaxpmm._src.runtime.config import plan_of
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
        ("librispeech14_fast", SYSTEMS),
        ("digits", {"hmm_ml", "hmm_mce", "vphmm_ml", "vphmm_mce"}),
    ],
)
def test_named_configs_have_their_systems(name, systems):
    plan = plan_of(jaxpmm.load_config(name))
    assert systems | set(plan.schedule) <= set(plan.lineage(list(plan.systems)))


@pytest.mark.parametrize("path", sorted(ROOT.glob("configs/study_*.py")), ids=lambda path: path.stem)
def test_every_point_of_a_study_is_a_valid_config(path):
    for point in points_of(jaxpmm.load_config(path.stem)):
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
