"""Small synthetic time-varying systems, and dense versions of their mathematics to check against."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision import update
from jaxpmm._src.precision.diagonal import Diagonal
from jaxpmm._src.precision.stc import STC
from jaxpmm._src.varying import centroids, gradient, scaled, trajectory

DIMENSION, FRAMES = 3, 240
OFFSETS = np.array([0, 4, 4, 100, FRAMES])
LENGTHS = np.diff(OFFSETS)
STATES = np.array([0, 0, 1, 1, 1], np.int32)
LIVE = np.array([True, True, True, True, False])
FLOOR = 1e-3 * np.eye(DIMENSION, dtype=np.float32)


def newton(matrices, coefficients, variances):
    """Maximises log|P| - coefficients . variances from nearby, for one Gaussian."""

    def advance(now, _):
        products = jnp.linalg.inv(jnp.tensordot(now, matrices, 1)) @ matrices
        hessian = jnp.einsum("ijk,lkj->il", products, products)
        slope = jnp.trace(products, axis1=1, axis2=2) - variances
        change = jnp.linalg.solve(hessian, slope)
        return now + change / (1 + slope @ change), None

    return jax.lax.scan(advance, coefficients, length=8)[0]


@dataclasses.dataclass(frozen=True)
class Symmetric(Family):
    """Any symmetric basis matrices, as in SPAM."""

    def matrices(self, basis):
        return basis

    def start(self, cluster, key):
        raise NotImplementedError

    def fit_coefficients(self, basis, coefficients, variances, floor):
        return jax.vmap(newton, (None, 0, 0))(basis, coefficients, variances)


@dataclasses.dataclass(frozen=True)
class TiedSTC(STC):
    """The last variance is common to all components, as in HLDA-PMM."""

    def num_tied(self, basis):
        return 1


def system(name="diagonal"):
    """Mixtures with a spare slot, frames from them, the reference pairs and some signed pairs."""
    rng = np.random.default_rng(0)
    means = np.array([[-2, 0, 1], [2, 1, 0], [0, -2, -1], [1, 2, 2], [0, 0, 0]], np.float32)
    coefficients, groups = rng.uniform(2, 4, means.shape), np.zeros(5, np.int32)
    if name == "diagonal":
        family, basis = Diagonal(), np.ones((1, DIMENSION))
    elif name == "tied":
        family, basis = TiedSTC(), np.eye(DIMENSION) + 0.3 * rng.normal(size=(1, DIMENSION, DIMENSION))
    else:
        noise = 0.3 * rng.normal(size=(2, 4, DIMENSION, DIMENSION))
        family, basis, groups = Symmetric(), noise + noise.mT, STATES
        basis[:, 0] = np.eye(DIMENSION)
        coefficients = np.hstack([coefficients[:, :1], 0.2 * rng.normal(size=(5, 3))])
    gaussians = Gaussians(family, means, coefficients.astype(np.float32), basis.astype(np.float32), groups)
    log_weights = np.where(LIVE, np.log([0.3, 0.7, 0.5, 0.5, 1]), -np.inf).astype(np.float32)
    drawn = rng.integers(4, size=FRAMES)
    frames = (means[drawn] + 0.5 * rng.normal(size=(FRAMES, DIMENSION))).astype(np.float32)
    times, states = np.divmod(np.arange(2 * FRAMES, dtype=np.int32), 2)
    signed = Pairs(times, states, rng.normal(size=2 * FRAMES).astype(np.float32))
    return Mixtures(gaussians, log_weights, STATES, 2), frames, Pairs.aligned(STATES[drawn]), signed


def random_trajectory(mixtures, scale=True, count=3, size=0.02, **options):
    made = centroids.make_centroids(mixtures, np.ones(5), "clusters", count)
    zero = trajectory.zero_trajectory(made, True, scale, trajectory.TrajectoryOptions(**options))
    rng = np.random.default_rng(1)
    values = {name: size * rng.normal(size=a.shape).astype(np.float32) for name, a in zero.projections.items()}
    return dataclasses.replace(zero, **values)


def dense_features(path, frames):
    """Each frame's own features, [T, C, W], and the matrices [X, T, T] that average them over the contexts."""
    made, (shares, h) = path.centroids, jax.jit(trajectory.features)(path, frames)
    posteriors = np.zeros((len(frames), len(made.means)))
    np.add.at(posteriors, (np.arange(len(frames))[:, None], np.asarray(h.centroids)), np.asarray(shares))
    features = posteriors[..., None]
    if path.options.offset_features:
        offsets = (frames[:, None] - made.means) * np.sqrt(made.precisions)
        features = features * np.concatenate([np.full_like(features, path.options.posterior_scale), offsets], -1)
    windows = [[-9, -8, -7, -6], [-5, -4, -3], [-2, -1], [0], [1, 2], [3, 4, 5], [6, 7, 8, 9]]
    times = np.arange(len(frames))
    utterances = np.searchsorted(OFFSETS, times, "right")
    averages = [
        np.isin(times - times[:, None], window) * (utterances == utterances[:, None]) / len(window)
        for window in (windows if path.options.context_expansion else [[0]])
    ]
    return features, np.array(averages)


def dense_rows(path, frames, projections):
    """y and z from the whole of h."""
    with jax.ensure_compile_time_eval():
        features, averages = dense_features(path, frames)
    expanded = np.einsum("xts,scw->tcwx", averages, features).reshape(len(frames), -1)
    shift, scale = (
        expanded @ projections[n].reshape(-1, DIMENSION) if n in projections else 0 * frames for n in ("shift", "scale")
    )
    return frames - shift, jnp.maximum(1 + scale, path.options.scale_floor)


def log_densities(shifted, scale, means, precisions):
    """[T, M]."""
    residuals = scale[:, None] * (shifted[:, None] - means)
    distances = jnp.einsum("tmj,mjk,tmk->tm", residuals, precisions, residuals)
    constant = jnp.linalg.slogdet(precisions)[1] - DIMENSION * np.log(2 * np.pi)
    return 0.5 * (constant - distances) + jnp.log(scale).sum(1, keepdims=True)


def occupancies(mixtures, shifted, scale, weighted):
    """Each component's share of the pairs in each frame, [T, M]."""
    gaussians = mixtures.gaussians
    scores = np.asarray(log_densities(shifted, scale, gaussians.means, gaussians.precisions())) + mixtures.log_weights
    scores = np.where(weighted.states[:, None] == STATES, np.asarray(scores)[weighted.frames], -np.inf)
    shares = np.exp(scores - scores.max(1, keepdims=True))
    total = np.zeros((len(shifted), len(STATES)))
    np.add.at(total, weighted.frames, weighted.weights[:, None] * shares / shares.sum(1, keepdims=True))
    return total


def static_update(mixtures, sums, floor, approximate=False, min_count=None):
    """The ML update of the means, coefficients and weights."""
    stats = scaled.ml_stats(mixtures.gaussians, sums, approximate)
    gaussians, info = update.update(mixtures.gaussians, stats, floor, min_count=min_count)
    log_weights = update.update_weights(stats.count, mixtures.states, mixtures.num_states, LIVE)
    return dataclasses.replace(mixtures, gaussians=gaussians, log_weights=log_weights), info


def direct_gradient(path, mixtures, frames, offsets, rows, signed):
    model = scaled.varying_model(mixtures, path.scaled)
    return gradient_of(path, model, frames, np.diff(offsets), rows, [gradient.Term(signed, model.parameters)])


def gradient_of(path, model, frames, lengths, rows, terms):
    return gradient.projection_gradient(path, frames, lengths, rows, gradient.row_gradient(model, rows, terms))
