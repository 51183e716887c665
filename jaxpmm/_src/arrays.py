"""Array types and small helpers that every layer uses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend, threads
from jaxpmm._src.errors import InputError

# A JAX array, a tracer or a NumPy array. The host keeps totals in NumPy, for its float64.
Array = Any

_DEVICE_TILE = 2048  # A call to an accelerator costs as much as this many rows, whatever they are.


def einsum(subscripts: str, *operands: Array) -> Array:
    """`jnp.einsum` at full precision, which accelerators do not give by default."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def logsumexp(scores: Array, axis: int = -1) -> Array:
    """Log-sum-exp whose gradient is zero, not NaN, where every score is -inf."""
    peak = jax.lax.stop_gradient(jnp.max(scores, axis=axis, keepdims=True))
    peak = jnp.where(jnp.isfinite(peak), peak, 0)
    total = jnp.sum(jnp.exp(scores - peak), axis=axis)
    return jnp.where(total != 0, jnp.log(jnp.where(total != 0, total, 1)) + jnp.squeeze(peak, axis), -jnp.inf)


def added(values: Array, owners: Array, count: int) -> Array:
    """Sums `values` [..., V...] by their `owners` [...], as [count, V...]. Negative owners are left out."""
    return jax.ops.segment_sum(values.reshape(owners.size, *values.shape[owners.ndim :]), owners.ravel(), count)


def slices(values: Array, starts: Array, size: int) -> Array:
    """The runs [N, size] of `values` from some `starts` [N]. XLA copies them far faster than it gathers by index."""
    return jax.vmap(lambda start: jax.lax.dynamic_slice_in_dim(values, start, size))(starts)


def required(holds: Array, message: str) -> Array:
    """A factor of 1 if a condition holds. If not, it raises; or, as compiled code cannot, the factor is NaN."""
    if not isinstance(holds, jax.core.Tracer) and not holds:
        raise InputError(message)
    return jnp.where(holds, 1.0, jnp.nan)


def bucket(size: int, least: int = 1) -> int:
    """Rounds up to 2^k or 1.5 * 2^k, so that padded shapes are few and little is wasted."""
    power = 1 << max(max(size, least) - 1, 0).bit_length()
    return power * 3 // 4 if power >= 4 and power * 3 // 4 >= max(size, least) else power


def rounded(size: int) -> int:
    """Like `bucket`, with more shapes and at most an eighth wasted."""
    return max(1, size + -size % (1 << max(size.bit_length() - 4, 0)))


def power_of_two(size: int, least: int) -> int:
    """Like `bucket`, with fewer shapes and more waste."""
    return max(least, 1 << (int(size) - 1).bit_length())


def padded(array: np.ndarray, shape: int | tuple[int, ...], fill: float = 0) -> np.ndarray:
    """The array, filled out to `shape` along its leading axes."""
    sizes = (*np.atleast_1d(shape), *array.shape[np.size(shape) :])
    return np.pad(array, [(0, size - own) for size, own in zip(sizes, array.shape)], constant_values=fill)


def tiled(kernel: Callable[..., Array], size: int, *arrays: np.ndarray) -> np.ndarray:
    """A row-wise `kernel` of arrays [T, ...], run `size` rows at a time, so that T never causes a compilation."""
    count, size = len(arrays[0]), size if backend.on_cpu() else max(size, _DEVICE_TILE)

    def one(start: int) -> np.ndarray:
        tile = [x[start : start + size] for x in arrays]
        if start + size > count:  # The last tile is filled with the last row.
            tile = [x.take(np.arange(size), 0, mode="clip") if count else padded(x, size) for x in tile]
        return np.asarray(kernel(*tile))[: count - start]

    return np.concatenate(list(threads.imap(one, range(0, max(count, 1), size))))
