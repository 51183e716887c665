"""A projection of the static features by LDA or HLDA, with a system's states as the classes."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.arrays import Array, einsum, padded
from jaxpmm._src.caching import cluster
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.hmm import tying
from jaxpmm._src.precision import hlda
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data

_FRAMES_FOR_EACH_INPUT = 30  # With fewer, a projection is not estimated.
_BLOCKS, _BLOCK = 32, 64  # Blocks of frames that are summed at once, and the frames in each.


def linear(context: int, matrix: np.ndarray) -> Projection:
    return Projection(context, matrix, np.zeros(len(matrix), np.float32), len(matrix))


def spliced(size: int, context: int) -> Projection:
    return linear(context, np.eye((2 * context + 1) * size, dtype=np.float32))


@jax.jit
def _outer_products(frames: Array, real: Array) -> Array:
    """Summed over each of B blocks of frames [B, N, d], as [B, 1, d^2]."""
    return einsum("bni,bnj->bij", frames * real[..., None], frames).reshape(len(frames), 1, -1)


def _class_stats(system: System, data: Data, inputs: Projection, pooled: bool) -> Stats:
    """Full statistics of each state's frames under `inputs`. LDA needs only the `pooled` second order, [1, d, d]."""
    size, d = system.tree.num_states, inputs.dimension
    classes, count, length = (1, 1, _BLOCKS * _BLOCK) if pooled else (size, _BLOCKS, _BLOCK)
    counts, first = np.zeros(size), np.zeros((size, d))
    second = np.zeros((classes, d * d), float if pooled else np.float32)

    def jobs(chunk: Chunk) -> Iterator[tuple[np.ndarray, ...]]:
        pieces = chunk.pieces()
        ends = np.cumsum([own.lengths.sum() for own in pieces])
        for piece, states in zip(pieces, np.split(data.alignments[chunk].states(), ends)):
            frames, states = inputs.apply(piece.statics(), piece.lengths)[states >= 0], states[states >= 0]
            counts[:] += np.bincount(states, minlength=size)
            first[:] += tying.pool(frames, states, size)
            index, owners = blocks.sort_into_blocks(states % classes, classes, length)
            for start in range(0, len(owners), count):
                own = padded(index[start : start + count], count, -1)
                yield padded(owners[start : start + count], count, -1), frames[own], own >= 0

    def summed(job: tuple[np.ndarray, ...]) -> tuple[np.ndarray, np.ndarray]:
        return job[0], np.asarray(_outer_products(*job[1:]))

    for owners, sums in threads.imap(summed, (job for chunk in data.chunks for job in jobs(chunk))):
        blocks.scatter_add(second, owners[:, None], sums)
    return Stats(*cluster.total((counts, first, second.reshape(-1, d, d))))


def estimate(system: System, data: Data, inputs: Projection, dimension: int, method: str) -> Projection | None:
    """What follows `inputs`, or None if there are too few frames."""
    if data.num_frames < _FRAMES_FOR_EACH_INPUT * inputs.dimension:
        return None
    if method == "hlda" and system.front.encoder:  # Each state's covariance of all its columns would be too much.
        inputs = estimate(system, data, inputs, 2 * dimension, "lda") or inputs
    stats, kept = _class_stats(system, data, inputs, method == "lda"), min(dimension, inputs.dimension)
    transform = np.array(hlda.hlda(stats, kept) if method == "hlda" else hlda.lda(stats), float)
    mean = stats.first.sum(0) / stats.count.sum()
    covariance = stats.second.sum(0, float) / stats.count.sum() - np.outer(mean, mean)
    variances = ((transform[kept:] @ covariance) * transform[kept:]).sum(1, keepdims=True)
    transform[kept:] /= np.sqrt(np.maximum(variances, 1e-3))
    return inputs.replace(bias=inputs.bias - padded(mean, len(inputs.bias))).then(transform).keeping(kept)
