"""Speaker verification by a background mixture whose means are adapted to each speaker.

Reynolds, Quatieri and Dunn, "Speaker verification using adapted Gaussian mixture models", 2000.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators import checks
from jaxpmm._src.estimators.mixture import Mixture
from jaxpmm._src.gaussians import direct
from jaxpmm._src.gaussians.model import Gaussians
from jaxpmm._src.pytrees import PyTree


class Background(PyTree):
    """A mixture of M Gaussians over everyone's speech, in any family.

    Attributes:
      gaussians: Of `(frames - centre) / scale`.
      log_weights: [M].
      centre: [d].
      scale: [d].
    """

    gaussians: Gaussians
    log_weights: Array
    centre: Array
    scale: Array

    @classmethod
    def of(cls, mixture: Mixture) -> "Background":
        """From the result of `fit_mixture`."""
        own = mixture._emissions
        return cls(own.gaussians, *(jnp.asarray(x, float) for x in (own.log_weights[0], own.centre, own.scale)))


def _scored(background: Background, frames: Array) -> tuple[Array, Array]:
    frames = (frames - background.centre) / background.scale
    return frames, direct.log_densities(background.gaussians, frames) + background.log_weights


def enrol(background: Background, frames: Array, relevance: float = 16.0, weights: Array = 1.0) -> Array:
    """A speaker's means [M, d] by MAP, in the units of the frames [T, d].

    Args:
      background: The prior.
      frames: The speaker's.
      relevance: The frames of its own mean that each component gets.
      weights: [T], of the frames; 0 for padding.
    """
    frames, scores = _scored(background, frames)
    occupancy = jax.nn.softmax(scores) * jnp.asarray(weights)[..., None]
    first = einsum("tm,td->md", occupancy, frames) + relevance * background.gaussians.means
    return first / (occupancy.sum(0)[:, None] + relevance) * background.scale + background.centre


def log_likelihood_ratios(background: Background, means: Array, frames: Array, top: int | None = 5) -> Array:
    """How much likelier each frame is under each of K speakers than under the background, [T, K].

    Args:
      background: The model that the speakers were enrolled with.
      means: [K, M, d], from `enrol`.
      frames: [T, d].
      top: Only so many of a frame's components count, the best under the background; or all, for None.
    """
    gaussians, (frames, scores) = background.gaussians, _scored(background, frames)
    moves = (means - background.centre) / background.scale - gaussians.means
    pulls = einsum("mjd,kmd->mjk", gaussians.precisions(), moves)
    constants = -einsum("mjk,kmj->mk", pulls, gaussians.means + moves / 2)
    scores, best = jax.lax.top_k(scores, min(top or scores.shape[1], scores.shape[1]))
    changes = einsum("tcjk,tj->tck", pulls[best], frames) + constants[best]
    return jax.nn.logsumexp(jax.nn.log_softmax(scores)[:, :, None] + changes, 1)


def equal_error_rate(targets: Any, impostors: Any) -> float:
    """The share of target scores below the threshold at which as large a share of impostors' are not, in per cent."""
    targets, impostors = (np.sort(checks.numbers(x, "scores").ravel()) for x in (targets, impostors))
    if not len(targets) or not len(impostors):
        raise InputError("an equal error rate needs the scores of some targets and of some impostors")
    thresholds = np.append(np.union1d(targets, impostors), np.inf)
    misses = np.searchsorted(targets, thresholds) / len(targets)
    alarms = 1 - np.searchsorted(impostors, thresholds) / len(impostors)
    return 100 * float(np.interp(0, misses - alarms, misses))
