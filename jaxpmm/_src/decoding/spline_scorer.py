"""A `Scorer` of Gaussians that vary by splines: on demand on the host, or from JAX's scores of every state."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.arrays import Array
from jaxpmm._src.decoding.scorer import TILE, Scorer, given_scores, tiles_of
from jaxpmm._src.gaussians.blocks import by_state
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.varying.spline_scores import state_scores
from jaxpmm._src.varying.splines import Splines, basis, curves


@jax.jit
def _tile_features(splines: Splines, rows: Array) -> Array:
    frames, conditioning = jnp.split(rows, 2, 1)
    return jnp.concatenate([frames.T[None], basis(splines, conditioning)]).swapaxes(0, 1).reshape(1, -1, len(rows))


def _scoring_on_host(mixtures: Mixtures, splines: Splines) -> Callable[[np.ndarray], Scorer]:
    model, on_device = jax.device_get(curves(mixtures, splines)), jax.device_put(splines)
    order, first = by_state(mixtures.states, np.isfinite(mixtures.log_weights), mixtures.num_states)
    (knots, dimension, _), groups = model.means.shape, np.zeros(mixtures.num_states, np.int64)
    each = np.concatenate(
        [-0.5 * model.precisions[None], -model.means, np.broadcast_to(model.scales, model.means.shape)]
    )
    constants = model.log_weights[order] + 0.5 * np.log(model.precisions[:, order] / (2 * math.pi)).sum(0)
    parameters = np.column_stack([constants, each.T[order].reshape(len(order), -1)]).astype(np.float32, order="C")

    def scorer(rows: np.ndarray) -> Scorer:
        features = np.array([_tile_features(on_device, tile) for tile in tiles_of(rows)], np.float32)
        features = features.reshape(-1, 1, dimension * (knots + 1), TILE)
        return Scorer(features, parameters, first, groups, len(rows), knots=knots)

    return scorer


@backend.twin(_scoring_on_host)
def spline_scoring(mixtures: Mixtures, splines: Splines) -> Callable[[np.ndarray], Scorer]:
    """A function from rows [T, 2 d], of frames and their conditioning values, to their scores."""
    return lambda rows: given_scores(state_scores(mixtures, splines, *np.split(rows, 2, 1)))
