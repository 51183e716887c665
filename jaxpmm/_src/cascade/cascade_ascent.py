"""Raising a cascade's criterion with optax, on random, disturbed windows of aligned speech."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.arrays import Array
from jaxpmm._src.cascade.cascade import STRIDE, Cascade
from jaxpmm._src.cascade.cascade_criterion import Batch, on_all_devices
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.gaussians.blocks import Pairs

ROUND = 32  # The updates whose windows are read together.
_WARM_UP = 0.05
_MASK_EVERY = 96  # Frames.
_KINDS = dict.fromkeys(("entry", "gates", "values", "shifts"), "matrix")
_KINDS |= dict.fromkeys(("exit", "means", "log_precisions"), "state")
RIVALS = 2
_LEAST_RIVAL = 0.1  # A posterior.


@dataclasses.dataclass(frozen=True)
class Ascent:
    """How a cascade's criterion is raised.

    Attributes:
      epochs: Passes over the speech, each of which scores a third of the frames.
      batch: The windows in an update.
      learning_rate: At its peak. It then falls evenly to zero.
      weight_decay: For each unit of the learning rate.
      acoustic_scale: Multiplies the log densities in the criterion.
      tolerance: A frame may have any state that is aligned within this many frames of it.
      distortion: The size of a random affine transform of each window, as if its speaker were poorly adapted to.
      tempo: Each window is read faster or slower, by a factor whose logarithm is at most this.
      mixing: The largest share of another window that is blended into each, with its states.
      mask: The longest run of frames that is blanked, about once a second.
      dropout: Random gains within this of 1 multiply each dimension of a window's shifts.
      seed: Of the windows, of what disturbs them, and of a new cascade's start.
      window: The frames that a window scores, of three times as many.
    """

    epochs: float = 2.0
    batch: int = 64
    learning_rate: float = 0.001
    weight_decay: float = 0.05
    acoustic_scale: float = 0.4
    tolerance: int = 2
    distortion: float = 0.1
    tempo: float = 0.2
    mixing: float = 0.0
    mask: int = 12
    dropout: float = 0.3
    seed: int = 0
    window: int = dataclasses.field(default=32, kw_only=True)

    def __post_init__(self) -> None:
        require_positive(self, "batch", "window", "learning_rate", "acoustic_scale")
        ranges = dict.fromkeys(("tempo", "mixing", "dropout"), 1) | {"tolerance": 10, "mask": _MASK_EVERY}
        for name, most in (ranges | {"epochs": np.inf}).items():
            if not 0 <= getattr(self, name) <= most:
                raise InputError(f"{name} must be from 0 to {most}, not {getattr(self, name)}")


class Speech(NamedTuple):
    """Parts of these `sizes`. `read` gives one's frames [T, d or more] and states [T, 1 + rivals].

    A frame's first state is its likeliest, or -1 if unknown. Its rivals are as good for the criterion.
    """

    sizes: Sequence[int]
    read: Callable[[int], tuple[np.ndarray, np.ndarray]]

    def beside(self, other: "Speech") -> "Speech":
        count = len(self.sizes)
        return Speech([*self.sizes, *other.sizes], lambda i: self.read(i) if i < count else other.read(i - count))


def windows(speech: Speech, count: int, options: Ascent, rng: np.random.Generator) -> list[np.ndarray]:
    """Frames [count, STRIDE T, ...] from random places, and the states [count, T, K] that may score each third."""
    parts, steps, near = [], np.arange(STRIDE * options.window), np.arange(-options.tolerance, options.tolerance + 1)
    for i, number in enumerate(rng.multinomial(count, np.divide(speech.sizes, sum(speech.sizes)))):
        (frames, states), tempos = speech.read(i), np.exp(options.tempo * rng.uniform(-1, 1, (number, 1)))
        times = rng.integers(len(frames), size=(number, 1)) + np.rint(steps * tempos).astype(int)
        scored = times[:, STRIDE // 2 :: STRIDE]
        allowed = states[(scored[..., None] + near) % len(frames), 0], states[scored % len(frames), 1:]
        parts.append((frames[times % len(frames)], np.concatenate(allowed, 2)))
    order = rng.permutation(count)
    return [np.concatenate(column)[order] for column in zip(*parts)]


def disturbed(
    scorer: CascadeScorer, frames: np.ndarray, states: np.ndarray, options: Ascent, rng: np.random.Generator
) -> Batch:
    """The batch of some `windows`. Those with an unknown state get no weight."""
    count, length, d, cascade = len(frames), frames.shape[1], len(scorer.centre) - scorer.encoded, scorer.cascade
    assert scorer.bigram is not None
    frames, lags = (scorer.inputs(frames) - scorer.centre) / scorer.spread, range(2 if options.mixing else 1)
    share = options.mixing * rng.random(count, np.float32)
    frames += share[:, None, None] * (np.roll(frames, 1, 0) - frames)
    bias, matrix = (rng.standard_normal((count, *shape), np.float32) for shape in ((1, frames.shape[2]), (d, d)))
    frames[..., :d] += frames[..., :d] @ matrix * (options.distortion / d**0.5)
    frames += options.distortion * bias
    for _ in range(0, length, _MASK_EVERY):
        since = np.arange(length) - rng.integers(length, size=(count, 1))
        frames[(since >= 0) & (since < rng.integers(options.mask + 1, size=(count, 1)))] = 0
    gains = 1 + options.dropout * (2 * rng.random((len(cascade.layers), count, 1, len(cascade.exit)), np.float32) - 1)

    known = np.all([np.roll((states >= 0).all((1, 2)), lag) for lag in lags], 0)
    shares = np.array([1 - share, share][: len(lags)]) * known / max(int(known.sum()) * states.shape[1], 1)
    states = states.clip(0).swapaxes(0, 1)
    states, chances = (np.array([np.roll(x, lag, 1) for lag in lags]) for x in (states, scorer.bigram.among(states)))
    return Batch(frames, gains, states, chances, shares)


def _optimiser(rate: Array, decay: float, adapting: bool) -> Any:
    """Muon for the matrices between layers, and Adam for the rest. A speaker moves only the layers, by Adam."""
    import optax  # It would slow the start of every decode.

    def kinds(cascade: Cascade) -> Cascade:
        return jax.tree.map_with_path(lambda path, _: _KINDS.get(path[-1].name, "other"), cascade)

    adam = optax.adamw(rate, b2=0.98, weight_decay=decay)
    muon = optax.contrib.muon(rate, ns_steps=4, beta=0.9, weight_decay=decay, consistent_rms=0.2)
    matrix, state = (adam, optax.set_to_zero()) if adapting else (muon, adam)
    return optax.partition({"matrix": matrix, "state": state, "other": adam}, kinds)


@functools.partial(jax.jit, static_argnames="adapting")
def _begin(cascade: Cascade, adapting: bool) -> Any:
    return _optimiser(0.0, 0.0, adapting).init(cascade)


@functools.partial(backend.well_compiled, static_argnames=("decay", "adapting"))
def _step(
    cascade: Cascade, state: Any, slope: Cascade, rate: Array, decay: float, adapting: bool
) -> tuple[Cascade, Any]:
    steps, state = _optimiser(rate, decay, adapting).update(jax.tree.map(operator.neg, slope), state, cascade)
    return jax.tree.map(operator.add, cascade, steps), state


class Climber:
    """Takes a scorer's cascade up its criterion, a round of updates at a time.

    Args:
      scorer: With the bigram to train against.
      options: How.
      total: The frames of all the speech, which set the number of updates.
      adapting: Whether that is one speaker's.
    """

    def __init__(self, scorer: CascadeScorer, options: Ascent, total: int, adapting: bool = False):
        count = max(1, round(options.epochs * total / (STRIDE * options.window * options.batch)))
        rates = np.interp((np.arange(count) + 0.5) / count, (0, _WARM_UP, 1), (0, options.learning_rate, 0))
        self.rounds = np.split(rates.astype(np.float32), range(ROUND, count, ROUND))
        self.cascade, self._state = scorer.cascade, _begin(scorer.cascade, adapting)
        self._scorer, self._options, self._adapting = scorer, options, adapting

    def climb(self, rates: np.ndarray, speech: Speech, batch: int, rng: np.random.Generator) -> float:
        """Makes the updates of one of its `rounds`, each on `batch` windows, and returns their mean criterion."""
        options, bigram, values = self._options, self._scorer.bigram, []
        assert bigram is not None
        columns = (np.split(x, len(rates)) for x in windows(speech, len(rates) * batch, options, rng))
        for rate, frames, states in zip(rates, *columns):
            own = disturbed(self._scorer, frames, states, options, rng)
            value, slope = on_all_devices(self.cascade, bigram, options.acoustic_scale, own)
            self.cascade, self._state = _step(
                self.cascade, self._state, slope, rate, options.weight_decay, self._adapting
            )
            values.append(value)
        self.cascade = jax.device_get(self.cascade)
        return float(np.mean(jax.device_get(values)))


def likeliest(pairs: Pairs, length: int) -> np.ndarray:
    """The states [length, 1 + rivals] with most weight at each frame. The first stands in for rivals that it lacks."""
    order = np.lexsort((-pairs.weights, pairs.frames))
    frames, states, weights = (x[order] for x in pairs)
    ranks, found = np.arange(len(frames)) - np.searchsorted(frames, frames), np.full((length, 1 + RIVALS), -1)
    found[frames[ranks == 0]] = states[ranks == 0, None]
    kept = (ranks <= RIVALS) & (weights > _LEAST_RIVAL)
    found[frames[kept], ranks[kept]] = states[kept]
    return found


def adapted(scorer: CascadeScorer, frames: np.ndarray, pairs: Pairs, options: Ascent) -> Cascade:
    """The cascade, trained further on one speaker's rows, and the occupancies that a pass found for them.

    Where that pass was unsure, its rivals are allowed too, so that the cascade learns fewer of its own errors.
    """
    states = likeliest(pairs, len(frames))
    climber, rng = Climber(scorer, options, len(frames), adapting=True), np.random.default_rng(options.seed)
    for rates in climber.rounds:
        climber.climb(rates, Speech([len(frames)], lambda _: (frames, states)), options.batch, rng)
    return climber.cascade
