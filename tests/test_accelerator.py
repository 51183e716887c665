"""The check of an accelerator against the host, at a small size. Here the device is the CPU, on the JAX back end."""

import json
import os
import pathlib
import subprocess
import sys

import jax.numpy as jnp
import pytest

from experiments import accelerator
from jaxpmm._src.training import device_alignment

pytestmark = pytest.mark.xdist_group("accelerator")


def checked(folder, *words):
    status = accelerator.main([f"--output={folder}", "--size=0.2", *words])
    return status, json.loads((folder / accelerator.FILE).read_text())


def test_every_stage_agrees_on_three_devices_and_is_measured(tmp_path):
    words = [sys.executable, "-m", "experiments.accelerator", f"--output={tmp_path}", "--size=0.2"]
    here, variables = pathlib.Path(__file__).parents[1], {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    status = subprocess.run(words, cwd=here, env=variables, check=False).returncode
    figures = json.loads((tmp_path / accelerator.FILE).read_text())
    assert (status, figures["passed"], tuple(figures["stages"])) == (0, True, accelerator.STAGES)
    assert figures["devices"] == 3
    assert figures["device"] and [path.name for path in tmp_path.glob("[!.]*")] == [accelerator.FILE]
    for name, stage in figures["stages"].items():
        # The kernels' two forms round differently, so these are not one code run twice.
        assert stage["differences"]["scores"] > 0, name
        for own in (stage[side] for side in accelerator.SIDES):
            assert own["curve"][-1] > own["curve"][0]
            assert own["iteration_seconds"] is not None and own["process_peak_gigabytes"] > 0


def test_a_device_that_scores_wrongly_fails(tmp_path, monkeypatch, capsys):
    right = device_alignment.scores_kernel
    wrong = lambda *given, **static: (jnp.roll(right(*given, **static)[0], 1, 0), None)  # noqa: E731
    monkeypatch.setattr(device_alignment, "scores_kernel", wrong)
    status, figures = checked(tmp_path, "--stages=ml")
    assert (status, figures["passed"]) == (1, False) and "FAILED" in capsys.readouterr().out
    assert figures["stages"]["ml"]["differences"]["scores"] > accelerator.TOLERANCE


@pytest.mark.parametrize("words", [["--stages=ml,hlda"], ["--stages="], ["--size=0"], ["--an4=no such folder"]])
def test_bad_flags_are_refused_before_any_work(tmp_path, words):
    with pytest.raises(SystemExit, match="2"):
        checked(tmp_path, *words)
    assert not list(tmp_path.iterdir())


def test_an_earlier_measurement_is_kept(tmp_path):
    (tmp_path / accelerator.FILE).write_text("mine")
    with pytest.raises(SystemExit, match="2"):
        checked(tmp_path)
    assert (tmp_path / accelerator.FILE).read_text() == "mine"
