"""Densities and statistics of Gaussians, as pure functions."""

from jaxpmm._src.gaussians.direct import diagonal_stats, full_stats, log_densities, projected_stats

__all__ = ["diagonal_stats", "full_stats", "log_densities", "projected_stats"]
