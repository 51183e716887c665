"""What a system scores of the training speech. It is made once, and again when anything that it comes from changes."""

from collections.abc import Callable

import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.recogniser.passes import transformed
from jaxpmm._src.recogniser.system import System, linear_scoring
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.shelves import ArrayShelf, Shelf


def frames_of(system: System, data: Data, chunk: Chunk, statics: np.ndarray | None = None) -> np.ndarray:
    """A chunk's frames, after each speaker's transform."""
    frames = system.frames(chunk.statics() if statics is None else statics, chunk.lengths)
    for speaker, span in chunk.spans() if data.transforms else ():
        frames[span] = transformed(frames[span], data.transforms[speaker])
    return frames


def stored(data: Data, make: Callable[[Chunk], np.ndarray]) -> Shelf:
    shelf = data.scratch.shelf(ArrayShelf)
    list(threads.imap(lambda chunk: shelf.__setitem__(chunk, make(chunk)), data.chunks, ahead=1))
    return shelf


def rows_of(system: System, data: Data, make: Callable[[Chunk], np.ndarray] | None = None) -> Shelf:
    """Each chunk's rows. A step that has a quicker way to `make` them calls this first."""

    def plainly(chunk: Chunk) -> np.ndarray:
        statics = chunk.statics()
        return system.rows(frames_of(system, data, chunk, statics), statics, chunk.lengths)

    varying = system.trajectory, system.weights and system.weights.means, system.splines is None
    sources = data.chunks, data.transforms, system.projection, *varying
    return data.scratch.latest("rows", sources, lambda: stored(data, make or plainly))


def scored(system: System, data: Data) -> tuple[LinearModel, Shelf]:
    """The system's linear model, and the rows for it. Without pMPE, each starts with its frame.

    Projecting frames on a SPAM basis costs more than all the rest of a pass, so it is done once for each basis. A scale
    for each dimension has too many features to keep.
    """
    model = data.scratch.latest("model", (system.mixtures, system.trajectory, system.weights), system.linear)
    gaussians, rows = system.mixtures.gaussians, rows_of(system, data)
    wide = system.trajectory and system.scaled and not system.trajectory.options.isotropic
    if not gaussians.family.costly or model.num_groups > 1 or wide or system.weights:
        return model, rows
    sources = rows, np.asarray(gaussians.basis).tobytes()
    return linear.on_expanded(model), data.scratch.latest(
        "expanded", sources, lambda: stored(data, lambda chunk: linear.expanded(model, rows[chunk]))
    )


def scoring(system: System, data: Data) -> tuple[Callable[[np.ndarray], Scorer], Shelf]:
    """Like `System.scoring`, with the rows for it."""
    if system.splines:
        return system.scoring(), rows_of(system, data)
    model, rows = scored(system, data)
    return linear_scoring(model), rows
