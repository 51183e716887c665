"""Runs in processes of their own: killed, short of disk, and spread over processes."""

import json
import resource
import socket
import time

import numpy as np
import pytest

from jaxpmm._src.recogniser.formats import FORMAT

pytestmark = pytest.mark.xdist_group("processes")


def finish(process):
    output, errors = process.communicate(timeout=400)
    assert process.returncode == 0, errors
    return output, errors


@pytest.fixture(scope="module")
def unbroken(lab, tmp_path_factory):
    workdir = tmp_path_factory.mktemp("unbroken")
    output, errors = finish(lab.start(lab.flags(workdir, "tri")))
    assert "WER" in output.splitlines()[0] and "log likelihood" in errors and "log likelihood" not in output
    return workdir


def assert_same_training(workdir, unbroken):
    ours, theirs = (json.loads((folder / "results.json").read_text())["systems"] for folder in (workdir, unbroken))
    # The first iteration has the same alignments, so only the order of the sums differs.
    first = [results["mono"]["curves"]["log_likelihood"][:2] for results in (ours, theirs)]
    np.testing.assert_allclose(*first, rtol=1e-5)
    assert abs(ours["tri"]["sets"]["test"]["errors"] - theirs["tri"]["sets"]["test"]["errors"]) <= 3


def test_a_second_run_compiles_nothing(lab, unbroken, tmp_path):
    def compiled():
        return {path: path.stat().st_mtime_ns for path in lab.folder.glob("jax/*-cache")}

    before = compiled()
    finish(lab.start(lab.flags(tmp_path, "tri")))
    assert before and compiled() == before


def test_a_killed_run_resumes_to_the_same_model(lab, unbroken, tmp_path):
    for moment in ("mono: mono", "log likelihood 3", "tree:", "graph:"):
        process = lab.start(lab.flags(tmp_path, "tri"))
        assert any(moment in line for line in process.stderr)
        process.kill()
        process.communicate()
    finish(lab.start(lab.flags(tmp_path, "tri")))
    assert (
        len({FORMAT.digest(FORMAT.load(folder / "tri" / "model.safetensors")) for folder in (tmp_path, unbroken)}) == 1
    )
    assert (tmp_path / "hypotheses/tri/test.hyp").read_text() == (unbroken / "hypotheses/tri/test.hyp").read_text()


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit another process")
def test_a_disk_that_refuses_writes_gives_one_message_and_loses_nothing(lab, unbroken, tmp_path):
    finish(lab.start(lab.flags(tmp_path, "mono")))
    process = lab.start(lab.flags(tmp_path, "tri"))
    resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (300_000, 300_000))
    _, errors = process.communicate()
    assert process.returncode == 1 and "Traceback" not in errors
    assert str(tmp_path) in errors.splitlines()[-1] and "File too large" in errors.splitlines()[-1]
    _, errors = finish(lab.start(lab.flags(tmp_path, "tri")))
    assert "mono: mono" not in errors
    assert (tmp_path / "hypotheses/tri/test.hyp").read_text() == (unbroken / "hypotheses/tri/test.hyp").read_text()


def test_two_processes_agree_with_one_and_resume_after_one_dies(lab, unbroken, tmp_path):
    def start():
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            cluster = [f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num_processes=2"]
        return [
            lab.start([*lab.flags(tmp_path, "tri"), *cluster, f"--process_id={i}"], {"GLOO_SOCKET_IFNAME": "lo"})
            for i in range(2)
        ]

    writer, other = start()
    try:
        assert any("tri: tri" in line for line in writer.stderr)
        time.sleep(0.1)
        other.kill()
        _, errors = writer.communicate(timeout=200)
        assert writer.returncode != 0 and "another process of this job has stopped" in errors
        writer, other = start()
        first, second = finish(writer)[1], finish(other)[1]
        assert "mono: mono" not in first and "opens number 0" in first and "opens number 1" in second
    finally:
        writer.kill()
        other.kill()
    assert_same_training(tmp_path, unbroken)
