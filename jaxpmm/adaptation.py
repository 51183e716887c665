"""CMLLR and MLLR for every precision family, as pure functions."""

from jaxpmm._src.adaptation.cmllr import apply_transform
from jaxpmm._src.adaptation.direct import cmllr, cmllr_stats, mllr, mllr_stats, mllr_variance, variance_stats
from jaxpmm._src.adaptation.rows import TransformStats

__all__ = [
    "TransformStats",
    "apply_transform",
    "cmllr",
    "cmllr_stats",
    "mllr",
    "mllr_stats",
    "mllr_variance",
    "variance_stats",
]
