"""Whatever is being written when the disk refuses more, the error names it."""

import resource
import signal

import numpy as np
import pytest

import jaxpmm
from jaxpmm import io
from jaxpmm._src.report import tensorboard
from jaxpmm._src.synthetic import generated
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.stores import ArrayStore
from jaxpmm._src.writer import Writer

FRAMES = np.zeros((500, 13), np.float32)
RECORDING = generated.Recording("train", "a", "anna", ("A",), np.zeros(8000))
WRITERS = {
    "text": lambda folder: Writer().write(folder / "a.txt", "a" * 9000),
    "ark": lambda folder: io.write_ark(folder / "a.ark", {"a": FRAMES}),
    "htk": lambda folder: io.write_htk(folder / "a.htk", FRAMES),
    "scratch": lambda folder: ArrayStore(folder).__setitem__(Chunk(0, ()), FRAMES),
    "generated": lambda folder: generated.materialise(folder, "toy", 0, (), lambda: [RECORDING]),
    "curves": lambda folder: tensorboard.write_curves(folder, "tri", {"a": range(1000)}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_refused_write_names_its_file(tmp_path, name):
    (tmp_path / "warm").mkdir()
    WRITERS[name](tmp_path / "warm")  # Its imports may write, too.
    handler, limits = signal.signal(signal.SIGXFSZ, signal.SIG_IGN), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, limits[1]))
    try:
        with pytest.raises((OSError, jaxpmm.InputError)) as caught:
            WRITERS[name](tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert str(tmp_path) in str(caught.value) and "File too large" in str(caught.value)
