"""Steps on a basis that has no closed-form update (Sim, 2006, sections 4.1.1 and 4.2.2)."""

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.gaussians.family import Cluster, Family, invert, outer
from jaxpmm._src.precision import linalg

_HALVINGS = 10


def backtrack(family: Family, basis: Array, step: Array, coefficients: Array, cluster: Cluster) -> Array:
    """Halves a step until the auxiliary function rises and every precision is positive definite."""

    def objective(basis: Array) -> Array:
        def block(counts: Array, covariances: Array, coefficients: Array) -> Array:
            variances = family.traces(basis, family.floor_covariances(covariances, cluster.floor))
            variances = family.floor_variances(basis, coefficients, variances, cluster.floor)
            return (counts * (family.log_determinant(basis, coefficients) - (coefficients * variances).sum(1))).sum()

        return cluster.sum(block, coefficients)

    # Trial 0 measures the start, so that the objective is compiled once.
    def size(trial: Array) -> Array:
        return jnp.where(trial == 0, 0, 0.5 ** (trial - 1)).astype(basis.dtype)

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        trial, before, _ = state
        value = jax.lax.stop_gradient(objective(basis + size(trial) * step))  # It only counts halvings.
        return trial + 1, jnp.where(trial == 0, value, before), (trial > 0) & (value >= before)

    state = (jnp.array(0), jnp.zeros((), basis.dtype), jnp.array(False))
    trials, _, rose = jax.lax.while_loop(lambda state: (state[0] <= _HALVINGS) & ~state[2], attempt, state)
    return jnp.where(rose, basis + size(trials - 1) * step, basis)


def row_derivatives(rows: Array, coefficients: Array, counts: Array, covariances: Array) -> tuple[Array, Array]:
    """The auxiliary function's gradient [n, d] and Hessian [n, d, d] in each row of `P = sum_i c_i a_i' a_i`.

    Args:
      rows: [n, d].
      coefficients: [B, n].
      counts: [B].
      covariances: [B, d, d], those of the data.
    """
    model = invert(einsum("bi,ijk->bjk", coefficients, outer(rows)))
    pulls = einsum("ij,bkj->ibk", rows, model)
    weights = counts[:, None] * coefficients
    residual = einsum("bi,bjk->ijk", weights, model - covariances)
    leverage = einsum("ibk,ik->bi", pulls, rows)
    curvature = einsum("bi,bjk->ijk", weights * coefficients * leverage, model)
    curvature += einsum("ibj,ibk->ijk", (weights * coefficients).T[:, :, None] * pulls, pulls)
    return einsum("ijk,ik->ij", residual, rows), residual - curvature


def newton_rows(family: Family, basis: Array, coefficients: Array, cluster: Cluster, steps: int) -> Array:
    """Newton steps on a basis of rows, [n, d] or [n, R, d].

    Each row has its own Hessian, but all move at once. One pass over the components then serves
    every row, where taking them in turn would need a pass for each.
    """
    factor, whiten = linalg.roots(cluster.floor)

    def step(_: Array, basis: Array) -> Array:
        rows = basis.reshape(-1, basis.shape[-1])

        def block(counts: Array, covariances: Array, coefficients: Array) -> tuple[Array, Array]:
            return row_derivatives(rows, jnp.repeat(coefficients, len(rows) // len(basis), 1), counts, covariances)

        gradient, hessian = cluster.sum(block, coefficients)
        # Far from the maximum a Hessian is not negative definite. Its absolute value still leads uphill.
        values, vectors = linalg.eigh(linalg.congruence(whiten, hessian))
        values = jnp.maximum(jnp.abs(values), 1e-2 * jnp.abs(values).max(1, keepdims=True))
        vectors = einsum("kj,ikl->ijl", whiten, vectors)
        along = einsum("ij,ijl->il", gradient, vectors) / jnp.where(values > 0, values, jnp.inf)
        move = einsum("il,ijl->ij", along, vectors)
        # A row that is hardly used has hardly any curvature. Its leap must not hold back the others.
        reach = jnp.linalg.norm(einsum("ij,jk->ik", move, factor), axis=1).reshape(len(basis), -1)
        length = jnp.linalg.norm(einsum("ij,jk->ik", rows, factor).reshape(len(basis), -1), axis=1, keepdims=True)
        move *= jnp.where(reach > 0.3 * length, 0.3 * length / reach, 1).reshape(-1, 1)
        return backtrack(family, basis, move.reshape(basis.shape), coefficients, cluster)

    return jax.lax.fori_loop(0, steps, step, basis)
