"""Densities and statistics of Gaussians, as pure functions; and some names of `jaxpmm.hmm` and `.discriminative`."""

from jaxpmm._src.discriminative.any_lattice import arc_posteriors, mpe_weights
from jaxpmm._src.gaussians.direct import diagonal_stats, full_stats, log_densities, projected_stats
from jaxpmm._src.hmm.recursions import Graph, Posteriors, forward_backward, viterbi

__all__ = [
    "Graph",
    "Posteriors",
    "arc_posteriors",
    "diagonal_stats",
    "forward_backward",
    "full_stats",
    "log_densities",
    "mpe_weights",
    "projected_stats",
    "viterbi",
]
