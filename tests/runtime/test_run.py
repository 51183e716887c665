"""The whole schedule on synthetic speech, and what a work folder keeps and reuses."""

import json
import logging
import shutil

import jax
import jiwer
import numpy as np
import pytest

import jaxpmm
from jaxpmm._src.caching import workspace
from jaxpmm._src.decoding.decoder import Decoder
from jaxpmm._src.runtime.run import Experiment


@pytest.fixture
def trained(monkeypatch):
    """The names of the steps that are trained, and not found in the cache."""
    names, train = [], Experiment._train
    monkeypatch.setattr(
        Experiment, "_train", lambda self, name, step, *rest: names.append(step.name) or train(self, name, step, *rest)
    )
    return names


def test_the_schedule_beats_monophones_within_a_cap_on_compilations(lab, tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "jax"), jax.log_compiles():
        results = jaxpmm.run(lab.config(), tmp_path, ["mono", "schedule"])["systems"]
    assert 0 < sum("Compiling" in record.getMessage() for record in caplog.records) <= 160
    assert results == json.loads((tmp_path / "results.json").read_text())["systems"]
    assert {name: (system["parent"], list(system["sets"])) for name, system in results.items()} == {
        "mono": (None, ["dev", "test"]),
        "tri": ("mono", []),
        "hlda": ("tri", []),
        "spam": ("hlda", []),
        "spam_mpe": ("spam", []),
        "spam_mpe_sat": ("spam_mpe", []),
        "schedule": ("spam_mpe_sat", ["dev", "test"]),
    }
    assert results["schedule"]["sets"]["test"]["wer"] < results["mono"]["sets"]["test"]["wer"]
    for name in ("spam_mpe", "schedule"):
        assert (
            len(results[name]["criterion"]) == 3 and results[name]["criterion"][0] < results[name]["criterion"][-1] <= 1
        )
    references, hypotheses = (
        jaxpmm.io.read_transcripts(tmp_path / path) for path in ("references/test.txt", "hypotheses/mono/test.hyp")
    )
    peer = jiwer.wer(
        [" ".join(words) for words in references.values()], [" ".join(hypotheses[key]) for key in references]
    )
    figures = results["mono"]["sets"]["test"]
    assert figures["wer"] == pytest.approx(100 * peer) and figures["oracle_wer"] < figures["wer"]
    # Calibration is fitted on dev, where a constant is one of its choices.
    assert results["mono"]["sets"]["dev"]["confidence_nce"] > 0
    assert "schedule" in jaxpmm.write_report(tmp_path).read_text()


def test_only_the_stages_after_a_change_run_again(lab, tmp_path, trained):
    lab.run(tmp_path, "tri", "hlda")
    trained.clear()
    first = lab.run(tmp_path, "hlda")
    assert not trained and first["tri"]["sets"]
    second = lab.run(tmp_path, "mono", "hlda", config=lab.config({"tri.leaves": 60}))
    assert (
        trained == ["tri", "homophones", "hlda"]
        and not second["tri"]["sets"]
        and not (tmp_path / "hypotheses/tri/test.hyp").exists()
    )


@pytest.mark.parametrize("change", ["audio", "transcript", "lexicon", "test transcript"])
def test_changed_inputs_are_never_reused(lab, tmp_path, trained, change):
    root = tmp_path / "corpus"
    shutil.copytree(lab.root, root)
    config = lab.config({"corpus.root": str(root), "mono.iterations": 1, "sets": ("test",)})
    before = lab.run(tmp_path / "work", "mono", config=config)["mono"]["sets"]["test"]
    audio, other, *_ = sorted(root.glob("train/*/*.wav"))
    if change == "audio":
        audio.write_bytes(other.read_bytes())
    elif change == "lexicon":
        lines = (root / "lexicon.txt").read_text().splitlines()
        (root / "lexicon.txt").write_text("\n".join([f"{lines[0]} {lines[0].split()[1]}", *lines[1:]]))
    else:
        path = audio.with_suffix(".txt") if change == "transcript" else min(root.glob("test/*/*.txt"))
        path.write_text(path.read_text().split()[0])
    after = lab.run(tmp_path / "work", "mono", config=config)["mono"]["sets"]["test"]
    assert trained == ["mono"] * (1 if change == "test transcript" else 2)
    assert (after["words"] < before["words"]) == (change == "test transcript")


def test_a_second_run_in_a_work_folder_is_refused(lab, tmp_path):
    with workspace.claim(tmp_path), pytest.raises(jaxpmm.InputError, match="another run is using"):
        lab.run(tmp_path, "mono")


def test_a_work_folder_of_a_newer_format_is_refused(lab, tmp_path):
    (tmp_path / "workdir.json").write_text('{"format": 99}')
    with pytest.raises(jaxpmm.InputError, match=r"workdir\.json: has format 99"):
        lab.run(tmp_path, "mono")


def test_a_sweep_shares_ancestors_survives_a_failure_and_divides_among_jobs(lab, tmp_path, trained):
    config = lab.config({"sets": ("dev",), "mono.iterations": 3})
    config.sweep.grid = (("tri.iterations", (1, 0, 2)),)
    assert [row["status"][:6] for row in jaxpmm.sweep(config, tmp_path, ["tri"], job=0, num_jobs=2)] == [
        "done",
        "waitin",
        "done",
    ]
    rows = jaxpmm.sweep(config, tmp_path, ["tri"])
    assert trained == ["mono", "tri", "homophones", "tri", "homophones"]
    assert (
        "iterations must be positive" in rows[1]["status"]
        and np.isfinite([rows[0]["dev_wer"], rows[2]["dev_wer"]]).all()
    )


def test_a_sweeps_table_has_every_points_settings_before_the_figures(lab, tmp_path):
    config = lab.config({"sets": ("dev",), "mono.iterations": 3})
    config.sweep.points = ({"search.beam": 20.0}, {"search.max_active": 900})
    rows = jaxpmm.sweep(config, tmp_path, ["mono"])
    assert [list(row)[:4] for row in rows] == [["point", "search.beam", "search.max_active", "system"]] * 2
    assert (rows[0]["search.max_active"], rows[1]["search.max_active"]) == (None, 900)
    results = json.loads((tmp_path / "points" / rows[0]["point"] / "results.json").read_text())
    assert rows[0]["dev_log_likelihood"] == results["systems"]["mono"]["sets"]["dev"]["log_likelihood"]


def test_systems_of_one_tree_rescore_its_lattices_and_others_search(lab, tmp_path, monkeypatch):
    names = "tri", "hlda", "spam", "hlda_mllr"
    searched = lab.run(tmp_path / "searched", *names)
    monkeypatch.setattr(Decoder, "decode", None)  # The lattices of `tri` and `hlda` on `dev` are in the cache.
    rescored = lab.run(tmp_path / "rescored", *names, config=lab.config({"rescore": "hlda", "sets": ("dev",)}))
    assert ["rescored" in rescored[name]["sets"]["dev"] for name in names] == [False, True, True, True]
    assert not any("rescored" in searched[name]["sets"]["dev"] for name in names)
    for name in names:
        own, full = (results[name]["sets"]["dev"] for results in (rescored, searched))
        # A lattice lacks some paths that another model's search finds, so a few of the errors differ.
        assert own["errors"] == pytest.approx(full["errors"], rel=0 if name in ("tri", "hlda") else 0.06)
        assert own["log_likelihood"] == pytest.approx(full["log_likelihood"], abs=0.05)
    assert rescored["spam"]["sets"]["dev"]["density"] == searched["hlda"]["sets"]["dev"]["density"]


def test_rescoring_needs_a_known_system(lab, tmp_path):
    with pytest.raises(jaxpmm.InputError, match=r"no system 'hdla'.*hlda"):
        lab.run(tmp_path, "mono", config=lab.config({"rescore": "hdla"}))


def test_a_sweeps_baseline_is_its_first_row_and_has_no_overrides(lab, tmp_path):
    config = lab.config({"sets": ("dev",), "schedule": ("spam",), "rescore": "hlda", "sweep.baseline": "hlda"})
    config.sweep.grid = (("spam.iterations", (2,)),)
    rows = jaxpmm.sweep(config, tmp_path, cache=lab.cache)
    assert [(row["system"], row["spam.iterations"]) for row in rows] == [("hlda", None), ("spam", 2)]


def test_a_training_word_that_the_lexicon_lacks_is_guessed(lab, tmp_path):
    entries = (lab.root / "lexicon.txt").read_text().splitlines()
    (tmp_path / "lexicon.txt").write_text("\n".join(entries[1:]))
    config = lab.config({"corpus.lexicon": str(tmp_path / "lexicon.txt"), "sets": ("test",)})
    lab.run(tmp_path / "work", "mono", config=config)
    word = entries[0].split()[0]
    assert (tmp_path / "work/guessed.txt").read_text().split()[0] == word
    assert word in jaxpmm.Recogniser(tmp_path / "work/mono").vocabulary
