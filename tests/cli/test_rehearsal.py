"""The second process that compiles for a first command."""

import subprocess
import sys

import pytest

from jaxpmm._src import threads
from jaxpmm._src.cli import launch

PROGRAM = """
import sys, jaxpmm
from jaxpmm._src.recogniser import rehearsal

def signatures():
    modules = [own for name, own in sys.modules.items() if name.startswith("jaxpmm._src.")]
    kernels = {own for module in modules for own in vars(module).values() if hasattr(type(own), "recompile")}
    return {(own.__name__, signature) for own in kernels for signature in own.signatures}

rehearsal.rehearse()
before = signatures()
assert jaxpmm.Recogniser(sys.argv[1]).decode(sys.argv[2])[0].words
print(sorted(name for name, _ in signatures() - before))
"""


def test_a_decode_needs_no_kernel_that_was_not_rehearsed(lab):
    words = [sys.executable, "-c", PROGRAM, lab.model("hlda_sat"), min(lab.speaker.glob("*.wav"))]
    assert subprocess.run(words, capture_output=True, text=True, check=True).stdout == "[]\n"


def test_the_helper_lasts_no_longer_than_the_command_and_comes_until_one_succeeds(monkeypatch, tmp_path):
    started, popen = [], subprocess.Popen
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(threads, "count", lambda: 2)
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(popen(*a, **k)) or started[-1])
    with pytest.raises(KeyError), launch.rehearsing():
        raise KeyError
    for _ in range(2):
        with launch.rehearsing():
            pass
    assert [own.poll() is None for own in started] == [False, False]
