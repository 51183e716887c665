"""Lattice-free MMI of a cascade on a batch of windows, and its gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, devices
from jaxpmm._src.arrays import Array, einsum, padded
from jaxpmm._src.cascade import cascade as model
from jaxpmm._src.cascade.cascade import Cascade
from jaxpmm._src.discriminative import lattice_free
from jaxpmm._src.discriminative.lattice_free import Bigram


class Batch(NamedTuple):
    """B windows, each with R references: a blend of two windows has both of theirs.

    Attributes:
      frames: [B, STRIDE T, d], standardised.
      gains: [layers, B, 1, D], which multiply the shifts.
      states: [R, T, B, K], those that a reference allows at each frame.
      chances: [R, T, B, K, K], from `Bigram.among`.
      shares: [R, B], the references' weights.
    """

    frames: Array
    gains: Array
    states: Array
    chances: Array
    shares: Array

    @property
    def places(self) -> tuple[Array, ...]:
        """Where its states are among scores [S, T, B]."""
        _, length, count, _ = self.states.shape
        return self.states, np.arange(length)[:, None, None], np.arange(count)[:, None]


def _numerators(scores: Array, chances: Array, shares: Array) -> Array:
    return (shares * jax.vmap(lattice_free.numerator)(chances, scores)).sum()


def criterion(cascade: Cascade, bigram: Bigram, scale: float, batch: Batch) -> Array:
    """The weighted log posteriors of the references, when `scale` multiplies the log densities."""
    phi = model.features(cascade, batch.frames, batch.gains)
    scores = einsum("sf,btf->stb", scale * model.parameters(cascade), phi)
    own = _numerators(scores[batch.places], batch.chances, batch.shares)
    return own - jnp.sum(batch.shares * lattice_free.denominator(bigram, scores))


criterion_and_slope = jax.jit(jax.value_and_grad(criterion))


def _slope_kernel(*arguments: Any) -> tuple[None, tuple[Array, Cascade]]:
    return None, criterion_and_slope(*arguments)


def on_all_devices(cascade: Cascade, bigram: Bigram, scale: float, batch: Batch) -> tuple[Array, Cascade]:
    """`criterion_and_slope`, with a share of the windows on each device. Any that fill a share have no weight."""
    count = jax.local_device_count()
    if count == 1 or backend.current() == "host":
        return criterion_and_slope(cascade, bigram, scale, batch)
    windows = np.arange(len(batch.frames) + -len(batch.frames) % count)
    shares = padded(batch.shares, (len(batch.shares), len(windows)))
    each = zip(batch._replace(shares=shares), (0, 1, 2, 2, 1))
    parts = Batch(*(np.stack(np.split(own.take(windows, axis, mode="clip"), count, axis)) for own, axis in each))
    return devices.on_each(_slope_kernel, devices.replicated((cascade, bigram, scale)), (parts,))[1]
