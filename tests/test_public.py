"""The public names, and the examples that users copy."""

import importlib
import inspect
import json
import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[1]

# Programs are written against these. Remove one only with an upgrade step in CHANGELOG.md.
PUBLIC = {
    "jaxpmm": "HMM InputError Mismatch Mixture Recogniser Span Speakers Transcript"
    " by_hours variant empty_config fit_hmm fit_mixture load_config"
    " run score step sweep system write_report",
    "jaxpmm.adaptation": "TransformStats apply_transform cmllr cmllr_stats mllr mllr_stats mllr_variance"
    " variance_stats",
    "jaxpmm.discriminative": "Competitors Criterion Weights arc_posteriors arc_weights best_rival ebw_update"
    " ebw_weights expected_accuracy i_smooth log_total mpe_weights register_criterion",
    "jaxpmm.features": "FeatureOptions cepstra deltas mel_spectrum splice",
    "jaxpmm.hmm": "Graph Posteriors forward_backward viterbi",
    "jaxpmm.steps": "Acoustics Adaptive Competition Data PairReader Pairs Projection Report Search System apply iterate"
    " lattices realigned register_step statistics training_data updated with_lattices",
    "jaxpmm.varying": "Gradient Splines Trajectory TrajectoryOptions flat_splines log_densities shift_and_scale"
    " spline_log_densities static_stats trajectory_gradient trajectory_of trajectory_step update_splines",
    "jaxpmm.verification": "Background enrol equal_error_rate log_likelihood_ratios",
    "jaxpmm.functional": "diagonal_stats full_stats log_densities projected_stats",
    "jaxpmm.io": "format_ctm format_json format_text read_ark read_htk read_transcripts write_ark"
    " write_htk write_textgrids",
    "jaxpmm.precision": "BlockDiagonal Cluster Diagonal EMLLT FactoredSTC Family Full Gaussians HLDAPMM HybridEMLLT"
    " Info SPAM STC Stats Superposition auxiliary covariances ebw_stats Mixtures conjugate_gradient family_from_spec "
    "family_names family_spec hlda initialise lda line_search map_stats moments needs_pseudo"
    " num_parameters register_family smooth_toward_diagonal smooth_toward_state update"
    " variance_floor within_covariance",
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names(name):
    module = importlib.import_module(name)
    assert sorted(module.__all__) == sorted(PUBLIC[name].split())
    assert all(getattr(module, member).__doc__ for member in module.__all__)


def interface():
    """The arguments of each public callable, the flags of each command, and the keys of each step and config."""
    import jaxpmm
    from jaxpmm._src.cli.main import COMMANDS
    from jaxpmm._src.runtime.config import flattened
    from jaxpmm._src.steps.registry import KINDS

    arguments = {}
    for module, names in PUBLIC.items():
        for name in names.split():
            value = getattr(importlib.import_module(module), name)
            methods = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
            for suffix, member in [("", value), *((f".{key}", method) for key, method in methods if key[0] != "_")]:
                arguments[f"{module}.{name}{suffix}"] = list(inspect.signature(member).parameters)
    names = {f"command {name}": list(command.flags) for name, command in COMMANDS.items()}
    names |= {f"step {kind}": list(flattened(jaxpmm.step(kind).to_dict())) for kind in KINDS}
    names["config"] = list(flattened(jaxpmm.empty_config().to_dict()))
    for name in ("an4", "custom", "demo", "digits", "librispeech"):
        names[f"steps of {name}"] = list(jaxpmm.load_config(name))
    return arguments, names


def test_arguments_flags_config_keys_and_systems_stay():
    import jaxpmm
    from jaxpmm._src.runtime.plan import plan_of

    released = json.loads((ROOT / "tests/interface.json").read_text())
    arguments, names = interface()
    for name, old in released["arguments"].items():
        assert arguments[name][: len(old.split())] == old.split(), name
    for name, old in released["names"].items():
        if name.startswith("systems of "):
            names[name] = plan_of(jaxpmm.load_config(name.split()[-1])).lineage(old.split())
        assert set(old.split()) <= set(names[name]), name


def test_importing_changes_no_setting_of_jax():
    program = "import jax; old = dict(jax.config.values); from jaxpmm import *; assert dict(jax.config.values) == old"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_readme_example_raises_its_criterion(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1], {})
    printed = [float(line) for line in capsys.readouterr().out.split()]
    assert len(printed) > 2 and printed == sorted(printed) and printed[-1] > printed[0]


def test_the_verification_example_tells_its_speakers_apart(capsys):
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/verification.md").read_text(), re.DOTALL)[1], {})
    assert float(capsys.readouterr().out) < 5


def test_the_config_example_is_valid(tmp_path):
    from jaxpmm._src.runtime.config import load_config
    from jaxpmm._src.runtime.plan import plan_of

    (tmp_path / "mine.py").write_text(
        re.search(r"```python\n(.*?)```", (ROOT / "docs/configs.md").read_text(), re.DOTALL)[1]
    )
    assert plan_of(load_config(str(tmp_path / "mine.py"))).lineage(["both"])[-2:] == ["hlda_sat_mpe", "both"]


def test_the_reference_is_that_of_the_source():
    from experiments import reference

    assert (ROOT / "docs/reference.md").read_text() == reference.page(), "run python -m experiments.reference"


def test_links_between_pages_lead_somewhere():
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    links = [page.parent / link for page in pages for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []
