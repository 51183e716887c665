"""Transducers as arrays, and the way to and from OpenFst, whose Python binding is slow arc by arc."""

import pathlib
import struct
import tempfile
from typing import NamedTuple

import kaldifst
import numpy as np

from jaxpmm._src import ragged
from jaxpmm._src.errors import naming
from jaxpmm._src.graphs.graph import Edges

# OpenFst's "const" file: a header, then these two tables.
_HEADER = struct.Struct("<ii5si8siiQqqq")
_STATE = np.dtype([("final", "<f4"), ("first", "<u4"), ("arcs", "<u4"), ("no_input", "<u4"), ("no_output", "<u4")])
_ARC = np.dtype([("input", "<i4"), ("output", "<i4"), ("cost", "<f4"), ("target", "<i4")])
_MAGIC, _VERSION, _EXPANDED = 2125659606, 2, 1


class Transducer(NamedTuple):
    """`inputs` [A] are the input labels of `edges`, whose words are the outputs. 0 is epsilon."""

    edges: Edges
    inputs: np.ndarray
    final: np.ndarray
    start: int


def to_openfst(transducer: Transducer) -> kaldifst.StdVectorFst:
    order = np.argsort(transducer.edges.source, kind="stable")
    edges, size = transducer.edges.take(order), len(transducer.final)
    arcs, states = np.empty(len(order), _ARC), np.empty(size, _STATE)
    arcs["input"], arcs["output"] = transducer.inputs[order], edges.word
    arcs["cost"], arcs["target"] = edges.cost, edges.target
    states["final"], states["arcs"] = transducer.final, np.bincount(edges.source, minlength=size)
    states["first"] = ragged.offsets_of(states["arcs"])[:-1]
    for side in ("input", "output"):
        states[f"no_{side}"] = np.bincount(edges.source[arcs[side] == 0], minlength=size)
    header = _HEADER.pack(
        _MAGIC, 5, b"const", 8, b"standard", _VERSION, 0, _EXPANDED, transducer.start, size, len(arcs)
    )
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "fst")
        with naming(path):
            path.write_bytes(header + states.tobytes() + arcs.tobytes())
        return kaldifst.StdVectorFst(kaldifst.StdConstFst.read(str(path)))


def from_openfst(fst: kaldifst.StdVectorFst) -> Transducer:
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "fst")
        if not kaldifst.StdConstFst(fst).write(str(path)):
            raise OSError(f"cannot write the graph to {path}")
        data = path.read_bytes()
    *_, start, size, num_arcs = _HEADER.unpack_from(data)
    states = np.frombuffer(data, _STATE, size, _HEADER.size)
    arcs = np.frombuffer(data, _ARC, num_arcs, _HEADER.size + states.nbytes)
    source = np.repeat(np.arange(size, dtype=np.int32), states["arcs"])
    edges = Edges(source, arcs["target"].copy(), arcs["cost"].copy(), arcs["output"].copy())
    return Transducer(edges, arcs["input"].copy(), states["final"].copy(), start)


def optimised(fst: kaldifst.StdVectorFst) -> kaldifst.StdVectorFst:
    """Determinises and minimises in place. The log semiring pushes word probabilities forward."""
    kaldifst.determinize_star(fst, delta=1e-4, use_log=True)
    kaldifst.minimize_encoded(fst, delta=1e-4)
    return fst
