"""The layers that the encoders share. Weights keep their publishers' names, and PyTorch's order of axes."""

import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.arrays import Array, einsum, slices

Weights = Mapping[str, Array]

gelu = functools.partial(jax.nn.gelu, approximate=False)


def under(weights: Weights, prefix: str) -> dict[str, Array]:
    return {name.removeprefix(prefix): own for name, own in weights.items() if name.startswith(prefix)}


def dense(weights: Weights, name: str, vectors: Array) -> Array:
    return einsum("ti,oi->to", vectors, weights[f"{name}.weight"]) + weights.get(f"{name}.bias", 0)


def standardised(vectors: Array, axis: int = 1, where: Array | None = None, least: float = 1e-5) -> Array:
    centred = vectors - vectors.mean(axis, keepdims=True, where=where)
    return centred * jax.lax.rsqrt((centred**2).mean(axis, keepdims=True, where=where) + least)


def norm(weights: Weights, name: str, vectors: Array, axis: int = 1, where: Array | None = None) -> Array:
    return standardised(vectors, axis, where) * weights[f"{name}.weight"] + weights[f"{name}.bias"]


def convolved(weights: Weights, name: str, vectors: Array, stride: int = 1, padding: int = 0) -> Array:
    """Along time, of vectors [T, C]. A window lies together in memory, so this is one product."""
    kernel, vectors = weights[f"{name}.weight"].swapaxes(1, 2), jnp.pad(vectors, ((padding, padding), (0, 0)))
    starts = np.arange(0, len(vectors) - kernel.shape[1] + 1, stride) * vectors.shape[1]
    windows = slices(vectors.ravel(), starts, kernel[0].size)
    return einsum("tw,ow->to", windows, kernel.reshape(len(kernel), -1)) + weights.get(f"{name}.bias", 0)


def _attention(weights: Weights, vectors: Array, real: Array, heads: int) -> Array:
    def head(own: list[Array]) -> Array:
        query, key, value = own
        scores = jnp.where(real, einsum("te,ue->tu", query * query.shape[1] ** -0.5, key), -jnp.inf)
        # The floor keeps out denormal numbers, which are slow.
        shares = jnp.exp(jnp.maximum(scores - scores.max(1, keepdims=True), -60))
        return einsum("tu,ue->te", shares, value) / shares.sum(1, keepdims=True)

    parts = (dense(weights, f"attention.{name}_proj", vectors).reshape(len(vectors), heads, -1) for name in "qkv")
    found = jax.lax.map(head, [own.swapaxes(0, 1) for own in parts])  # One head's scores stay in the cache.
    return dense(weights, "attention.out_proj", found.swapaxes(0, 1).reshape(vectors.shape))


def _feed_forward(weights: Weights, vectors: Array) -> Array:
    return dense(weights, "feed_forward.output_dense", gelu(dense(weights, "feed_forward.intermediate_dense", vectors)))


@functools.partial(backend.well_compiled, static_argnames=("heads", "norm_first"))
def block(weights: Weights, vectors: Array, real: Array, heads: int, norm_first: bool) -> Array:
    """One layer, on vectors [T, D]. It attends to those that are `real` [T]."""
    if norm_first:
        vectors += _attention(weights, norm(weights, "layer_norm", vectors), real, heads)
        return vectors + _feed_forward(weights, norm(weights, "final_layer_norm", vectors))
    vectors = norm(weights, "layer_norm", vectors + _attention(weights, vectors, real, heads))
    return norm(weights, "final_layer_norm", vectors + _feed_forward(weights, vectors))
