"""The auxiliary function that every linear adaptation maximises, and its row-by-row update.

For a transform X = [A, b] of d rows and D = d + 1 columns (Sim, 2006, chapter 6),

    Q(X) = count * log|A| + sum_j X_j . K_j - 1/2 sum_jk X_j G_jk X_k'.

CMLLR, MLLR means and MLLR variances differ only in their statistics; MLLR means have no log|A|.
Throughout, `matrices` are the basis matrices S [n, d, d], or None for diagonal precisions, whose
rows are coupled by nothing but the determinant.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.family import invert, matrixwise
from jaxpmm._src.precision import linalg
from jaxpmm._src.pytrees import PyTree

# From the most free parameters to the fewest, which is the order of back-off.
FORMS = ("full", "block", "diagonal", "bias", "identity")

_inverse = matrixwise(jnp.linalg.inv)


class TransformStats(PyTree):
    """The compact statistics of one transform (section 6.4). They add.

    Attributes:
      count: The sum of occupancies.
      first: K, [d, D].
      second: [n, D, D], one G_i for each basis matrix, so that G_jk = sum_i S_i[j, k] G_i.
    """

    count: Array
    first: Array
    second: Array

    def __add__(self, other: "TransformStats") -> "TransformStats":
        return jax.tree.map(lambda a, b: a + b, self, other)

    def scaled(self, factor: Array) -> "TransformStats":
        return jax.tree.map(lambda a: a * factor, self)


def identity(dimension: int) -> np.ndarray:
    """The transform that changes nothing, [d, D]."""
    return np.eye(dimension, dimension + 1, dtype=np.float32)


def extend(vectors: Array) -> Array:
    """Appends a one: [..., d] to [..., D]."""
    return jnp.concatenate([vectors, jnp.ones_like(vectors[..., :1])], -1)


def free_entries(form: str, dimension: int, blocks: int = 3) -> np.ndarray:
    """The entries [d, D] that a form estimates. The others keep the identity's values."""
    if form not in FORMS:
        raise InputError(f"unknown form of transform {form!r}; choose from {', '.join(FORMS)}")
    free = np.zeros((dimension, dimension + 1), bool)
    free[:, -1] = form != "identity"
    if count := {"full": 1, "block": blocks, "diagonal": dimension}.get(form):
        block = np.arange(dimension) * count // dimension
        free[:, :-1] = block[:, None] == block
    return free


def expand(stats: TransformStats, matrices: Array) -> Array:
    """Every G_jk, [d, d, D, D]."""
    return einsum("ijk,iab->jkab", matrices, stats.second)


def auxiliary(transform: Array, stats: TransformStats, matrices: Array | None, jacobian: bool = True) -> Array:
    """Q(transform), less a constant."""
    if matrices is None:
        quadratic = einsum("ja,jab,jb->", transform, stats.second, transform)
    else:
        quadratic = jnp.sum(matrices * einsum("ja,iab,kb->ijk", transform, stats.second, transform))
    value = jnp.sum(transform * stats.first) - 0.5 * quadratic
    return value + stats.count * linalg.slogdet(transform[:, :-1])[1] if jacobian else value


def _invert_free(curvature: Array, free: Array) -> Array:
    """Inverts G_jj [D, D] within a row's free entries [D], and is zero outside them."""
    both = free[:, None] & free
    # Rows move by steps along the gradient, so this ridge slows a singular direction but leaves the optimum alone.
    ridge = jnp.where(free, 100 * jnp.finfo(curvature.dtype).eps * jnp.diagonal(curvature), 1)
    return jnp.where(both, invert(jnp.where(both, curvature, 0) + jnp.diag(ridge)), 0)


def _determinant_weight(count: Array, cofactors: Array, gradient: Array, inverse_curvature: Array) -> Array:
    """The root alpha of `a alpha^2 + b alpha = count` with the higher Q, which is the one nearer zero."""
    direction = jnp.sum(inverse_curvature * cofactors, -1)
    a, b = jnp.sum(direction * cofactors), 1 + jnp.sum(direction * gradient)
    return 2 * count / (b + jnp.where(b < 0, -1, 1) * jnp.sqrt(b * b + 4 * a * count))


def maximise(
    start: Array, stats: TransformStats, matrices: Array | None, free: Array, updates: Array, jacobian: bool = True
) -> Array:
    """Maximises Q exactly in one row after another (sections 6.1.1 and 6.3.1).

    Args:
      start: [d, D]. With a Jacobian, its A must be invertible.
      stats: Of one transform.
      matrices: [n, d, d], or None for diagonal precisions.
      free: [d, D], the entries that may change. It is data, so all forms share one compilation.
      updates: The number of row updates; d of them make a sweep.
      jacobian: Whether Q has the term log|A|.
    """
    stats, start = jax.tree.map(jnp.asarray, (stats, start))
    dimension = start.shape[0]
    if matrices is None:
        own = stats.second
    else:
        own = einsum("ijj,iab->jab", matrices, stats.second)
        coupling = expand(stats, matrices).reshape(dimension, -1, dimension + 1)
    inverse_curvatures = jax.vmap(_invert_free)(own, free)

    def update_row(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        transform, inverse = carry
        row = index % dimension
        if matrices is None:
            gradient = stats.first[row] - jnp.sum(own[row] * transform[row], -1)
        else:
            gradient = stats.first[row] - einsum("p,pa->a", transform.ravel(), coupling[row])
        if jacobian:
            cofactors = jnp.append(inverse[:, row], 0)
            gradient += cofactors * _determinant_weight(stats.count, cofactors, gradient, inverse_curvatures[row])
        step = jnp.sum(inverse_curvatures[row] * gradient, -1)
        if jacobian:  # Sherman-Morrison.
            moved = jnp.sum(step[:-1, None] * inverse, 0)
            inverse -= jnp.outer(cofactors[:-1], moved) / (1 + moved[row])
        return transform.at[row].add(step), inverse

    inverse = _inverse(start[:, :-1]) if jacobian else None
    return jax.lax.fori_loop(0, updates, update_row, (start, inverse))[0]
