"""Finding an encoder's files, and running it up to one of its layers."""

import functools
import json
import os
import pathlib
import threading
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
import safetensors

from jaxpmm._src import progress, storage
from jaxpmm._src.arrays import Array, padded
from jaxpmm._src.encoders import transformer, wav2vec2, whisper
from jaxpmm._src.errors import InputError

SAMPLE_RATE = 16_000
SHIFT = 320  # The samples from one vector to the next.
_CONFIG, _WEIGHTS = "config.json", "model.safetensors"
_KINDS = {"whisper": whisper, "wav2vec2": wav2vec2}
_WINDOW, _MARGIN = 30 * SAMPLE_RATE, 2 * SAMPLE_RATE
_STEP = 2 * SAMPLE_RATE  # A window is filled out to a multiple of this, so that few sizes are compiled.
_QUICK = 4  # So many windows need no progress bar.
_loading, _standardised = threading.Lock(), jax.jit(transformer.standardised)


class Pretrained(NamedTuple):
    """An encoder's first layers. Its `digest` names all that it computes."""

    kind: ModuleType
    entry: transformer.Weights
    layers: list[transformer.Weights]
    heads: int
    norm_first: bool
    digest: str

    def hidden(self, samples: np.ndarray, size: int) -> tuple[Array, Array]:
        """Its last vectors [T, D] of samples within ±1, when zeros fill them out to `size`; and which are real."""
        vectors, real = self.kind.embedded(self.entry, padded(samples, size), len(samples), self.norm_first)
        for layer in self.layers:
            vectors = transformer.block(layer, vectors, real, self.heads, self.norm_first)
        return vectors, real

    def vectors(self, samples: np.ndarray) -> np.ndarray:
        """Those vectors, each standardised, since a few are far larger than the rest.

        Long speech is read in windows, whose margins are only context.
        """
        starts, parts = range(0, max(len(samples) - 2 * _MARGIN, 1), _WINDOW - 2 * _MARGIN), []
        for start in progress.bar(starts, "encoder") if len(starts) > _QUICK else starts:
            own = samples[start : start + _WINDOW]
            found, real = self.hidden(own, len(own) + -len(own) % _STEP)
            end = len(own) // SHIFT + 1 if start == starts[-1] else (_WINDOW - _MARGIN) // SHIFT
            parts.append(np.asarray(_standardised(found))[np.asarray(real)][_MARGIN // SHIFT * (start > 0) : end])
        return np.concatenate(parts)


@functools.cache
def _downloaded(name: str, revision: str) -> pathlib.Path:
    """The folder of a commit, which it is named after."""
    try:
        import huggingface_hub
    except ImportError:
        raise InputError(f"the encoder {name} is no folder. For the hub's, install jaxpmm's extra `encoder`") from None
    try:
        folder = pathlib.Path(huggingface_hub.hf_hub_download(name, _CONFIG, revision=revision or None)).parent
        huggingface_hub.hf_hub_download(name, _WEIGHTS, revision=folder.name)
    except (OSError, ValueError, huggingface_hub.errors.EntryNotFoundError) as error:
        cause = str(error).strip().splitlines()[0]
        raise InputError(f"the encoder {name} is no folder, and the hub did not give its files: {cause}") from error
    return folder


def revision_of(name: str) -> str:
    """The latest commit of an encoder on the hub, or "" for a folder."""
    return "" if os.path.isdir(os.path.expanduser(name)) else _downloaded(name, "").name


@functools.cache
def _read(folder: pathlib.Path, layer: int) -> Pretrained:
    config = json.loads((folder / _CONFIG).read_bytes())
    if (kind := _KINDS.get(config["model_type"])) is None:
        raise ValueError(f"it is of the type {config['model_type']}, and not {' or '.join(_KINDS)}")
    depth, heads, norm_first = kind.layout(config)
    if not layer:
        return _read(folder, round(kind.BEST_DEPTH * depth))
    if layer > depth:
        raise ValueError(f"it has {depth} layers, and features.encoder_layer is {layer}")
    with safetensors.safe_open(folder / _WEIGHTS, "numpy") as file:
        keys = {kind.renamed(key.removeprefix(kind.PREFIX)): key for key in sorted(file.keys())}

        def read(*starts: str) -> dict[str, np.ndarray]:
            return {x: file.get_tensor(key).astype(np.float32) for x, key in keys.items() if x.startswith(starts)}

        entry, starts = read(*kind.ENTRY), (f"encoder.layers.{i}." for i in range(layer))
        layers = [transformer.under(read(start), start) for start in starts]
    digest = storage.Format(0, {}, {}).digest(entry, layers, heads, norm_first)
    found = Pretrained(kind, jax.device_put(entry), jax.device_put(layers), heads, norm_first, digest)
    found.hidden(np.zeros(_STEP, np.float32), _STEP)  # It fails if any weight is missing.
    return found


def load(name: str, layer: int = 0, revision: str = "") -> Pretrained:
    """From a folder or, with a `revision`, from the hub. Layers count from 1, and 0 is its kind's default."""
    with _loading:
        folder = _downloaded(name, revision) if revision else pathlib.Path(name).expanduser().absolute()
        try:
            return _read(folder, layer)
        except (OSError, ValueError, TypeError, KeyError, safetensors.SafetensorError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise InputError(f"cannot be used as an encoder: {cause}", name) from error
