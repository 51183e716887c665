"""A pretrained encoder as a part of a model. The model holds only its name and digest, and not its weights."""

import dataclasses

import numpy as np
import scipy
import soxr

from jaxpmm._src.encoders import pretrained
from jaxpmm._src.encoders.pretrained import SAMPLE_RATE, SHIFT, Pretrained
from jaxpmm._src.errors import InputError
from jaxpmm._src.features.spectrum import Framing


@dataclasses.dataclass(frozen=True)
class Encoder:
    """The encoder that a model needs.

    Attributes:
      name: On the hub, or of a folder.
      layer: The one whose vectors are read, from 1.
      width: Of those vectors.
      digest: Of the weights up to that layer.
      revision: Its commit, if it came from the hub.
    """

    name: str
    layer: int
    width: int
    digest: str
    revision: str = ""

    @classmethod
    def named(cls, name: str, layer: int) -> "Encoder":
        own = pretrained.load(name, layer, revision := pretrained.revision_of(name))
        return cls(name, len(own.layers), len(own.layers[0]["layer_norm.bias"]), own.digest, revision)

    def at(self, name: str) -> "Encoder":
        """The same encoder, from another place."""
        return dataclasses.replace(self, name=name, revision=pretrained.revision_of(name))

    def loaded(self) -> Pretrained:
        try:
            found = pretrained.load(self.name, self.layer, self.revision)
        except InputError as error:
            raise InputError(f"{error}. The model needs this encoder: if it has moved, give --encoder") from error
        if found.digest != self.digest:
            raise InputError("is not the encoder that the model was trained with: its weights differ", self.name)
        return found

    def columns(self, samples: np.ndarray, sample_rate: int, framing: Framing) -> np.ndarray:
        """Its vectors [T, width] at the middle of each frame of samples on the 16-bit scale, by interpolation."""
        own, middles = self.loaded(), np.arange(framing.count(len(samples))) * framing.shift + framing.length / 2
        if not len(middles):
            return np.zeros((0, self.width), np.float32)
        samples = soxr.resample(samples, sample_rate, SAMPLE_RATE) if sample_rate != SAMPLE_RATE else samples
        vectors = own.vectors(np.asarray(samples, np.float32) / 2**15)
        places = ((middles * SAMPLE_RATE / sample_rate - own.kind.CENTRE) / SHIFT).clip(0, len(vectors) - 1)
        nearest, shares = np.c_[np.floor(places), np.ceil(places)], np.c_[1 - places % 1, places % 1]
        entries = shares.astype(np.float32).ravel(), nearest.astype(int).ravel(), range(0, shares.size + 1, 2)
        return scipy.sparse.csr_array(entries, (len(places), len(vectors))) @ vectors
