"""Criteria on lattices and the updates that follow them, as pure functions. See docs/extending.md."""

from jaxpmm._src.discriminative.criteria import Competitors, Criterion, Weights, arc_weights, register_criterion
from jaxpmm._src.discriminative.ebw import ebw_update, ebw_weights, i_smooth
from jaxpmm._src.discriminative.lattice_weights import best_rival, expected_accuracy, log_total, mpe_weights
from jaxpmm._src.discriminative.lattice_weights import posteriors as arc_posteriors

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
