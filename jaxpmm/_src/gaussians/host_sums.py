"""`pairs.accumulate` and `pairs.average` on the host, for features that are a row's columns and their products.

A state's components lie along the lanes of a vector, and its frames go by four at a time. So almost nothing is padding.
"""

import itertools
from typing import NamedTuple

import numba
import numpy as np

from jaxpmm._src import threads, vectors
from jaxpmm._src.arrays import Array
from jaxpmm._src.gaussians import blocks
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.observe import Form
from jaxpmm._src.vectors import LANES, read_only

_BLOCK = 4
_RUN = 256  # The blocks that are summed in float32.
_JOB = 4096  # About this many go to a thread.

_compiled = numba.njit(cache=True, nogil=True, _nrt=False)


class _Work(NamedTuple):
    """For a state of G vectors of components, with F features scored and V observed."""

    columns: np.ndarray  # [G, F, LANES], its parameters.
    sums: np.ndarray  # [G, V, LANES].
    scored: np.ndarray  # [_BLOCK, F + LANES].
    observed: np.ndarray  # [_BLOCK, V + LANES].
    shares: np.ndarray  # [G, _BLOCK, LANES]: scores, and then occupancies.
    twice: np.ndarray  # A row after a 1, twice over.
    fit: np.ndarray  # [LANES], each the weighted log-likelihood.


@_compiled
def expand_row(form: Form, row: np.ndarray, out: np.ndarray, twice: np.ndarray) -> None:
    own, size = row[form.start : form.start + form.linear], form.linear + 1
    if form.packed:
        twice[0] = twice[size] = 1
        for i in range(len(own)):
            twice[1 + i] = twice[size + 1 + i] = own[i]
        for shift in range(size // 2 + 1):
            for i in range(0, size, LANES):
                product = vectors.multiply(vectors.load(twice, i), vectors.load(twice, shift + i))
                vectors.store(out, shift * size + i, product)
        return
    out[0], linear, squares = 1, out[1:size], out[size : size + form.squares]
    for i in range(len(own)):
        linear[i] = own[i]
    for i in range(len(squares)):
        squares[i] = own[i] * own[i]


@_compiled
def _score(columns: np.ndarray, features: np.ndarray, scores: np.ndarray) -> None:
    sum0 = sum1 = sum2 = sum3 = vectors.zeros()
    width = features.shape[1]
    for f in range(len(columns)):
        theta = vectors.load(columns, f * LANES)
        sum0 = vectors.multiply_add(features, f, theta, sum0)
        sum1 = vectors.multiply_add(features, width + f, theta, sum1)
        sum2 = vectors.multiply_add(features, 2 * width + f, theta, sum2)
        sum3 = vectors.multiply_add(features, 3 * width + f, theta, sum3)
    vectors.store(scores, 0, sum0)
    vectors.store(scores, LANES, sum1)
    vectors.store(scores, 2 * LANES, sum2)
    vectors.store(scores, 3 * LANES, sum3)


@_compiled
def _share(shares: np.ndarray, place: int, weights: np.ndarray, pair: int, fit: np.ndarray) -> None:
    """Turns the scores of one frame of the block into occupancies."""
    places = range(place * LANES, shares.size, _BLOCK * LANES)
    peak, total = vectors.load(shares, place * LANES), vectors.zeros()
    for at in places:
        peak = vectors.maximum(peak, vectors.load(shares, at))
    peak = vectors.largest(peak)
    for at in places:
        density = vectors.add_exp(vectors.zeros(), vectors.load(shares, at), peak)
        vectors.store(shares, at, density)
        total = vectors.add(total, density)
    total = vectors.summed(total)
    for at in places:
        share = vectors.divide(vectors.load(shares, at), total)
        vectors.store(shares, at, vectors.multiply_add(weights, pair, share, vectors.zeros()))
    vectors.store(fit, 0, vectors.multiply_add(weights, pair, vectors.add_log(peak, total), vectors.load(fit, 0)))


@_compiled
def _add(shares: np.ndarray, features: np.ndarray, sums: np.ndarray) -> None:
    share0, share1 = vectors.load(shares, 0), vectors.load(shares, LANES)
    share2, share3, width = vectors.load(shares, 2 * LANES), vectors.load(shares, 3 * LANES), features.shape[1]
    for f in range(len(sums)):
        total = vectors.multiply_add(features, f, share0, vectors.zeros())
        total = vectors.multiply_add(features, width + f, share1, total)
        total = vectors.multiply_add(features, 2 * width + f, share2, total)
        total = vectors.multiply_add(features, 3 * width + f, share3, total)
        vectors.store(sums, f * LANES, vectors.add(total, vectors.load(sums, f * LANES)))


@_compiled
def _lay_out(theta: np.ndarray, members: np.ndarray, columns: np.ndarray) -> int:
    """Puts a state's parameters in `columns`, and returns how many of its `members` are not padding."""
    size = len(members)
    while size and members[size - 1] < 0:
        size -= 1
    for k in range(size + -size % LANES):
        column = columns[k // LANES, :, k % LANES]
        column[0] = -1e30  # The first feature is 1, so this silences a spare lane.
        for f in range(len(column) if k < size else 0):
            column[f] = theta[members[k], f]
    return size


@_compiled
def _prefetch(rows: np.ndarray, pairs: Pairs, block: np.ndarray) -> None:
    """A state's frames lie far apart."""
    for pair in block:
        for at in range(0, rows.shape[1] + LANES - 1, LANES):
            vectors.prefetch(rows, pairs.frames[max(pair, block[0])] * rows.shape[1] + at)


@_compiled
def _occupy(form: Form, frames: np.ndarray, pairs: Pairs, block: np.ndarray, count: int, work: _Work) -> None:
    """Leaves a block's occupancies in the first `count` vectors of `work.shares`."""
    shares = work.shares[:count]
    for j in range(_BLOCK):
        expand_row(form, frames[pairs.frames[max(block[j], block[0])]], work.scored[j], work.twice)
    for g in range(count):
        _score(work.columns[g], work.scored, shares[g])
    for j in range(_BLOCK):
        if block[j] >= 0:
            _share(shares, j, pairs.weights, block[j], work.fit)
        else:
            for g in range(count):
                vectors.store(shares[g], j * LANES, vectors.zeros())


@_compiled
def _sum_state(
    members: np.ndarray,
    forms: tuple[Form, Form],
    frames: np.ndarray,
    pairs: Pairs,
    index: np.ndarray,
    work: _Work,
    out: np.ndarray,
) -> float:
    """Adds the blocks `index` of one state's pairs to `out`, and returns their log-likelihood."""
    count, sums, apart = (len(members) + LANES - 1) // LANES, work.sums, forms[0] != forms[1]
    for at in range(0, count * sums[0].size, LANES):
        vectors.store(sums, at, vectors.zeros())
    vectors.store(work.fit, 0, vectors.zeros())
    for b, block in enumerate(index):
        _prefetch(frames, pairs, index[min(b + 1, len(index) - 1)])
        _occupy(forms[0], frames, pairs, block, count, work)
        for j in range(_BLOCK * apart):
            expand_row(forms[1], frames[pairs.frames[max(block[j], block[0])]], work.observed[j], work.twice)
        for g in range(count):
            _add(work.shares[g], work.observed if apart else work.scored, sums[g])
    for k in range(len(members)):
        total, own = out[members[k]], sums[k // LANES, :, k % LANES]
        for f in range(len(total)):
            total[f] += own[f]
    return work.fit[0]


@_compiled
def _sum_blocks(
    theta: np.ndarray,
    table: np.ndarray,
    forms: tuple[Form, Form],
    frames: np.ndarray,
    pairs: Pairs,
    index: np.ndarray,
    owners: np.ndarray,
    work: _Work,
    out: np.ndarray,
) -> float:
    fit, start = 0.0, 0
    for end in range(1, len(owners) + 1):
        if end == len(owners) or owners[end] != owners[start] or end - start == _RUN:
            members = table[owners[start]]
            members = members[: _lay_out(theta, members, work.columns)]
            fit += _sum_state(members, forms, frames, pairs, index[start:end], work, out)
            start = end
    return fit


@_compiled
def _average_blocks(
    theta: np.ndarray,
    table: np.ndarray,
    form: Form,
    frames: np.ndarray,
    pairs: Pairs,
    index: np.ndarray,
    owners: np.ndarray,
    work: _Work,
    values: np.ndarray,
    wide: np.ndarray,
    out: np.ndarray,
) -> None:
    """`wide` has room for one state's values, in rows of whole vectors like those of `out`."""
    members, shares, width = table[0], work.shares, wide.shape[1]
    for b, block in enumerate(index):
        if b == 0 or owners[b] != owners[b - 1]:
            members = table[owners[b]]
            members = members[: _lay_out(theta, members, work.columns)]
            for k in range(len(members)):
                row, copy = values[members[k]], wide[k]
                for v in range(len(row)):
                    copy[v] = row[v]
        _prefetch(frames, pairs, index[min(b + 1, len(index) - 1)])
        _prefetch(out, pairs, block)
        _occupy(form, frames, pairs, block, (len(members) + LANES - 1) // LANES, work)
        for v in range(0, width, LANES):
            sum0 = sum1 = sum2 = sum3 = vectors.zeros()
            for k in range(len(members)):
                value, at = vectors.load(wide, k * width + v), k // LANES * _BLOCK * LANES + k % LANES
                sum0 = vectors.multiply_add(shares, at, value, sum0)
                sum1 = vectors.multiply_add(shares, at + LANES, value, sum1)
                sum2 = vectors.multiply_add(shares, at + 2 * LANES, value, sum2)
                sum3 = vectors.multiply_add(shares, at + 3 * LANES, value, sum3)
            for j, own in enumerate((sum0, sum1, sum2, sum3)):
                at = pairs.frames[max(block[j], block[0])] * width + v
                vectors.store(out, at, vectors.add(own, vectors.load(out, at)))


def _in_blocks(pairs: Pairs, num_states: int) -> tuple[Pairs, np.ndarray, np.ndarray]:
    pairs = Pairs(*(np.ascontiguousarray(x, kind) for x, kind in zip(pairs, (np.int32, np.int32, np.float32))))
    index, owners = blocks.sort_into_blocks(pairs.states, num_states, _BLOCK)
    return pairs, index, owners


def _new_work(table: np.ndarray, frames: np.ndarray, scored: int, observed: int) -> _Work:
    count = -(-table.shape[1] // LANES)
    shapes = (
        *((count, size, LANES) for size in (scored, observed)),
        *((_BLOCK, size + LANES) for size in (scored, observed)),
        (count, _BLOCK, LANES),
        2 * (frames.shape[1] + LANES),
        LANES,
    )
    return _Work(*(vectors.aligned_zeros(shape) for shape in shapes))


def accumulate(
    model: LinearModel, forms: tuple[Form, Form], frames: np.ndarray, pairs: Pairs, out: np.ndarray
) -> float:
    """Adds to `out` the sums of the second form, under posteriors from the first. Returns the log-likelihood."""
    theta, table, frames = read_only(model.parameters), model.members(), read_only(frames)
    pairs, index, owners = _in_blocks(pairs, model.num_states)

    def one(span: tuple[int, int]) -> float:
        own, work = slice(*span), _new_work(table, frames, theta.shape[1], out.shape[1])
        return _sum_blocks(theta, table, forms, frames, pairs, index[own], owners[own], work, out)

    # A state's blocks stay in one job, so that no two threads write the same sums.
    edges = np.unique([*np.searchsorted(owners, owners[::_JOB]), len(owners)])
    return sum(threads.imap(one, itertools.pairwise(edges)), 0.0)


def average(model: LinearModel, form: Form, frames: np.ndarray, pairs: Pairs, values: Array) -> np.ndarray:
    """It takes one thread, since any state may add to any frame."""
    theta, table, frames = read_only(model.parameters), model.members(), read_only(frames)
    width, work = values.shape[1] + -values.shape[1] % LANES, _new_work(table, frames, theta.shape[1], 0)
    wide, out = (vectors.aligned_zeros((rows, width)) for rows in (table.shape[1], len(frames)))
    _average_blocks(
        theta, table, form, frames, *_in_blocks(pairs, model.num_states), work, read_only(values), wide, out
    )
    return out[:, : values.shape[1]]
