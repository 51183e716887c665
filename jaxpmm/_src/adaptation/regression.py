"""A binary tree of acoustically close states, whose nodes share a transform or a basis."""

import dataclasses

import numpy as np

from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.pytrees import INDICES, PyTree

_REFINEMENTS = 20


class RegressionTree(PyTree):
    """A tree of L leaves. Nodes 0 to L - 1 are the leaves, a parent follows its children, and the root is last.

    Attributes:
      parents: [2 L - 1], with -1 at the root.
      leaf_of_state: [S].
    """

    parents: Array = dataclasses.field(metadata=INDICES)
    leaf_of_state: Array = dataclasses.field(metadata=INDICES)

    @property
    def num_leaves(self) -> int:
        return (len(self.parents) + 1) // 2

    def leaves_under(self) -> np.ndarray:
        """Whether each node covers each leaf, [2 L - 1, L]."""
        covers = np.eye(len(self.parents), self.num_leaves, dtype=bool)
        for node, parent in enumerate(np.asarray(self.parents)[:-1]):
            covers[parent] |= covers[node]
        return covers

    def back_off(self, counts: np.ndarray, min_count: float) -> np.ndarray:
        """For leaves with `counts` [L], the lowest node over each that has `min_count`, or else the root."""
        covers = self.leaves_under()
        enough = covers @ counts >= min_count
        enough[-1] = True
        return np.argmax(covers & enough[:, None], 0)


def _bisect(points: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Weighted 2-means, started across the principal axis: the fall in distortion, and the side of each point."""
    points = points - np.average(points, 0, weights)
    side = points @ np.linalg.eigh((weights[:, None] * points).T @ points)[1][:, -1] > 0
    if side.all() or not side.any():  # Equal points: any division is as good.
        return (0.0 if len(points) > 1 else -np.inf), np.arange(len(points)) % 2 == 1
    for _ in range(_REFINEMENTS):
        left, right = (np.average(points[half], 0, weights[half]) for half in (~side, side))
        previous, side = side, (points - (left + right) / 2) @ (right - left) > 0
        if np.array_equal(previous, side):
            break
    return float(weights[~side].sum() * left @ left + weights[side].sum() * right @ right), side


def build_regression_tree(
    mixtures: Mixtures, state_occupancy: np.ndarray, silence: np.ndarray, leaves: int
) -> RegressionTree:
    """Splits silence from speech, then always the leaf whose division lowers the distortion of state means most.

    Args:
      mixtures: The model.
      state_occupancy: [S], the weight of each state.
      silence: [S], true for the states of silence.
      leaves: The number of leaves. There are fewer only if there are fewer states.
    """
    size = mixtures.num_states
    if leaves < 1 or np.shape(state_occupancy) != (size,) or np.shape(silence) != (size,):
        raise InputError(f"a regression tree needs at least one leaf, and {size} occupancies and silence flags")
    weights, silence = np.maximum(np.asarray(state_occupancy, np.float64), 1e-3), np.asarray(silence, bool)
    means = np.asarray(mixtures.gaussians.means, np.float64)
    points = np.zeros((size, means.shape[1]))
    np.add.at(points, np.asarray(mixtures.states), np.exp(np.asarray(mixtures.log_weights))[:, None] * means)
    # The distance is Euclidean, which suits frames that were scaled before training.
    members, parents = [np.arange(size)], [-1]
    splits = {0: (np.inf, ~silence) if 0 < silence.sum() < size else _bisect(points, weights)}
    while len(splits) < min(leaves, size):
        node = max(splits, key=lambda leaf: splits[leaf][0])
        side = splits.pop(node)[1]
        for states in (members[node][~side], members[node][side]):
            splits[len(members)] = _bisect(points[states], weights[states])
            members.append(states)
            parents.append(node)
    order = sorted(splits) + [node for node in reversed(range(len(members))) if node not in splits]
    number = {node: rank for rank, node in enumerate(order)} | {-1: -1}
    leaf_of_state = np.empty(size, np.int32)
    for leaf in splits:
        leaf_of_state[members[leaf]] = number[leaf]
    return RegressionTree(np.array([number[parents[node]] for node in order], np.int32), leaf_of_state)
