"""The model and its ML update (Povey and others, "The subspace Gaussian mixture model", 2011).

Every state j mixes the same I Gaussians. The i-th has the mean `M_i v_j`, the weight `softmax_i(w_i . v_j)` and a full
covariance that all states share. The residual `o - M_i v_j` is linear in the stacked row [o, v_j], so scoring is one
product with such rows, and their second moments are all that M and the covariances need.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.family import invert, outer, whitener
from jaxpmm._src.precision import linalg
from jaxpmm._src.pytrees import PyTree

# Frames of the average that each state's vector, and each Gaussian's projection, covariance and weighting, get.
_VECTOR_TAU, _PROJECTION_TAU, _COVARIANCE_TAU, _WEIGHT_TAU = 1.0, 50.0, 200.0, 5.0
_WEIGHT_STEPS, _HALVINGS = 2, 5


class Tied(PyTree):
    """J states of I Gaussians in d dimensions, with a subspace of S.

    Attributes:
      projections: M, [I, d, S].
      covariances: [I, d, d].
      weighting: w, [I, S].
      vectors: v, [J, S].
    """

    projections: Array
    covariances: Array
    weighting: Array
    vectors: Array

    @classmethod
    def of_mixture(cls, means: Array, covariances: Array) -> "Tied":
        """One state of equal weights, whose vector is [1]."""
        return cls(means[:, :, None], covariances, jnp.zeros_like(means[:, :1]), jnp.ones_like(means[:1, :1]))

    def log_weights(self) -> Array:
        """[J, I]."""
        return jax.nn.log_softmax(einsum("js,is->ji", self.vectors, self.weighting))

    @property
    def num_parameters(self) -> int:
        count, d, _ = self.projections.shape
        return self.projections.size + self.weighting.size + self.vectors.size + count * d * (d + 1) // 2


class Sums(PyTree):
    """They add: `counts` [J, I], `moments` [I, d + S, d + S] of the rows, and `slopes` [J, S] in the vectors."""

    counts: Array
    moments: Array
    slopes: Array


@jax.jit
def factored(model: Tied) -> tuple[Array, Array]:
    """What turns a row into its whitened residual, [I, d + S, d]; and the log weights and normalisers, [J, I]."""
    whiten = whitener(model.covariances)
    factors = jnp.concatenate([whiten, -einsum("ide,ies->ids", whiten, model.projections)], 2).mT
    normalisers = jnp.log(jnp.diagonal(whiten, axis1=1, axis2=2) / math.sqrt(2 * math.pi)).sum(1)
    return factors, model.log_weights() + normalisers


@functools.partial(jax.jit, static_argnames=("num_states", "size"))
def spread(background: Tied, num_states: int, size: int) -> Tied:
    """States that all equal the background's one. The new directions are those that best tell its Gaussians apart."""
    log_weights, means = background.log_weights()[0], background.projections[:, :, 0]
    shares = jnp.exp(log_weights)
    factor, whiten = linalg.roots(einsum("i,ide->de", shares, background.covariances))
    between = einsum("i,ide->de", shares, outer(means - einsum("i,id->d", shares, means)))
    directions = einsum("de,es->ds", factor, linalg.eigh(linalg.congruence(whiten, between))[1][:, ::-1])
    projections = jnp.concatenate([means[:, :, None], jnp.tile(directions[:, : size - 1], (len(means), 1, 1))], 2)
    first = jnp.eye(1, size, dtype=means.dtype)
    return Tied(projections, background.covariances, log_weights[:, None] * first, jnp.tile(first, (num_states, 1)))


def _solved(curvatures: Array, gradients: Array) -> Array:
    return einsum("nst,nt->ns", invert(curvatures), gradients)


def _mean(counts: Array, values: Array) -> Array:
    return jnp.tensordot(counts / counts.sum(), values, 1, precision=jax.lax.Precision.HIGHEST)


def _ridged(matrix: Array) -> Array:
    return matrix + 1e-4 * jnp.diagonal(matrix).mean() * jnp.eye(len(matrix), dtype=matrix.dtype)


def _vectors(model: Tied, sums: Sums, projections: Array) -> Array:
    """A Newton step on what the new `projections` leave unexplained. If both took all of it, they would swing.

    The weights' curvature is taken at the larger of the seen and the expected count, for safety.
    """
    totals = sums.counts.sum(1)
    expected = totals[:, None] * jnp.exp(model.log_weights())
    whitened, new = einsum("ide,kies->kids", whitener(model.covariances), jnp.stack([model.projections, projections]))
    explained = einsum("ji,ist->jst", sums.counts, einsum("ids,idt->ist", whitened, new - whitened))
    curvatures = einsum("ji,ist->jst", sums.counts, einsum("ids,idt->ist", whitened, whitened))
    curvatures += einsum("ji,ist->jst", jnp.maximum(sums.counts, expected), outer(model.weighting))
    prior = _VECTOR_TAU * _ridged(curvatures.sum(0) / totals.sum())
    gradients = sums.slopes + einsum("ji,is->js", sums.counts - expected, model.weighting)
    gradients -= einsum("jst,jt->js", explained, model.vectors)
    gradients += einsum("js,st->jt", _mean(totals, model.vectors) - model.vectors, prior)
    return model.vectors + _solved(curvatures + prior, gradients)


def _projections(model: Tied, sums: Sums) -> Array:
    """Least squares. The prior is the average projection, moved so that each Gaussian keeps its average mean."""
    d, totals = model.covariances.shape[1], sums.counts.sum(0)
    cross, gram = sums.moments[:, :d, d:], sums.moments[:, d:, d:]
    typical, centre = _ridged(gram.sum(0) / totals.sum()), _mean(sums.counts.sum(1), model.vectors)
    average, dual = _mean(totals, model.projections), einsum("st,t->s", invert(typical), centre)
    own = einsum("ids,s->id", model.projections - average, centre)
    prior = average + own[:, :, None] * dual / (dual * centre).sum()
    target = cross + _PROJECTION_TAU * einsum("ids,st->idt", prior, typical)
    return einsum("ids,ist->idt", target, invert(gram + _PROJECTION_TAU * typical))


def _covariances(projections: Array, sums: Sums) -> Array:
    eye, totals = jnp.eye(projections.shape[1], dtype=projections.dtype), sums.counts.sum(0)
    residual = jnp.concatenate([jnp.tile(eye, (len(projections), 1, 1)), -projections], 2)
    scatter = linalg.symmetrise(einsum("ida,iea->ide", einsum("idb,iba->ida", residual, sums.moments), residual))
    prior = _COVARIANCE_TAU * _ridged(scatter.sum(0) / totals.sum())
    return (scatter + prior) / (totals + _COVARIANCE_TAU)[:, None, None]


def _weighting(model: Tied, counts: Array) -> Array:
    """Newton steps of each Gaussian at once, shortened if they overshoot together."""
    totals, squares = counts.sum(1), outer(model.vectors)
    prior = _WEIGHT_TAU * _ridged(_mean(totals, squares))

    def log_weights(weighting: Array) -> Array:
        return dataclasses.replace(model, weighting=weighting).log_weights()

    def step(_: Array, weighting: Array) -> Array:
        expected = totals[:, None] * jnp.exp(log_weights(weighting))
        curvatures = einsum("ji,jst->ist", jnp.maximum(counts, expected), squares) + prior
        move = _solved(curvatures, einsum("ji,js->is", counts - expected, model.vectors))
        sizes = jnp.append(0, 0.5 ** jnp.arange(_HALVINGS)).astype(move.dtype)
        values = jax.lax.map(lambda size: (counts * log_weights(weighting + size * move)).sum(), sizes)
        return weighting + sizes[values.argmax()] * move

    return jax.lax.fori_loop(0, _WEIGHT_STEPS, step, model.weighting)


@functools.partial(jax.jit, static_argnames="vectors")
def update(model: Tied, sums: Sums, vectors: bool = True, projections: Array = True) -> Tied:
    """One EM update. Leave the `projections` until the vectors differ, and the `vectors` of a background model."""
    moved = jnp.where(projections, _projections(model, sums), model.projections)
    new = Tied(
        moved, _covariances(moved, sums), model.weighting, _vectors(model, sums, moved) if vectors else model.vectors
    )
    return dataclasses.replace(new, weighting=_weighting(new, sums.counts))
