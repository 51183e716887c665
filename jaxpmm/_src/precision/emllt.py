"""Extended MLLT: more rows than dimensions (Sim, 2006, sections 4.2.2 and 4.3.2.1)."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError, require_one_of
from jaxpmm._src.gaussians.family import Cluster, outer
from jaxpmm._src.precision import clusters, conjugate, hlda, newton, registry, stc, subspace
from jaxpmm._src.precision.rank_one import RankOne

STARTS = ("stc+pursuit", "ui", "stc+eye", "stc+hlda", "stc-ss")
UPDATES = ("additive", "multiplicative", "conjugate")


def starting_rows(scheme: str, order: int, cluster: Cluster, key: Array) -> Array:
    """`order` rows of unit variance: a square transform, then extra rows. Random ones fill any that remain."""
    within, sweeps = clusters.within_covariance(cluster), stc.STC().sweeps
    eye = stc.unit_rows(jnp.eye(len(within), dtype=within.dtype), within)
    number = order - len(within)
    if scheme == "stc-ss":
        if cluster.silence is None:
            raise InputError("the STC-SS start needs to be told which components are silence")
        parts = jnp.stack([~cluster.silence, cluster.silence])
        square, extra = jax.lax.map(lambda part: stc.semi_tied_rows(cluster.where(part), within, sweeps), parts)
    elif scheme == "ui":
        square, extra = eye, eye[:0]
    else:
        square, extra = stc.semi_tied_rows(cluster, within, sweeps), eye
    if scheme == "stc+pursuit":
        extra = subspace.pursue_rows(cluster, within, square, number, 1, key)[:, 0]
    if scheme == "stc+hlda" and number:
        between = clusters.spread_of_means(cluster)[1]
        start = hlda.discriminants(within, between)
        extra = stc.estimate_rows(start, cluster, sweeps, min(number, len(within)), within + between)
    random = einsum("ij,jk->ik", jax.random.normal(key, (number, len(within)), within.dtype), square)
    return stc.unit_rows(jnp.concatenate([square, extra, random])[:order], within)


def additive_sweep(rows: Array, variances: Array, coefficients: Array, covariances: Array) -> tuple[Array, Array]:
    """Maximises over each coefficient [B, n] in turn, and keeps the model's covariances [B, d, d] in step."""

    def step(covariances: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        row, wanted = item
        pull = einsum("bjk,k->bj", covariances, row)
        held = (pull * row).sum(1)
        # Sherman-Morrison, with the change of the coefficient put in.
        return covariances + ((wanted - held) / held**2)[:, None, None] * outer(pull), 1 / wanted - 1 / held

    covariances, changes = jax.lax.scan(step, covariances, (rows, variances.T))
    return coefficients + changes.T, covariances


@registry.register_family("emllt")
@dataclasses.dataclass(frozen=True)
class EMLLT(RankOne):
    """P = A' diag(coefficients) A, for A of [n, d]. Coefficients may be negative.

    Attributes:
      order: n, from d to d(d + 1)/2; 0 means 2d.
      scheme: How the rows start; one of `STARTS`.
      update: How the coefficients are fitted; one of `UPDATES`.
      iterations: Sweeps over the coefficients, or conjugate-gradient steps, in each update.
      basis_steps: Newton steps in each estimate of the rows.
    """

    order: int = 0
    scheme: str = "stc+pursuit"
    update: str = "additive"
    iterations: int = 2
    basis_steps: int = 1

    def __post_init__(self) -> None:
        require_one_of("EMLLT's scheme", self.scheme, STARTS)
        require_one_of("EMLLT's update", self.update, UPDATES)
        registry.check_at_least(self, order=0, iterations=1, basis_steps=1)

    def start(self, cluster: Cluster, key: Array) -> tuple[Array, Array]:
        dim = len(cluster.floor)
        rows = starting_rows(self.scheme, subspace.resolve_order("EMLLT", self.order, dim, dim), cluster, key)
        extra = 0.1 if self.update == "multiplicative" else 0.0  # That update cannot leave zero.
        return rows, jnp.full(len(rows), extra, rows.dtype).at[:dim].set(1)

    def fit_coefficients(self, basis: Array, coefficients: Array, variances: Array, floor: Array) -> Array:
        if self.update == "conjugate":
            return conjugate.conjugate_gradient(self.matrices(basis), coefficients, variances, floor, self.iterations)
        if self.update == "multiplicative":
            # With no negative coefficient, changing all at once cannot lower the auxiliary function.
            return jax.lax.fori_loop(
                0, self.iterations, lambda _, old: old * self.variances(basis, old) / variances, coefficients
            )
        state = coefficients, self.covariance(basis, coefficients)
        return jax.lax.fori_loop(0, self.iterations, lambda _, old: additive_sweep(basis, variances, *old), state)[0]

    def fit_basis(self, basis: Array, coefficients: Array, cluster: Cluster) -> Array:
        return newton.newton_rows(self, basis, coefficients, cluster, self.basis_steps)
