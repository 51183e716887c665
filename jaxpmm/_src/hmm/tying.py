"""Growing the trees: questions by clustering, then splits by likelihood (Sim, 2006, section 2.2.1).

Statistics here are rows `[count, sum, sum of squares]` of one diagonal Gaussian.
"""

import heapq
from typing import NamedTuple

import numpy as np
import scipy

from jaxpmm._src import ragged
from jaxpmm._src.hmm.labels import BEGIN, END, INSIDE, SILENCE, SINGLE
from jaxpmm._src.hmm.tree import KINDS, Tree

_POSITION_QUESTIONS = ([BEGIN], [INSIDE], [END], [SINGLE], [BEGIN, SINGLE], [END, SINGLE], [BEGIN, END])


class ContextStats(NamedTuple):
    """`keys` [E, 2 r + 3] holds a root and then a context; `sums` [E, 1 + 2 d] its statistics."""

    keys: np.ndarray
    sums: np.ndarray

    def merged(self) -> "ContextStats":
        """Adds up the rows whose keys are equal."""
        codes = np.ravel_multi_index(tuple(self.keys.T), tuple(self.keys.max(0, initial=0) + 1))
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
        return ContextStats(self.keys[first], pool(self.sums, inverse, len(first)))

    def __add__(self, other: "ContextStats") -> "ContextStats":  # type: ignore[override]
        return ContextStats(*(np.concatenate(pair) for pair in zip(self, other))).merged()


def pool(rows: np.ndarray, owners: np.ndarray, size: int) -> np.ndarray:
    """Sums the rows that share an owner."""
    ones = np.ones(len(owners), rows.dtype)
    return scipy.sparse.csc_array((ones, owners, np.arange(len(owners) + 1)), (size, len(owners))) @ rows


def log_likelihood(sums: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """The log-likelihood of each row's frames under its own Gaussian, less a constant for each frame."""
    count = np.maximum(sums[..., :1], 1e-6)
    mean, square = np.split(sums[..., 1:] / count, 2, axis=-1)
    variance = np.maximum(square - mean * mean, 0)
    floored = np.maximum(variance, floor)
    return -0.5 * sums[..., 0] * (np.log(floored) + variance / floored).sum(-1)


def cluster_phones(sums: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Merges phones [P, 1 + 2 d] bottom up; returns every cluster on the way as a mask, [2 P - 1, P]."""
    # Equal counts make the clusters follow how phones sound, not how often they occur.
    sums = sums / np.maximum(sums[:, :1], 1e-6)
    masks = np.eye(len(sums), dtype=bool)
    found = list(masks.copy())
    while len(sums) > 1:
        alone = log_likelihood(sums, floor)
        loss = alone[:, None] + alone - log_likelihood(sums[:, None] + sums, floor)
        loss[np.tril_indices(len(sums))] = np.inf
        a, b = np.unravel_index(loss.argmin(), loss.shape)
        sums[a] += sums[b]
        masks[a] |= masks[b]
        found.append(masks[a].copy())
        sums, masks = np.delete(sums, b, 0), np.delete(masks, b, 0)
    return np.array(found)


def phone_questions(stats: ContextStats, steps: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Sets of phones that begin alike, are alike in the middle, or end alike: [Q, P] bool."""
    by_root = pool(stats.sums, stats.keys[:, 0], steps.sum())
    first = ragged.offsets_of(steps)[:-1]
    parts = [cluster_phones(by_root[first + step], floor) for step in (0, steps // 2, steps - 1)]
    return np.unique(np.concatenate(parts), axis=0)


def grow_tree(
    stats: ContextStats, steps: np.ndarray, leaves: int, floor: np.ndarray, min_count: float, word_position: bool
) -> Tree:
    """Makes the best split of any leaf until there are `leaves` tied states or no split is allowed.

    Args:
      stats: Statistics of each context seen.
      steps: [P], the length of each phone's model.
      leaves: The most tied states.
      floor: [d], the variance floor.
      min_count: The fewest frames on either side of a split.
      word_position: Whether to ask where the phone stands in its word.
    """
    reach, values = (stats.keys.shape[1] - 3) // 2, max(len(steps), KINDS)
    phones = np.pad(phone_questions(stats, steps, floor), ((0, 0), (0, values - len(steps))))
    questions = {column: phones.astype(float) for column in range(2 * reach + 1) if column != reach}
    if word_position:
        questions[2 * reach + 1] = np.array([np.isin(np.arange(values), q) for q in _POSITION_QUESTIONS], float)

    roots = list(range(steps.sum()))
    columns, children, answers = [-1] * len(roots), [0] * len(roots), [np.zeros(values, bool)] * len(roots)
    heap: list[tuple[float, int, int, np.ndarray, np.ndarray]] = []

    def consider(node: int, rows: np.ndarray) -> None:
        sums = stats.sums[rows]
        total, best = sums.sum(0), None
        if total[0] < 2 * min_count:
            return
        for column, masks in questions.items():
            if roots[node] < steps[SILENCE] and (roots[node] > 0 or column > reach):
                # Silence may depend only on what came before, and only as it starts. Otherwise, in a long pause,
                # the search commits to the next phone, or to the end of the utterance, and prunes the truth.
                continue
            yes = masks @ pool(sums, stats.keys[rows, column + 1], values)
            allowed = np.flatnonzero((yes[:, 0] >= min_count) & (total[0] - yes[:, 0] >= min_count))
            if len(allowed):
                gains = log_likelihood(yes[allowed], floor) + log_likelihood(total - yes[allowed], floor)
                loss = float(log_likelihood(total, floor) - gains.max())
                if best is None or loss < best[0]:
                    best = (loss, node, column, masks[allowed[gains.argmax()]] > 0, rows)
        if best is not None:
            heapq.heappush(heap, best)

    for root in roots:
        consider(root, np.flatnonzero(stats.keys[:, 0] == root))
    for _ in range(leaves - len(roots)):
        if not heap:
            break
        _, node, column, mask, rows = heapq.heappop(heap)
        columns[node], answers[node], children[node] = column, mask, len(roots)
        for answer in (False, True):
            roots.append(roots[node])
            consider(len(roots) - 1, rows[mask[stats.keys[rows, column + 1]] == answer])
            columns.append(-1)
            children.append(0)
            answers.append(np.zeros(values, bool))

    column_of, child, root_of = (np.array(x, np.int32) for x in (columns, children, roots))
    leaf = np.flatnonzero(column_of < 0)
    leaf = leaf[np.argsort(root_of[leaf], kind="stable")]
    child[leaf] = np.arange(len(leaf))
    return Tree(reach, steps, column_of, np.array(answers), child, root_of[leaf])
