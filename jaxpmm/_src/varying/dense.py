"""fMPE and pMPE as pure functions, with `h_t` held as a dense matrix (Sim, 2006, sections 7.2 and 7.4).

Utterances stand end to end, and `utterances` [T] tells them apart. Padding is utterance -1.
"""

import functools
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum

if TYPE_CHECKING:
    from jaxpmm._src.varying.trajectory import Trajectory


def _log_densities(means: Array, precisions: Array, frames: Array) -> Array:
    distances = einsum("td,cd->tc", frames**2, precisions) - 2 * einsum("td,cd->tc", frames, precisions * means)
    return 0.5 * ((jnp.log(precisions) - precisions * means**2).sum(1) - distances)


def centroid_posteriors(trajectory: "Trajectory", frames: Array) -> Array:
    """The posteriors [T, C] of the centroids in each frame's best clusters. Those that do not survive are zero."""
    made, options = trajectory.centroids, trajectory.options

    def among_best(scores: Array, count: int) -> Array:
        return scores >= jax.lax.top_k(scores, min(count, scores.shape[1]))[0].min(1, keepdims=True)

    near = among_best(_log_densities(made.cluster_means, made.cluster_precisions, frames), options.best_clusters)
    clusters = jnp.searchsorted(made.starts, jnp.arange(len(made.means)), "right") - 1
    posteriors = jax.nn.softmax(_log_densities(made.means, made.precisions, frames), where=near[:, clusters])
    return jnp.where(among_best(posteriors, options.keep) & (posteriors >= options.threshold), posteriors, 0)


def features(trajectory: "Trajectory", frames: Array, posteriors: Array) -> Array:
    """`h_t` before context expansion, [T, C, W]."""
    if not trajectory.options.offset_features:
        return posteriors[..., None]
    offsets = (frames[:, None] - trajectory.centroids.means) * jnp.sqrt(trajectory.centroids.precisions)
    padding = ((0, 0), (0, 0), (1, 0))
    return posteriors[..., None] * jnp.pad(offsets, padding, constant_values=trajectory.options.posterior_scale)


def in_context(contexts: tuple[tuple[int, int], ...], utterances: Array, values: Array) -> Array:
    """Each frame's sum [T, d] over X contexts of the mean of that context's `values` [T, X d]."""
    values, times = values.reshape(len(values), len(contexts), -1), jnp.arange(len(values))
    total = jnp.zeros_like(values[:, 0])
    for x, (first, last) in enumerate(contexts):
        for lag in range(first, last + 1):
            inside = (jnp.roll(utterances, -lag) == utterances) & (jnp.roll(times, -lag) == times + lag)
            total += jnp.where(inside[:, None], jnp.roll(values[:, x], -lag, 0), 0) / (last - first + 1)
    return total


def shift_and_scale(trajectory: "Trajectory", frames: Array, utterances: Array | None = None) -> tuple[Array, Array]:
    """The shift `b` [T, d] of the means and the scale `z` [T, d] of the precisions' roots, for frames [T, d].

    Without fMPE the shift is None, and without pMPE the scale. An isotropic scale is [T, 1]. By default the
    frames are one utterance; otherwise `utterances` [T] gives each frame's.
    """
    h = features(trajectory, frames, centroid_posteriors(trajectory, frames))
    spread = functools.partial(
        in_context, trajectory.options.contexts, jnp.zeros(len(frames), int) if utterances is None else utterances
    )
    found = {name: spread(einsum("tcw,cwv->tv", h, matrix)) for name, matrix in trajectory.projections.items()}
    scale = jnp.maximum(1 + found["scale"], trajectory.options.scale_floor) if trajectory.scaled else None
    return found.get("shift"), scale


def as_rows(frames: Array, shift: Array | None, scale: Array | None) -> Array:
    """What a varying model scores: y = o - b, followed by z if there is one."""
    shifted = frames if shift is None else frames - shift
    return shifted if scale is None else jnp.hstack([shifted, scale])


@jax.jit
def rows(trajectory: "Trajectory", frames: Array, utterances: Array) -> Array:
    return as_rows(frames, *shift_and_scale(trajectory, frames, utterances))
