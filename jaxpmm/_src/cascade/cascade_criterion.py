"""Lattice-free MMI of a cascade on a batch of windows, and its gradient."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, devices, threads
from jaxpmm._src.arrays import Array, einsum, padded
from jaxpmm._src.cascade import cascade as model
from jaxpmm._src.cascade.cascade import Cascade
from jaxpmm._src.discriminative import lattice_free
from jaxpmm._src.discriminative.lattice_free import Bigram

# The vectors that a thread takes at once. With many more, XLA's work space is too large for malloc to keep, and
# faulting it in for each call costs as much as the arithmetic.
_VECTORS = 256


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

    def divided(self, count: int) -> list["Batch"]:
        """So many equal parts. Any windows that fill them out have no weight."""
        windows = np.arange(len(self.frames) + -len(self.frames) % count)
        each = zip(self._replace(shares=padded(self.shares, (len(self.shares), len(windows)))), (0, 1, 2, 2, 1))
        return list(map(Batch, *(np.split(own.take(windows, axis, mode="clip"), count, axis) for own, axis in each)))


def criterion(cascade: Cascade, bigram: Bigram, scale: float, batch: Batch) -> Array:
    """The weighted log posteriors of the references, when `scale` multiplies the log densities."""
    phi, theta = model.features(cascade, batch.frames, batch.gains).swapaxes(0, 1), scale * model.parameters(cascade)
    own = jax.vmap(lattice_free.numerator)(batch.chances, (theta[batch.states] * phi[:, :, None]).sum(-1))
    if len(bigram.sources):
        total = lattice_free.denominator(bigram, einsum("sf,tbf->stb", theta, phi))
    else:  # Under a unigram each frame stands alone, which is four times as quick.
        scores = einsum("nf,sf->ns", phi.reshape(-1, phi.shape[2]), theta) + jnp.log(bigram.priors)
        total = jax.nn.logsumexp(scores, 1).reshape(phi.shape[:2]).sum(0)
    return jnp.sum(batch.shares * (own - total))


criterion_and_slope = jax.jit(jax.value_and_grad(criterion))
_on_host = backend.well_compiled(criterion_and_slope)


def _slope_kernel(*arguments: Any) -> tuple[None, tuple[Array, Cascade]]:
    return None, criterion_and_slope(*arguments)


@jax.jit
def _summed(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *own: sum(own), *parts)


def on_all_devices(cascade: Cascade, bigram: Bigram, scale: float, batch: Batch) -> tuple[Array, Cascade]:
    """`criterion_and_slope`, with a share of the windows for each device or, on the host, for each task."""
    if backend.current() == "host":
        shares = batch.divided(int(np.clip(batch.states[0, ..., 0].size // _VECTORS, 1, len(batch.frames))))
        slope = functools.partial(_on_host, cascade, bigram, scale)
        return _summed(list(threads.imap(lambda own: jax.block_until_ready(slope(own)), shares)))
    parts = Batch(*map(np.stack, zip(*batch.divided(jax.local_device_count()))))
    return devices.on_each(_slope_kernel, devices.replicated((cascade, bigram, scale)), (parts,))[1]
