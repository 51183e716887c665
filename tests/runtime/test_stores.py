import ast

import numpy as np
import pytest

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
