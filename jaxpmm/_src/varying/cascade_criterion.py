"""Lattice-free MMI of a cascade on a batch of windows, and its gradient."""

import dataclasses
import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, threads
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.discriminative import lattice_free
from jaxpmm._src.discriminative.lattice_free import Bigram
from jaxpmm._src.varying import cascade as model
from jaxpmm._src.varying import host_cascade
from jaxpmm._src.varying.cascade import Cascade
from jaxpmm._src.vectors import LANES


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

    def part(self, own: slice) -> "Batch":
        return Batch(
            self.frames[own], self.gains[:, own], self.states[:, :, own], self.chances[:, :, own], self.shares[:, own]
        )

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


_in_jax = jax.jit(jax.value_and_grad(criterion))
_numerators_and_slopes = jax.jit(jax.value_and_grad(_numerators))
_parameters = jax.jit(model.parameters)


@jax.jit
def _pull_parameters(cascade: Cascade, slopes: Array) -> tuple[Array, Array]:
    (found,) = jax.vjp(model.parameters, cascade)[1](slopes)
    return found.means, found.log_precisions


def _part_on_host(cascade: Cascade, bigram: Bigram, theta: np.ndarray, batch: Batch) -> tuple[float, Cascade, Array]:
    """The criterion, and its slopes at the layers and at `theta`."""
    phi, pull = host_cascade.features(cascade, batch.frames, batch.gains)
    rows, weights = phi.reshape(-1, phi.shape[2]), batch.shares.sum(0)
    scores = (theta @ rows.T).reshape(-1, *phi.shape[:2])
    own, shares = jax.device_get(_numerators_and_slopes(scores[batch.places], batch.chances, batch.shares))
    value = own - weights @ lattice_free.to_occupancies(bigram, scores)
    # The slope at the scores is now `-weights * scores`. The weights go on the smaller factor of each product.
    np.subtract.at(scores, batch.places, shares / np.where(weights > 0, weights, 1)[:, None])
    slopes, factors = scores.reshape(len(theta), -1), -np.tile(weights, len(phi))[:, None]
    return value, pull(factors * (slopes.T @ theta)), slopes @ (factors * rows)


def _on_host(cascade: Cascade, bigram: Bigram, scale: float, batch: Batch) -> tuple[Array, Cascade]:
    vectors, rest = divmod(len(batch.frames), LANES)
    if rest or not host_cascade.serves(cascade):
        return _in_jax(cascade, bigram, scale, batch)
    cascade, count = jax.device_get(cascade), min(threads.count(), vectors)
    ends = LANES * (np.arange(count + 1) * vectors // count)
    one = functools.partial(_part_on_host, cascade, bigram, scale * np.asarray(_parameters(cascade)))
    parts = threads.imap(one, (batch.part(slice(*pair)) for pair in itertools.pairwise(ends)))
    value, slope, at_theta = functools.reduce(lambda a, b: jax.tree.map(np.add, a, b), parts)
    means, log_precisions = _pull_parameters(cascade, scale * at_theta)
    return value, dataclasses.replace(slope, means=means, log_precisions=log_precisions)


@backend.twin(_on_host)
def criterion_and_slope(cascade: Cascade, bigram: Bigram, scale: float, batch: Batch) -> tuple[Array, Cascade]:
    return _in_jax(cascade, bigram, scale, batch)
