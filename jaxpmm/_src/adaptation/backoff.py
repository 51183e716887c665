"""Estimates many transforms at once, each in the richest form that its data can support."""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax
import numpy as np

from jaxpmm._src import backend, threads
from jaxpmm._src.adaptation import rows
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError

_BATCH, _DEVICE_BATCH = 2, 32


@dataclasses.dataclass(frozen=True)
class TransformOptions:
    """How a transform is estimated. Counts are in frames.

    Attributes:
      form: The richest form to use: "full", "block", "diagonal", "bias" or "identity".
      blocks: The number of equal blocks in the block-diagonal form.
      min_count: The least count for the full form.
      min_count_block: The least count for the block-diagonal form.
      min_count_diagonal: The least count for the diagonal and bias forms. Less gives the identity.
      tau: The weight of a prior whose optimum is the identity.
      sweeps: Passes over the rows.
    """

    form: str = "full"
    blocks: int = 3
    min_count: float = 1000.0
    min_count_block: float = 400.0
    min_count_diagonal: float = 100.0
    tau: float = 100.0
    sweeps: int = 20

    def __post_init__(self) -> None:
        rows.free_entries(self.form, 1)
        if self.blocks < 1 or self.sweeps < 1 or not self.tau >= 0:
            raise InputError("adaptation needs blocks >= 1, sweeps >= 1 and tau >= 0")

    def least_count(self, form: str) -> float:
        return {"full": self.min_count, "block": self.min_count_block}.get(form, self.min_count_diagonal)

    def forms(self, count: float) -> list[str]:
        """The forms that a count supports, richest first, short of the identity."""
        allowed = rows.FORMS[rows.FORMS.index(self.form) : -1]
        return [form for form in allowed if count > 0 and count >= self.least_count(form)]


@dataclasses.dataclass(frozen=True)
class TransformInfo:
    """For each of N transforms: the `gain` in Q for each frame over the identity, the `count` and the `form`."""

    gain: np.ndarray
    count: np.ndarray
    form: list[str]


@functools.partial(jax.jit, static_argnames="jacobian")
def solve_rows(
    starts: Array,
    stats: TransformStats,
    free: Array,
    prior: TransformStats,
    matrices: Array | None,
    updates: int,
    jacobian: bool,
) -> tuple[Array, Array]:
    def one(start: Array, stats: TransformStats, free: Array) -> tuple[Array, Array]:
        transform = rows.maximise(start, stats + prior, matrices, free, updates, jacobian)
        ends = jax.numpy.stack([rows.identity(len(start)), transform])
        before, after = jax.vmap(lambda end: rows.auxiliary(end, stats, matrices, jacobian))(ends)
        return transform, (after - before) / stats.count

    return jax.vmap(one)(starts, stats, free)


def estimate(
    stats: Sequence[TransformStats],
    prior: TransformStats,
    matrices: Array | None,
    options: TransformOptions,
    current: Sequence[np.ndarray] | np.ndarray | None = None,
    *,
    jacobian: bool = True,
    bias: bool = True,
) -> tuple[np.ndarray, TransformInfo]:
    """Estimates N transforms [N, d, D]. One that fails numerically is tried again in the next simpler form.

    Args:
      stats: Of each transform.
      prior: One frame of statistics whose optimum is the identity.
      matrices: The basis matrices, or None for diagonal precisions.
      options: Forms, counts and the prior's weight.
      current: [N, d, D], where the row updates start, if it is of the chosen form.
      jacobian: Whether Q has the term log|A|.
      bias: Whether b is estimated.
    """
    dimension = len(prior.first)
    identity = rows.identity(dimension)
    transforms = np.tile(identity, (len(stats), 1, 1))
    counts = np.array([part.count for part in stats], np.float64)
    info = TransformInfo(np.zeros(len(stats)), counts, ["identity"] * len(stats))
    untried = [[form for form in options.forms(count) if bias or form != "bias"] for count in counts]

    def problem(index: int) -> tuple[np.ndarray, TransformStats, np.ndarray]:
        free = rows.free_entries(untried[index][0], dimension, options.blocks)
        free[:, -1] = bias
        fits = current is not None and np.all(np.where(free, np.isfinite(current[index]), current[index] == identity))
        return current[index] if current is not None and fits else identity, stats[index], free

    size = _BATCH if backend.on_cpu() else _DEVICE_BATCH

    def solve(some: list[int]) -> list[tuple[int, np.ndarray, np.ndarray]]:
        problems = [problem(index) for index in np.resize(some, size)]
        batch = jax.tree.map(lambda *parts: np.stack(parts, dtype=bool if parts[0].dtype == bool else "f"), *problems)
        solved = solve_rows(*batch, prior.scaled(options.tau), matrices, options.sweeps * dimension, jacobian)
        return list(zip(some, *jax.device_get(solved)))

    while pending := [index for index, forms in enumerate(untried) if forms]:
        batches = threads.imap(solve, (pending[at : at + size] for at in range(0, len(pending), size)))
        for index, transform, gain in itertools.chain(*batches):
            form = untried[index].pop(0)
            # The tolerance is for rounding, where the identity is already the optimum.
            if np.isfinite(transform).all() and -1e-3 < gain < np.inf:
                transforms[index], info.gain[index], info.form[index], untried[index] = transform, gain, form, []
    return transforms, info
