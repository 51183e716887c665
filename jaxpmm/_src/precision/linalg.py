"""Small operations on symmetric matrices."""

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.derivatives import root
from jaxpmm._src.gaussians.family import matrixwise, outer, whitener

eigh = matrixwise(jnp.linalg.eigh)
eigvalsh = matrixwise(jnp.linalg.eigvalsh)
slogdet = matrixwise(jnp.linalg.slogdet)

# A direction with no variance is raised by this multiple of its shortfall. With 1, its precision would be so high that
# rounding in float32 could swamp those of the other directions.
_OVERSHOOT = 32


def congruence(rows: Array, matrices: Array) -> Array:
    """A W A' for one A, [r, d], and matrices [..., d, d]."""
    return einsum("...jl,ij->...il", einsum("...jk,lk->...jl", matrices, rows), rows)


def symmetrise(matrices: Array) -> Array:
    """Removes the asymmetry that rounding leaves in matrices [..., d, d]."""
    return (matrices + matrices.mT) / 2


def roots(covariance: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of a matrix [d, d], and its inverse, which whitens."""
    return jnp.linalg.cholesky(covariance), whitener(covariance)


@jax.custom_jvp
def eigenvectors(matrix: Array) -> Array:
    """Those of a symmetric [d, d], as columns by rising eigenvalue.

    Those of one repeated eigenvalue are an arbitrary basis of its space. Their derivative follows that space,
    and does not turn them within it.
    """
    return jnp.linalg.eigh(matrix)[1]


@eigenvectors.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    vectors = eigenvectors(*primals)
    values = jnp.diagonal(congruence(vectors.T, *primals))
    gaps = values - values[:, None]
    apart = jnp.abs(gaps) > 10 * jnp.finfo(gaps.dtype).eps * jnp.abs(values).max()
    turns = congruence(vectors.T, symmetrise(*tangents)) * (apart / jnp.where(apart, gaps, 1))
    return vectors, einsum("ij,jk->ik", vectors, turns)


@jax.custom_jvp
def _shortfall(matrices: Array) -> Array:
    """max(1 - W, 0), as a function of symmetric matrices [..., d, d]."""
    values, vectors = eigh(matrices)
    return einsum("...ik,...jk->...ij", vectors * jnp.maximum(1 - values, 0)[..., None, :], vectors)


@_shortfall.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By divided differences (Daleckii and Krein), which unlike eigenvectors are smooth where eigenvalues meet."""
    values, vectors = eigh(*primals)
    below, distances = jnp.maximum(1 - values, 0), jnp.abs(1 - values)
    below, distances = (x[..., :, None] + x[..., None, :] for x in (below, distances))
    turned = einsum("...ji,...jk,...kl->...il", vectors, symmetrise(*tangents), vectors)
    turned *= -below / jnp.where(distances > 0, distances, 1)
    return _shortfall(*primals), einsum("...ij,...jk,...lk->...il", vectors, turned, vectors)


@jax.custom_jvp
def floor_eigenvalues(covariances: Array, floor: Array) -> Array:
    """Raises covariances [..., d, d] until no direction has less variance than it has in `floor`."""
    factor, whiten = roots(floor)
    values, vectors = eigh(congruence(whiten, covariances))
    lift = einsum("ij,...jk->...ik", factor, vectors * jnp.sqrt(jnp.maximum(1 - values, 0))[..., None, :])
    return covariances + einsum("...ik,...jk->...ij", lift, lift)


@floor_eigenvalues.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    def floored(covariances: Array, floor: Array) -> Array:
        factor, whiten = roots(floor)
        return covariances + congruence(factor, _shortfall(congruence(whiten, covariances)))

    return jax.jvp(floored, primals, tangents)


def regularise(covariance: Array, squares: Array) -> Array:
    """Makes a covariance [d, d] safely positive definite. One that already is comes back unchanged.

    Args:
      covariance: It may have constant or linearly dependent dimensions.
      squares: [d], the mean squares of the frames, to which its rounding error is proportional.
    """
    variances = jnp.diagonal(covariance)
    typical = jnp.where(variances.max() > 1e-5 * squares.max(), variances.mean(), 1 + squares.max())
    constant = variances <= 1e-6 * squares + 1e-12 * typical
    least = jnp.where(constant, 1e-2 / _OVERSHOOT * (typical + squares), 1e-4 * variances)
    return covariance + _OVERSHOOT * (floor_eigenvalues(covariance, jnp.diag(least)) - covariance)


def solve_gram(gram: Array, right: Array) -> Array:
    """Solves with a Gram matrix [n, n] whose vectors may be dependent or zero. `right` is [n, k]."""
    norms = root(jnp.diagonal(gram))
    norms = jnp.where(norms > 0, norms, 1)
    ridge = 1e3 * jnp.finfo(gram.dtype).eps * jnp.eye(len(gram), dtype=gram.dtype)
    factor = jnp.linalg.cholesky(gram / outer(norms) + ridge)
    return jax.scipy.linalg.cho_solve((factor, True), right / norms[:, None]) / norms[:, None]
