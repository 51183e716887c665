"""The front end, as pure functions. See docs/features.md."""

from jaxpmm._src.features.cepstra import FeatureOptions, cepstra, mel_spectrum
from jaxpmm._src.features.context import deltas, splice

__all__ = ["FeatureOptions", "cepstra", "deltas", "mel_spectrum", "splice"]
