"""Criteria on lattices and the updates that follow them, as pure functions. See docs/extending.md."""

from jaxpmm._src.discriminative.any_lattice import (
    arc_posteriors,
    arc_weights,
    best_rival,
    expected_accuracy,
    log_total,
    mpe_weights,
)
from jaxpmm._src.discriminative.criteria import Competitors, Criterion, Weights, register_criterion
from jaxpmm._src.discriminative.ebw import ebw_update, ebw_weights, i_smooth

__all__ = [
    "Competitors",
    "Criterion",
    "Weights",
    "arc_posteriors",
    "arc_weights",
    "best_rival",
    "ebw_update",
    "ebw_weights",
    "expected_accuracy",
    "i_smooth",
    "log_total",
    "mpe_weights",
    "register_criterion",
]
