"""What a system scores of the training speech. It is made once, and again when anything that it comes from changes."""

from collections.abc import Callable

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.decoding.dense import state_scoring
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.gaussians import linear, pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.splines.splines import Splines
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.stores import ArrayStore, ChunkStore
from jaxpmm._src.varying.weights import VaryingWeights


def stored(data: Data, make: Callable[[Chunk], np.ndarray]) -> ChunkStore:
    store = data.scratch.store(ArrayStore)
    list(threads.imap(lambda chunk: store.__setitem__(chunk, make(chunk)), data.chunks, ahead=1))
    return store


def rows_of(system: System, data: Data, make: Callable[[Chunk], np.ndarray] | None = None) -> ChunkStore:
    """Each chunk's rows. A step that has a quicker way to `make` them calls this first."""

    def plainly(chunk: Chunk) -> np.ndarray:
        return system.rows(chunk.statics(), chunk.lengths, data.speakers(chunk))

    weights, fixed = system.part(VaryingWeights), [own is system.adaptive or own for own in system.transforms]
    sources = data.chunks, data.transforms, weights and weights.means, not system.part(Splines), *fixed
    return data.scratch.latest("rows", sources, lambda: stored(data, make or plainly))


def scored(system: System, data: Data) -> tuple[LinearModel, ChunkStore]:
    """The system's linear model, and the rows for it. Without pMPE, each starts with its frame.

    The features that the model multiplies change only with the basis. So those are kept, unless they are too many.
    """
    model = data.scratch.latest("model", (system.acoustics, system.transforms), system.linear)
    rows = rows_of(system, data)
    if model.num_groups > 1 or model.parameters.shape[1] > pairs.WIDE or system.part(VaryingWeights):
        return model, rows
    gaussians = system.mixtures.gaussians
    sources = rows, type(gaussians.family), np.append(gaussians.basis, model.parameters.shape[1]).tobytes()
    return linear.on_expanded(model), data.scratch.latest(
        "expanded", sources, lambda: stored(data, lambda chunk: linear.expanded(model, rows[chunk]))
    )


def scoring(system: System, data: Data) -> tuple[Callable[[np.ndarray], Scorer], ChunkStore]:
    """The scores of the mixtures, or of their splines, with the rows for them."""
    if system.part(Splines):
        return system.scoring(), rows_of(system, data)
    model, rows = scored(system, data)
    return state_scoring(model), rows
