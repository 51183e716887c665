"""fMPE and pMPE as pure functions, for frames [T, d] and occupancies [T, M] from anywhere."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision.statistics import covariances
from jaxpmm._src.varying import gradient, scaled, step
from jaxpmm._src.varying import trajectory as paths
from jaxpmm._src.varying.centroids import Centroids
from jaxpmm._src.varying.gradient import Gradient
from jaxpmm._src.varying.trajectory import Trajectory, TrajectoryOptions, zero_trajectory


def trajectory_of(
    centroids: Gaussians, shift: bool = True, scale: bool = False, options: TrajectoryOptions | None = None
) -> Trajectory:
    """A trajectory that changes nothing yet: with B if `shift` (fMPE), and with Z if `scale` (pMPE)."""
    means, variances = centroids.means, jnp.diagonal(covariances(centroids), axis1=1, axis2=2)
    one_cluster = means[:1], 1 / variances[:1], np.array([0, len(means)])
    return zero_trajectory(
        Centroids(means, 1 / variances, *one_cluster, jnp.sqrt(variances).mean(0)), shift, scale, options
    )


def _linear(gaussians: Gaussians, trajectory: Trajectory, frames: Array) -> tuple[linear.LinearModel, Array]:
    model = scaled.varying_model(Mixtures.single(gaussians), trajectory.scaled, isotropic=trajectory.options.isotropic)
    return model, paths.rows(trajectory, frames, jnp.zeros(len(frames), int))


def _sums(model: linear.LinearModel, rows: Array, occupancy: Array) -> Array:
    return einsum("tm,gtf->gmf", occupancy, model.features(rows))[model.groups, jnp.arange(occupancy.shape[1])]


def log_densities(gaussians: Gaussians, trajectory: Trajectory, frames: Array) -> Array:
    """log N(o_t; mean + b_t, diag(z_t) P diag(z_t)) of one utterance, as [T, M] (Sim, 2006, section 7.2)."""
    return linear.component_scores(*_linear(gaussians, trajectory, frames))


def static_stats(gaussians: Gaussians, trajectory: Trajectory, frames: Array, occupancy: Array) -> Stats:
    """The statistics whose `precision.update` is the ML estimate of the static parameters (section 7.3.1)."""
    return scaled.ml_stats(gaussians, _sums(*_linear(gaussians, trajectory, frames), occupancy))


def trajectory_gradient(
    gaussians: Gaussians,
    trajectory: Trajectory,
    frames: Array,
    signed: Array,
    occupancy: Array | None = None,
    floor: Array | None = None,
) -> Gradient:
    """The gradient in B and Z of `sum(signed * log_densities)` (section 7.3.2).

    This is the direct gradient. Given the transcript's `occupancy` and the variance `floor` [d, d], it is the
    complete one, in which the Gaussians follow their ML update.
    """
    model, rows = _linear(gaussians, trajectory, frames)
    cotangent = None
    if occupancy is not None:
        sums = _sums(model, rows, occupancy), _sums(model, rows, signed)
        cotangent = gradient.statistics_cotangent(Mixtures.single(gaussians), *sums, floor)

    def criterion(rows: Array) -> Array:
        direct = jnp.sum(model.parameters * _sums(model, rows, signed))
        return direct if cotangent is None else direct + jnp.sum(cotangent * _sums(model, rows, occupancy))

    one = jnp.ones(len(frames), int)
    return gradient.pull_back(trajectory, frames, one, one, rows, jax.grad(criterion)(rows))


def trajectory_step(trajectory: Trajectory, slope: Gradient, gain: float, smoothing: float = 100.0) -> Trajectory:
    """The papers' step (section 7.7), sized so that each projection gains `gain` a frame, to first order."""
    optimiser = step.make_optimiser(step.StepOptions(shift_gain=1.0, scale_gain=1.0, smoothing=smoothing))
    return step.step(trajectory, slope, None, optimiser, headroom=gain)[0]
