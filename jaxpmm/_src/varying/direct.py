"""Parameters that vary in time as pure functions, for frames [T, d] and occupancies [T, M] from anywhere."""

import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision.statistics import covariances
from jaxpmm._src.varying import dense, gradient, scaled, spline_scores, spline_update, step
from jaxpmm._src.varying import splines as spline_model
from jaxpmm._src.varying.centroids import Centroids
from jaxpmm._src.varying.gradient import Gradient
from jaxpmm._src.varying.splines import Splines
from jaxpmm._src.varying.trajectory import Trajectory, TrajectoryOptions, zero_trajectory


def trajectory_of(
    centroids: Gaussians, shift: bool = True, scale: bool = False, options: TrajectoryOptions | None = None
) -> Trajectory:
    """A trajectory that changes nothing yet: with B if `shift` (fMPE), and with Z if `scale` (pMPE)."""
    means, variances = centroids.means, jnp.diagonal(covariances(centroids), axis1=1, axis2=2)
    one_cluster = means[:1], 1 / variances[:1], jnp.array([0, len(means)])
    return zero_trajectory(
        Centroids(means, 1 / variances, *one_cluster, jnp.sqrt(variances).mean(0)), shift, scale, options
    )


def _linear(gaussians: Gaussians, trajectory: Trajectory, frames: Array) -> tuple[linear.LinearModel, Array]:
    model = scaled.varying_model(Mixtures.single(gaussians), trajectory.scaled, isotropic=trajectory.options.isotropic)
    return model, dense.rows(trajectory, frames, jnp.zeros(len(frames), int))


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
    places = [index.ravel() for index in jnp.indices(signed.shape)]
    terms = [gradient.Term(Pairs(*places, signed.ravel()), model.parameters)]  # type: ignore[call-arg]
    if occupancy is not None:
        sums = _sums(model, rows, occupancy), _sums(model, rows, signed)
        cotangent = gradient.statistics_cotangent(Mixtures.single(gaussians), *sums, floor)
        terms.append(gradient.Term(Pairs(*places, occupancy.ravel()), cotangent))  # type: ignore[call-arg]
    return gradient.trajectory_pass(
        trajectory, model, model.states[:, None], frames, jnp.zeros(len(frames), int), terms
    )


def trajectory_step(trajectory: Trajectory, slope: Gradient, gain: float, smoothing: float = 100.0) -> Trajectory:
    """The papers' step (section 7.7), sized so that each projection gains `gain` a frame, to first order."""
    optimiser = step.make_optimiser(step.StepOptions(shift_gain=1.0, scale_gain=1.0, smoothing=smoothing))
    return step.step(trajectory, slope, None, optimiser, headroom=gain)[0]


def spline_log_densities(gaussians: Gaussians, splines: Splines, frames: Array, conditioning: Array) -> Array:
    """log N(o_t) of diagonal Gaussians that vary with `conditioning` [T, d] or [T, 1], as [T, M]."""
    model = spline_model.curves(Mixtures.single(gaussians), splines)
    return spline_scores.component_scores(model, frames.T, spline_model.basis(splines, conditioning)).T


def flat_splines(gaussians: Gaussians, conditioning: Array, knots: int = 4) -> Splines:
    """Splines that change nothing yet, with knots over two deviations each way of a sample [T, d] or [T, 1]."""
    size, d = gaussians.means.shape
    places, density = (jnp.broadcast_to(x, (d, knots)) for x in spline_model.even_knots(conditioning, knots))
    return Splines(places, density / density[0].sum(), jnp.zeros((size, d, knots)), None, jnp.indices((size, d))[0])


def update_splines(
    gaussians: Gaussians,
    splines: Splines,
    frames: Array,
    conditioning: Array,
    numerator: Array,
    denominator: Array = 0.0,
    *,
    variances: bool = False,
    floor: Array = 1e-3,
    e: float = 2.0,
) -> tuple[Gaussians, Splines]:
    """One iteration of Yu et al. (2009): the mean splines, with `variances` those too, and then the Gaussians.

    The occupancies are [T, M]. With no denominator it is ML; with one, frames are damped by `e` times it.
    """
    size = len(gaussians.means)
    sides = jnp.stack(jnp.broadcast_arrays(numerator, denominator)).swapaxes(1, 2)
    copies = (jnp.broadcast_to(x, (size, *x.shape)) for x in (frames, conditioning))
    batch = spline_scores.Blocks(*copies, jnp.arange(size)[:, None])  # type: ignore[call-arg]

    def gather(function: spline_update.Gather, zeros: Array, *model: Array) -> spline_update.Sums:
        sums, log_likelihood = spline_update.add_blocks(function, zeros, *model, batch, sides, e)  # type: ignore[call-arg]
        return spline_update.Sums(sums, *sides.sum((1, 2)), log_likelihood)  # type: ignore[call-arg]

    mixtures, splines, _ = spline_update.three_steps(
        Mixtures.single(gaussians), splines, gather, floor, variances, 0.01, 1.0
    )
    return mixtures.gaussians, splines
