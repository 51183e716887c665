"""What comes before Whisper's layers (Radford and others, 2023): log mel energies, two convolutions and positions.

Whisper was trained on 30 s at a time, filled out with silence. Here a window may be shorter, and costs less.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src.arrays import Array, einsum, slices
from jaxpmm._src.encoders.transformer import Weights, convolved, gelu

PREFIX, ENTRY = "model.", ("encoder.conv", "encoder.embed_positions.")
BEST_DEPTH = 1.0  # The share of its layers that is run by default.
CENTRE = 0  # The sample at the middle of the first vector.
_LENGTH, _SHIFT = 400, 160
_NAMES = {
    "self_attn_layer_norm": "layer_norm",
    "self_attn": "attention",
    "fc1": "feed_forward.intermediate_dense",
    "fc2": "feed_forward.output_dense",
}


def renamed(name: str) -> str:
    return ".".join(_NAMES.get(part, part) for part in name.split("."))


def layout(config: dict[str, Any]) -> tuple[int, int, bool]:
    """Its layers, their heads, and whether they normalise first."""
    return config["encoder_layers"], config["encoder_attention_heads"], True


def _filters(count: int) -> np.ndarray:
    """Triangles of equal area [count, F] on Slaney's mel scale, which is linear up to 1 kHz and logarithmic above."""
    mels = np.linspace(0, 15 + 27 * np.log(8) / np.log(6.4), count + 2)
    edges = np.where(mels < 15, mels * 1000 / 15, 1000 * 6.4 ** ((mels - 15) / 27))
    triangles = np.lib.stride_tricks.sliding_window_view(edges, 3)
    bins = np.fft.rfftfreq(_LENGTH, 1 / 16_000)
    return np.array([np.interp(bins, own, (0, 2 / np.ptp(own), 0)) for own in triangles], np.float32)


@functools.partial(jax.jit, static_argnames="norm_first")
def embedded(weights: Weights, samples: Array, count: Array, norm_first: bool) -> tuple[Array, Array]:
    """The first layer's input [T, D] for `count` samples and then zeros. All of it is real, as it was in training."""
    frames = slices(jnp.pad(samples, _LENGTH // 2, "reflect"), np.arange(0, len(samples), _SHIFT), _LENGTH)
    spectrum = jnp.fft.rfft(frames * np.hanning(_LENGTH + 1)[:-1].astype(np.float32))
    powers = einsum(
        "tf,bf->tb", spectrum.real**2 + spectrum.imag**2, _filters(weights["encoder.conv1.weight"].shape[1])
    )
    levels = jnp.log10(jnp.maximum(powers, 1e-10))
    vectors = jnp.maximum(levels, levels.max() - 8) / 4 + 1
    for name, stride in (("encoder.conv1", 1), ("encoder.conv2", 2)):
        vectors = gelu(convolved(weights, name, vectors, stride, 1))
    return vectors + weights["encoder.embed_positions.weight"][: len(vectors)], jnp.ones(len(vectors), bool)
