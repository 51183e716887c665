"""What comes before the layers of wav2vec 2.0 (Baevski and others, 2020): convolutions of the samples, and of context.

Both of its forms are here: that of `base`, and that of XLS-R and MMS, which normalises each vector first.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jaxpmm._src.arrays import Array
from jaxpmm._src.encoders.transformer import Weights, convolved, dense, gelu, norm, standardised, under

PREFIX, ENTRY = "wav2vec2.", ("feature_", "encoder.pos_conv_embed.", "encoder.layer_norm.")
BEST_DEPTH = 5 / 12  # The share of its layers that is run by default.
CENTRE = 200  # The sample at the middle of the first vector.
_STRIDES = 5, 2, 2, 2, 2, 2, 2


def renamed(name: str) -> str:
    return name.replace("parametrizations.weight.original0", "weight_g").replace(
        "parametrizations.weight.original1", "weight_v"
    )


def layout(config: dict[str, Any]) -> tuple[int, int, bool]:
    """Its layers, their heads, and whether they normalise first."""
    if tuple(config["conv_stride"]) != _STRIDES or config.get("adapter_attn_dim"):
        raise ValueError("it has adapters, or unusual strides")
    return config["num_hidden_layers"], config["num_attention_heads"], config["do_stable_layer_norm"]


def _context(weights: Weights, vectors: Array) -> Array:
    """A wide convolution of each group of dimensions by itself."""
    own = under(weights, "encoder.pos_conv_embed.conv.")
    kernels = own["weight_g"] * own["weight_v"] / jnp.sqrt((own["weight_v"] ** 2).sum((0, 1)))
    _, size, reach = kernels.shape

    def group(pair: tuple[Array, Array]) -> Array:
        return convolved({"own.weight": pair[0]}, "own", pair[1], 1, reach // 2)[: len(vectors)]

    pairs = kernels.reshape(-1, size, size, reach), vectors.reshape(len(vectors), -1, size).swapaxes(0, 1)
    return gelu(jax.lax.map(group, pairs).swapaxes(0, 1).reshape(vectors.shape) + own["bias"])


@functools.partial(jax.jit, static_argnames="norm_first")
def embedded(weights: Weights, samples: Array, count: Array, norm_first: bool) -> tuple[Array, Array]:
    """The first layer's input [T, D], and which of it is real: what `count` samples would give without the zeros."""
    vectors = standardised(samples, 0, jnp.arange(len(samples)) < count, 1e-7)[:, None]
    for i, stride in enumerate(_STRIDES):
        own = under(weights, f"feature_extractor.conv_layers.{i}.")
        vectors, count = convolved(own, "conv", vectors, stride), (count - own["conv.weight"].shape[2]) // stride + 1
        real = jnp.arange(len(vectors))[:, None] < jnp.maximum(count, 1)
        if "feature_extractor.conv_layers.1.layer_norm.weight" in weights:
            vectors = norm(own, "layer_norm", vectors)
        elif i == 0:
            vectors = norm(own, "layer_norm", vectors, 0, real)
        vectors = gelu(vectors)
    own = under(weights, "feature_projection.")
    vectors = dense(own, "projection", norm(own, "layer_norm", vectors)) * real
    vectors += _context(weights, vectors)
    return vectors if norm_first else norm(weights, "encoder.layer_norm", vectors), real[:, 0]
