"""The three open doors, and the worked example."""

import itertools
import pathlib
import re
import shutil

import pytest
from laboratory import SMALL

import jaxpmm
from experiments.examples import by_hand, from_arrays

EXAMPLES = pathlib.Path(from_arrays.__file__).parent


def run(lab, path, workdir, systems, **overrides):
    """An example's config, on the tests' small copy of the demo speech."""
    small = {"corpus.kind": "custom", "corpus.root": str(lab.root), "sets": ("dev",), **SMALL, **overrides}
    return jaxpmm.run(jaxpmm.load_config(str(path), small), workdir, systems, cache=lab.cache)["systems"]


@pytest.mark.parametrize("name", ["new_family", "new_criterion", "new_step"])
def test_an_example_is_short_and_uses_public_names(name):
    text = (EXAMPLES / f"{name}.py").read_text()
    assert len(text.splitlines()) <= 80 and not re.search(r"\._[a-z]", text)
    assert jaxpmm.load_config(str(EXAMPLES / f"{name}.py")).corpus.kind == "demo"


def test_a_new_family_trains_under_sat_and_fmpe_and_decodes_in_a_new_process(lab, tmp_path):
    results = run(lab, EXAMPLES / "new_family.py", tmp_path, None)
    fits = [results[name]["sets"]["dev"]["log_likelihood"] for name in ("hlda", "banded", "banded_sat")]
    assert fits == sorted(fits)
    assert results["banded_sat_fmpe"]["criterion"][-1] > results["banded_sat_fmpe"]["criterion"][0]
    speaker = min((lab.root / "dev").iterdir())
    words = ["decode", f"--model={tmp_path / 'banded'}", f"--definitions={EXAMPLES / 'new_family.py'}", speaker]
    lines = lab.start(words).communicate()[0].splitlines()
    assert lines and set(lines) <= set((tmp_path / "hypotheses/banded/dev.hyp").read_text().splitlines())


def test_a_new_criterion_trains_diagonal_and_structured_models(lab, tmp_path):
    results = run(lab, EXAMPLES / "new_criterion.py", tmp_path, ["hlda_dmmi", "spam_dmmi"], **{"dmmi.iterations": 2})
    for name in ("hlda_dmmi", "spam_dmmi"):
        assert all(a < b for a, b in itertools.pairwise(results[name]["criterion"]))


def test_a_new_step_runs_again_only_when_its_code_changes(lab, tmp_path, caplog):
    path = pathlib.Path(shutil.copy(EXAMPLES / "new_step.py", tmp_path))

    def trained(old="", new=""):
        caplog.clear()
        path.write_text(path.read_text().replace(old, new))
        with caplog.at_level("INFO", "absl"):
            results = run(lab, path, tmp_path / "work", ["pruned"])
        return re.findall(r"(\w+) took", caplog.text), results["pruned"]["gaussians"] / results["hlda"]["gaussians"]

    kept = trained()[1]
    assert 0.75 <= kept < 0.9
    assert trained("    report = steps", "    # A comment.\n\n    report = steps")[0] == []
    again, more = trained("counts, options.share", "counts, options.share / 5")
    assert again == ["prune"] and more >= 0.95
    assert "prune runs again, since this code has changed: prune" in caplog.text


def test_one_update_by_hand_raises_the_criterion_and_its_model_decodes(lab, tmp_path):
    text = pathlib.Path(by_hand.__file__).read_text()
    assert len(text.splitlines()) < 60 and not re.search(r"\._[a-z]", text)
    lab.run(tmp_path, "spam")
    (tmp_path / "cache").symlink_to(lab.cache)
    before, after = by_hand.main(lab.config(), tmp_path)
    old, new = (jaxpmm.Recogniser(tmp_path / name) for name in ("spam", "by_hand"))
    assert (
        before + 0.002 < after < 1 and (old.model.mixtures.gaussians.means != new.model.mixtures.gaussians.means).any()
    )
    assert all(transcript.words for transcript in new.decode(lab.speaker))


def test_each_method_of_the_worked_example_raises_the_criterion():
    found = from_arrays.main()
    assert found["ML"] < found["ML, MPE"] < found["SAT, MPE"] and found["ML"] < found["SAT"] < found["SAT, MPE"]
    assert found["SAT, MPE"] < found["SAT, MPE, fMPE"]
