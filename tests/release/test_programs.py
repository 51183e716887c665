"""The programs that each release documented run unchanged. Never edit them: add a folder for a new release."""

import pathlib
import shutil

from laboratory import SMALL

import jaxpmm
from jaxpmm._src.runtime.plan import plan_of

FIRST = pathlib.Path(__file__).parent / "1"


def execute(name):
    exec((FIRST / f"{name}.txt").read_text(), scope := {"__name__": "released"})
    return scope


def test_the_readmes_em_raises_its_likelihood(capsys):
    execute("readme")
    printed = [float(line) for line in capsys.readouterr().out.split()]
    assert len(printed) == 3 and printed == sorted(printed)


def test_the_config_is_valid():
    assert plan_of(execute("configs")["get_config"]()).lineage(["both"])[-2:] == ["hlda_sat_mpe", "both"]


def test_the_estimators_find_the_two_clusters():
    path = execute("estimators")["path"]
    assert (path[:50] != path[50:100]).mean() > 0.95


def test_the_banded_family_finds_a_random_walks_precision(monkeypatch):
    monkeypatch.setattr("jaxpmm._src.precision.registry._FAMILIES", {})  # The examples use the same name.
    assert execute("families")["gaussians"].precisions()[0, 1, :3].round().tolist() == [-1, 2, -1]


def test_training_adapting_and_decoding(lab, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    run = jaxpmm.run  # The program is the same; only its corpus is made smaller, and its stages are shared.
    load, small = jaxpmm.load_config, {"corpus.root": str(lab.root), **SMALL}
    monkeypatch.setattr(jaxpmm, "load_config", lambda _, overrides: load("custom", small | overrides))
    monkeypatch.setattr(jaxpmm, "run", lambda *arguments: run(*arguments, cache=lab.cache))
    folder = shutil.copytree(lab.speaker, tmp_path / "recordings" / "anna")
    first = min(folder.glob("*.wav"))
    first.rename(folder / "new.wav")
    execute("cli")
    stored = jaxpmm.io.read_transcripts(tmp_path / "work/demo/hypotheses/hlda_sat/test.hyp")[first.stem]
    assert capsys.readouterr().out.startswith(f"new {' '.join(stored)} (Span(")
