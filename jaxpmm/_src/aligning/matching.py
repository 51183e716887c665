"""Finds which words of a transcript are said, and roughly when, in time that grows with the recording.

It is Viterbi through a chain of the words, with three ways out at each boundary: a pause; a filler, for speech that
the transcript lacks; and a jump to any later word, for words that nobody says. A long recording is searched a window
at a time, and each window starts after the last run of words that the one before was sure of.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numba
import numpy as np
import scipy

FILLER = -1  # As a state of a chain: a word whose sound is not known.
_RANK = 0.2  # The filler scores as well as the phone state at this place among all, from the best.
# Where one state keeps this share of the best states' lead for this long, the sound is music or noise, and not speech.
# The filler then scores as well as that state.
_HELD_SHARE, _HELD_SECONDS = 0.3, 1.5
# In nats, at 100 frames a second: to open the filler; the same where the transcript has a remark; and to jump.
_OPENING, _REMARK, _JUMP = 90.0, 30.0, 60.0
_WINDOW_SECONDS, _REACHES, _SURE = 60, (500, 4000), 4  # Words in a window, at first and when lost; words in a sure run.
_Tokens = tuple[np.ndarray, np.ndarray]  # Totals, and the times at which their paths came in


class Chain(NamedTuple):
    """W words, each a row of HMM states, and the W + 1 boundaries about them.

    Attributes:
      states: [N], the words' states end to end, as columns of the scores.
      first: [W + 1], where each word starts among them.
      remark: [W + 1], whether a remark stands at the boundary.
      optional: [W + 1], an earlier boundary from which the words up to this one may go unsaid at no cost; or -1.
    """

    states: np.ndarray
    first: np.ndarray
    remark: np.ndarray
    optional: np.ndarray

    def part(self, start: int, stop: int) -> "Chain":
        first, bounds = self.first[start : stop + 1], slice(start, stop + 1)
        return Chain(
            self.states[first[0] : first[-1]], first - first[0], self.remark[bounds], self.optional[bounds] - start
        )


class Match(NamedTuple):
    """Where the words are.

    Attributes:
      times: [W, 2], each word's first frame and end frame; -1 if it is not said.
      margins: [W], how far each word's score is above the filler's, for each frame.
      ceilings: [W], the same for the best state of each of its frames.
      untold: [T], whether a frame holds sound that no word accounts for.
      fit: How far the path falls short of the best state, for each frame.
    """

    times: np.ndarray
    margins: np.ndarray
    ceilings: np.ndarray
    untold: np.ndarray
    fit: float

    @property
    def evidence(self) -> float:
        """How much better the said words explain the sound than the filler does, in nats."""
        return float(self.margins @ np.diff(self.times)[:, 0])


@numba.njit(cache=True, nogil=True)
def _fill(
    chain: Chain, scores: np.ndarray, quiet: np.ndarray, weight: float, sources: np.ndarray, *tokens: _Tokens
) -> None:
    """Fills the trellis. The `tokens` are at its boundaries, in the words' states, and in each boundary's filler."""
    (totals, times), (inside, entered), (filling, opened) = tokens
    size, totals[0, 0] = len(chain.first), 0
    for t in range(len(totals)):
        now, leader = totals[t], 0
        for w in range(size):
            if t:
                before, row = totals[t - 1], scores[t - 1]
                now[w], times[t, w], sources[t, w] = before[w] + quiet[t - 1], t - 1, w
                start = before[w] - weight * (_REMARK if chain.remark[w] else _OPENING)
                if start > filling[w]:
                    filling[w], opened[w] = start, t - 1
                if filling[w] > now[w]:
                    now[w], times[t, w], sources[t, w] = filling[w], opened[w], -1
                if w:
                    first, last = chain.first[w - 1], chain.first[w] - 1
                    for n in range(last, first, -1):
                        entered[n] = entered[n - 1] if inside[n - 1] > inside[n] else entered[n]
                        inside[n] = max(inside[n], inside[n - 1]) + row[chain.states[n]]
                    entered[first] = t - 1 if before[w - 1] > inside[first] else entered[first]
                    inside[first] = max(inside[first], before[w - 1]) + row[chain.states[first]]
                    if inside[last] > now[w]:
                        now[w], times[t, w], sources[t, w] = inside[last], entered[last], w - 1
            for source, cost in ((leader, weight * _JUMP), (np.int64(chain.optional[w]), 0.0)):
                if 0 <= source < w and now[source] - cost > now[w]:
                    now[w], times[t, w], sources[t, w] = now[source] - cost, t, source
            leader = w if now[w] > now[leader] else leader


def _trellis(chain: Chain, scores: np.ndarray, quiet: np.ndarray, weight: float) -> tuple[np.ndarray, ...]:
    """For each time and boundary [T + 1, W + 1]: the best total, and the time and the boundary that it came from.

    Scores are relative to the filler's, which is their last column. The filler's source is a boundary of -1.
    """
    shapes = (len(scores) + 1, len(chain.first)), len(chain.states), len(chain.first)
    tokens = [(np.full(shape, -np.inf, np.float32), np.zeros(shape, np.int32)) for shape in shapes]
    _fill(chain, scores, quiet, weight, sources := np.zeros(shapes[0], np.int16), *tokens)
    return *tokens[0], sources


def _relative(
    scores: np.ndarray, groups: np.ndarray, silence: np.ndarray, rate: float
) -> tuple[np.ndarray, np.ndarray]:
    """Scores [T, S] less the filler's, with a last column for the filler itself; and those of a pause [T]."""
    best, quiet = np.maximum.reduceat(scores, groups, 1), scores[:, silence].max(1)
    rank = best.shape[1] - 1 - round(_RANK * best.shape[1])
    filler = np.maximum(np.partition(best, rank, 1)[:, rank], quiet)
    means = scipy.ndimage.uniform_filter1d(best - filler[:, None], round(_HELD_SECONDS * rate), 0)
    room = scipy.ndimage.uniform_filter1d(best.max(1) - filler, round(_HELD_SECONDS * rate))
    held = np.where(means.max(1) > _HELD_SHARE * room, best[np.arange(len(best)), means.argmax(1)], filler)
    filler = np.maximum(filler, held)
    return np.column_stack([scores, filler]) - filler[:, None], quiet - filler


def _search(
    chain: Chain, scores: np.ndarray, quiet: np.ndarray, weight: float, closed: bool
) -> tuple[Match, np.ndarray]:
    """One window's match, with no fit; and the path's total at the end of each word, and last at the end."""
    totals, times, sources = _trellis(chain, scores, quiet, weight)
    size, t = len(chain.first) - 1, len(scores)
    found = Match(np.full((size, 2), -1), np.zeros(size), np.zeros(size), np.zeros(t, bool), 0.0)
    w, reached = size if closed else int(totals[-1].argmax()), np.zeros(size + 1)
    reached[-1] = totals[t, w]
    while t or w:
        start, source = int(times[t, w]), int(sources[t, w])
        if source < 0:
            found.untold[start:t], source = quiet[start:t] < 0, w
        elif source < w and start < t:
            found.times[source], reached[source] = (start, t), totals[t, w]
            found.margins[source] = (totals[t, w] - totals[start, source]) / (t - start)
        t, w = start, source
    return found, reached


def _last_sure(found: Match, before: int) -> int:
    """The last word to end `before` that frame and close a run of words, or else -1. The first continues a run."""
    run, sure = _SURE, -1
    for w, (_, end) in enumerate(found.times.tolist()):
        run = run + 1 if end >= 0 else 0
        sure = w if run >= _SURE and end <= before else sure
    return sure


def match(
    chain: Chain,
    score: Callable[[int, int], np.ndarray],
    length: int,
    roots: np.ndarray,
    silence: np.ndarray,
    rate: float,
) -> Match:
    """Matches a transcript with a recording.

    Args:
      chain: The transcript.
      score: Gives the states' log-likelihoods [T, S] from one frame to another.
      length: The number of frames.
      roots: [S], ascending: the phone state of which each state is a variant.
      silence: [S], whether a state is silence's.
      rate: Frames in a second.
    """
    size, window, groups = len(chain.first) - 1, round(_WINDOW_SECONDS * rate), np.unique(roots, return_index=True)[1]
    whole, shortfall = Match(np.full((size, 2), -1), np.zeros(size), np.zeros(size), np.zeros(length, bool), 0.0), 0.0
    t = w = 0
    while t < length:
        stop = min(t + window, length)
        scores, quiet = _relative(score(t, stop), groups, silence, rate)
        for end in dict.fromkeys(min(w + reach, size) for reach in _REACHES):
            found, reached = _search(chain.part(w, end), scores, quiet, rate / 100, stop == length and end == size)
            if (sure := _last_sure(found, window if stop == length else window * 3 // 4)) >= 0:
                break
        if stop == length:
            words, frames, total = end - w, stop - t, reached[-1]
        else:
            words, frames, total = (sure + 1, found.times[sure, 1], reached[sure]) if sure >= 0 else (0, window // 2, 0)
        whole.times[w : w + words] = np.where(found.times >= 0, found.times + t, -1)[:words]
        whole.margins[w : w + words], whole.untold[t : t + frames] = found.margins[:words], found.untold[:frames]
        best, said = np.append(0, scores[:frames].max(1).cumsum(dtype=float)), found.times[:words].clip(0)
        whole.ceilings[w : w + words] = np.diff(best[said])[:, 0] / np.maximum(np.diff(said)[:, 0], 1)
        shortfall += total - best[-1]
        t, w = t + frames, w + words
    return whole._replace(fit=float(shortfall / max(length, 1)))


class Piece(NamedTuple):
    """A stretch of frames that holds just these `words` of a transcript, by number."""

    start: int
    stop: int
    words: list[int]


def pieces(found: Match, rate: float, least_seconds: float, most_seconds: float = 30.0) -> list[Piece]:
    """Cuts the said words at what is untold, at long pauses and, after `least_seconds`, at short ones."""
    said, untold = np.flatnonzero(found.times[:, 0] >= 0).tolist(), np.flatnonzero(found.untold)
    untold, groups = np.concatenate([[-1], untold, [len(found.untold)]]), [said[:1]] if said else []
    for before, word in itertools.pairwise(said):
        end, start = found.times[before, 1], found.times[word, 0]
        pause, seconds = (start - end) / rate, (end - found.times[groups[-1][0], 0]) / rate
        due = (seconds > least_seconds and pause > 0.15) or (seconds > most_seconds * 2 / 3 and pause > 0.02)
        if due or pause > 2 or seconds > most_seconds or found.untold[end:start].any():
            groups.append([])
        groups[-1].append(word)
    cut = []
    for i, words in enumerate(groups):
        start, stop = found.times[words[0], 0], found.times[words[-1], 1]
        low = (found.times[groups[i - 1][-1], 1] + start) // 2 if i else 0
        high = (found.times[groups[i + 1][0], 0] + stop) // 2 if i + 1 < len(groups) else len(found.untold)
        low = max(low, start - round(rate), untold[np.searchsorted(untold, start) - 1] + 1)
        cut.append(Piece(int(low), int(min(high, stop + round(rate), untold[np.searchsorted(untold, stop)])), words))
    return cut
