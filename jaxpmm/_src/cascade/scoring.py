"""A cascade as a second model of a system's states."""

import dataclasses
import functools

import jax
import numpy as np

from jaxpmm._src.cascade import cascade as model
from jaxpmm._src.cascade.cascade import STRIDE, Cascade
from jaxpmm._src.discriminative.lattice_free import Bigram
from jaxpmm._src.pytrees import STATIC, PyTree

_TILE = 128  # Vectors of each phase that are shifted at once.

_features = jax.jit(model.features)


def _tile_features(cascade: Cascade, phases: np.ndarray) -> np.ndarray:
    """phi [T, STRIDE, 2 e + 1] of up to a tile of each of `phases`, which has the cascade's reach at each end."""
    whole = STRIDE * (_TILE + 2 * cascade.reach)
    phi = _features(cascade, np.pad(phases, ((0, 0), (0, whole - phases.shape[1]), (0, 0))))
    return np.asarray(phi).swapaxes(0, 1)[cascade.reach : phases.shape[1] // STRIDE - cascade.reach]


class CascadeScorer(PyTree):
    """A cascade, and how its scores join those of the mixtures.

    Attributes:
      cascade: The model, of standardised frames.
      centre: [d], of the training frames.
      spread: [d], their standard deviations.
      weight: Its share of a state's score. The rest is the mixtures'.
      scale: Multiplies its log densities, which are flatter than those of mixtures that ML has trained.
      bigram: The denominator that it was trained against, and is adapted against.
      encoded: How many of those d are an encoder's, which stand at the end of a row.
    """

    cascade: Cascade
    centre: np.ndarray
    spread: np.ndarray
    weight: float = dataclasses.field(metadata=STATIC)
    scale: float = dataclasses.field(metadata=STATIC)
    bigram: Bigram | None = None
    encoded: int = dataclasses.field(default=0, metadata=STATIC)

    @functools.cached_property
    def _on_device(self) -> Cascade:
        return jax.device_put(self.cascade)

    @functools.cached_property
    def parameters(self) -> np.ndarray:
        """theta, weighted."""
        return np.asarray(jax.jit(model.parameters)(self._on_device)) * np.float32(self.weight * self.scale)

    def inputs(self, rows: np.ndarray) -> np.ndarray:
        """The columns [..., d] of some rows that it reads."""
        frames = rows[..., : len(self.centre) - self.encoded]
        return np.concatenate([frames, rows[..., -self.encoded :]], -1) if self.encoded else frames

    def features(self, frames: np.ndarray) -> np.ndarray:
        """phi of each frame of an utterance [T, d]. Beyond its ends, its first and last frames repeat."""
        frames, reach = (frames - self.centre) / self.spread, STRIDE * self.cascade.reach
        found = [np.zeros((0, self.parameters.shape[1]), np.float32)]
        for start in range(0, len(frames), STRIDE * _TILE):
            size = STRIDE * min(_TILE, -((start - len(frames)) // STRIDE))
            times = start + np.arange(STRIDE)[:, None] + np.arange(-reach, size + reach) - STRIDE // 2
            found.append(_tile_features(self._on_device, frames.take(times, 0, mode="clip")).reshape(size, -1))
        return np.concatenate(found)[: len(frames)]
