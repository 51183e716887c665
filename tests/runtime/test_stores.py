import ast

import numpy as np
import pytest

from jaxpmm._src.training import rows
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.stores import ArrayStore

VALUES = np.arange(12, dtype=np.float32).reshape(3, 4)


@pytest.mark.parametrize("value", [VALUES, VALUES.T, VALUES[:0], np.arange(5)], ids=["rows", "turned", "none", "whole"])
def test_arrays_come_back_without_the_parser_that_threads_can_break(tmp_path, monkeypatch, value):
    store, chunk = ArrayStore(tmp_path), Chunk(2, ())
    store[chunk] = value
    with monkeypatch.context() as patch:
        patch.delattr(ast, "parse")
        found = store[chunk]
    np.testing.assert_array_equal(found, value, strict=True)


@pytest.mark.parametrize("in_sat", [False, True])
def test_only_sat_keeps_the_rows_from_before_the_speakers_transforms(lab, tmp_path, in_sat):
    system, data = lab.resumed("hlda_sat", tmp_path)
    if in_sat:
        rows.rows_of(system.before_speaker(), data)
    found, chunk = rows.rows_of(system, data), data.chunks[1]
    np.testing.assert_allclose(found[chunk], system.rows(chunk.statics(), chunk.lengths, data.speakers(chunk)))
    assert len(list(tmp_path.glob("scratch/*/1.bin"))) == 1 + in_sat
