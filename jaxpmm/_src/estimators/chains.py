"""Runs the HMM recursions over sequences of unequal length, in padded batches of a few shapes."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxpmm._src.arrays import bucket
from jaxpmm._src.estimators import kernels
from jaxpmm._src.hmm import recursions

_MAX_SEQUENCES = 16
_MAX_FRAMES = 1 << 15

_dense = jax.jit(jax.vmap(recursions.dense_forward_backward, (None, None, 0, 0)))
_sparse = jax.jit(jax.vmap(recursions.forward_backward, (None, 0, 0)))
_viterbi = jax.jit(jax.vmap(recursions.viterbi, (None, 0, 0)))


class Chains:
    """N sequences that lie end to end in arrays [T, ...]."""

    def __init__(self, lengths: list[int]):
        self.lengths = np.array(lengths)
        self.starts = np.cumsum(lengths) - self.lengths
        self._batches = []
        order = np.argsort(-self.lengths, kind="stable")
        while len(order):
            width = bucket(int(self.lengths[order[0]]), 64) + 1  # Odd, or the rows of a batch collide in the cache.
            size = max(1, min(_MAX_SEQUENCES, bucket(len(lengths)), _MAX_FRAMES // width))
            self._batches.append((order[:size], size, width))
            order = order[size:]

    def _span(self, sequence: int) -> slice:
        return slice(self.starts[sequence], self.starts[sequence] + self.lengths[sequence])

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, self.starts[1:])

    def _run(self, kernel: Callable[..., Any], scores: np.ndarray, *model: Any) -> Iterator[tuple[int, list[Any]]]:
        """Yields each sequence's index, and its padded results."""

        def one(batch: tuple[np.ndarray, int, int]) -> Any:
            sequences, size, width = batch
            padded, lengths = np.zeros((size, width, scores.shape[1]), scores.dtype), np.ones(size, np.int32)
            for row, sequence in enumerate(sequences):
                lengths[row] = self.lengths[sequence]
                padded[row, : lengths[row]] = scores[self._span(sequence)]
            return kernel(*model, padded, lengths)

        for (sequences, _, _), results in zip(self._batches, kernels.parallel(one, self._batches)):
            for row, sequence in enumerate(sequences):
                yield sequence, [result[row] for result in results]

    def forward_backward(
        self, initial: np.ndarray, transitions: np.ndarray, scores: np.ndarray
    ) -> recursions.Posteriors:
        """Each sequence's log total [N], the occupancies [T, S], and the expected transitions of all [S, S]."""
        dense = transitions.min() >= recursions.MIN_TRANSITION
        graph = recursions.Graph.from_matrix(initial, transitions)
        results = self._run(_dense, scores, initial, transitions) if dense else self._run(_sparse, scores, graph)
        totals, occupancy, arcs = np.empty(len(self.lengths)), np.empty_like(scores), np.zeros(graph.weights.shape)
        for sequence, (total, own, counts) in results:
            totals[sequence], occupancy[self._span(sequence)] = total, own[: self.lengths[sequence]]
            arcs += counts
        if dense:
            return recursions.Posteriors(totals, occupancy, arcs)
        matrix = np.zeros_like(transitions)
        np.put_along_axis(matrix.T, graph.predecessors, arcs, 1)
        return recursions.Posteriors(totals, occupancy, matrix)

    def viterbi(self, initial: np.ndarray, transitions: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The state of each frame on its sequence's best path, [T]."""
        states = np.empty(len(scores), np.int64)
        for sequence, (_, path) in self._run(_viterbi, scores, recursions.Graph.from_matrix(initial, transitions)):
            states[self._span(sequence)] = path[: self.lengths[sequence]]
        return states
