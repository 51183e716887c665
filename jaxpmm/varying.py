"""Parameters that vary in time, as pure functions: fMPE, pMPE and splines."""

from jaxpmm._src.splines.direct import flat_splines, spline_log_densities, update_splines
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.varying.direct import log_densities, static_stats, trajectory_gradient, trajectory_of, trajectory_step
from jaxpmm._src.varying.gradient import Gradient
from jaxpmm._src.varying.trajectory import Trajectory, TrajectoryOptions, shift_and_scale

__all__ = [
    "Gradient",
    "Splines",
    "Trajectory",
    "TrajectoryOptions",
    "flat_splines",
    "log_densities",
    "shift_and_scale",
    "spline_log_densities",
    "static_stats",
    "trajectory_gradient",
    "trajectory_of",
    "trajectory_step",
    "update_splines",
]
