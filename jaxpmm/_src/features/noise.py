"""A noise tracker and an MMSE noise suppressor, both on mel powers."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxpmm._src.arrays import Array, padded, power_of_two

_SMOOTHING_MS = 70.0
_MINIMUM_WINDOW_MS = 2000.0
_NOISE_MEMORY_MS = 250.0
# Speech is taken to be present where the smoothed power is this many times its local minimum.
_PRESENCE_RATIO = 3.0
_PRIOR_SNR_MEMORY = 0.9

_LEAST_FRAMES = 512  # Utterances are padded to this, or to a larger power of two.

# The exponential integral is slow in JAX, so exp(E1(v)) is tabulated. Times v it is smooth down to 0.
_STEP = 0.01
_GRID = np.maximum(np.arange(0, 12, _STEP), 1e-12)
_SCALED_EXP_E1 = _GRID * np.exp(scipy.special.exp1(_GRID))


def track(powers: np.ndarray, frame_shift_ms: float) -> np.ndarray:
    """The noise power [T, B] under positive `powers` [T, B], by minima-controlled recursive averaging (MCRA).

    The estimate is a recursive mean of the power over the frames in which speech is absent. The whole
    utterance is at hand, so the mean and the search for minima look both ways, and no leading silence is needed.
    """
    smoothing, window = (int(ms / frame_shift_ms) | 1 for ms in (_SMOOTHING_MS, _MINIMUM_WINDOW_MS))
    # Not a running sum, whose rounding errors from loud frames would swamp silent ones.
    smoothed = scipy.ndimage.correlate1d(powers, np.full(smoothing, 1 / smoothing), axis=0)
    minimum = scipy.ndimage.minimum_filter1d(smoothed, window, axis=0)
    absent = smoothed <= _PRESENCE_RATIO * minimum
    # The minimum stands in where no pause is near.
    weights = np.where(absent, np.float32(1), np.float32(1e-4))
    memory = np.exp(-frame_shift_ms / _NOISE_MEMORY_MS)
    both = padded(
        np.hstack([weights * np.where(absent, powers, minimum), weights]), power_of_two(len(powers), _LEAST_FRAMES)
    )
    return np.divide(*np.hsplit(np.asarray(_decaying_sum(both, len(powers), memory))[: len(powers)], 2))


@jax.jit
def _decaying_sum(values: Array, length: Array, memory: Array) -> Array:
    """Sums of the first `length` of `values` [T, B], in which a frame k steps away counts about `memory`^k."""

    def step(total: Array, own: Array) -> tuple[Array, Array]:
        return (own + memory.astype(own.dtype) * total,) * 2

    forward = jax.lax.scan(step, jnp.zeros_like(values[0]), values)[1] * (jnp.arange(len(values)) < length)[:, None]
    return jax.lax.scan(step, jnp.zeros_like(values[0]), forward, reverse=True)[1]


def suppress(powers: np.ndarray, noise: np.ndarray, max_suppression_db: float) -> np.ndarray:
    """The estimate of the clean powers [T, B] that has the least mean square error in the log, and so in MFCCs.

    With posterior SNR `g` and prior SNR `x`, the gain on the power is `(x / (1 + x))^2 exp(E1(g x / (1 + x)))`.
    The prior SNR is decision-directed: mostly the last frame's clean power over the noise.
    """
    ratios = padded(powers / noise, power_of_two(len(powers), _LEAST_FRAMES), 1)
    return (powers * np.asarray(_gains(ratios, 10 ** (-max_suppression_db / 10)))[: len(powers)]).astype(np.float32)


@jax.jit
def _gains(posteriors: Array, least: Array) -> Array:
    def step(clean: Array, posterior: Array) -> tuple[Array, Array]:
        prior = _PRIOR_SNR_MEMORY * clean + (1 - _PRIOR_SNR_MEMORY) * jnp.maximum(posterior - 1, 0)
        wiener = prior / (1 + prior)
        tabulated = wiener / posterior * jnp.interp(wiener * posterior, _GRID, _SCALED_EXP_E1)
        gain = jnp.where(wiener * posterior < _GRID[-1], tabulated, wiener**2).clip(least, 1).astype(posterior.dtype)
        return gain * posterior, gain

    return jax.lax.scan(step, jnp.maximum(posteriors[0] - 1, 0), posteriors)[1]
