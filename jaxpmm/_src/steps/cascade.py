"""Training a cascade of fMPE layers and its states' Gaussians together, by gradient, on lattice-free MMI.

The denominator is a unigram of the states. So the criterion is a sum over frames, known as frame discrimination, and a
batch is any set of windows.
"""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxpmm._src import progress
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import cluster
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of, stored
from jaxpmm._src.training.shelves import Shelf
from jaxpmm._src.varying import cascade as model
from jaxpmm._src.varying.cascade import STRIDE, Cascade, Layer, Stream

_WINDOW = 32  # The frames that a window scores, of STRIDE times as many.
_ROUND = 32  # The updates in one compiled call. Processes average their models after each.
_WARM_UP = 0.03
_REPORTS = 10

_Carry = tuple[Cascade, optax.OptState]


@dataclasses.dataclass(frozen=True)
class CascadeOptions:
    """A cascade of fMPE layers with Gaussians of its own, whose scores are interpolated with the parent's.

    Attributes:
      layers: Each sees three frames further to either side.
      width: Of the vector that they shift.
      mixtures: In a layer.
      centroids: In a mixture.
      subspace: The dimensions of a mixture.
      dimension: Of the states' Gaussians.
      epochs: Passes over the speech, each of which scores a third of the frames.
      batch: The windows in an update.
      learning_rate: At its peak. It then falls evenly to zero.
      weight_decay: For each unit of the learning rate.
      distortion: The size of a random affine transform of each window, as if its speaker were poorly adapted to.
      tempo: Each window is read faster or slower, by a factor whose logarithm is at most this.
      mixing: The largest share of another window that is blended into each, with its states.
      mask: The longest run of frames that is blanked in each window.
      dropout: Random gains within this of 1 multiply each dimension of a window's shifts.
      weight: Its share of the acoustic score. The rest is the parent's.
      scale: Multiplies its log densities.
      seed: Of its start, its windows and what disturbs them.
    """

    layers: int = 5
    width: int = 128
    mixtures: int = 16
    centroids: int = 8
    subspace: int = 4
    dimension: int = 48
    epochs: float = 15.0
    batch: int = 64
    learning_rate: float = 0.008
    weight_decay: float = 0.05
    distortion: float = 0.1
    tempo: float = 0.2
    mixing: float = 0.3
    mask: int = 12
    dropout: float = 0.3
    weight: float = 0.6
    scale: float = 1.9
    seed: int = 0

    def __post_init__(self) -> None:
        sizes = "layers", "width", "mixtures", "centroids", "subspace", "dimension"
        require_positive(self, *sizes, "epochs", "batch", "learning_rate", "scale")
        if not 0 < self.weight <= 1:
            raise InputError(f"the weight must be above 0 and at most 1, not {self.weight}")
        for name in ("tempo", "mixing", "dropout"):
            if not 0 <= getattr(self, name) <= 1:
                raise InputError(f"{name} must be from 0 to 1, not {getattr(self, name)}")


def _start(d: int, num_states: int, options: CascadeOptions) -> Cascade:
    rng, width, count = np.random.default_rng(options.seed), options.width, options.mixtures
    points, shifts = options.subspace * count, options.centroids * (1 + options.subspace) * count

    def normal(size: float, *shape: int) -> np.ndarray:
        return (size * rng.standard_normal(shape)).astype(np.float32)

    def matrix(gain: float, rows: int, columns: int) -> np.ndarray:
        return normal(gain / rows**0.5, rows, columns)

    def layer() -> Layer:
        centroids = normal(1, options.centroids, options.subspace, count), normal(0, options.centroids, count)
        return Layer(matrix(1, 3 * width, points), *centroids, matrix(0.3, shifts, width))

    entry, layers = matrix(1, STRIDE * d, width), tuple(layer() for _ in range(options.layers))
    states = (normal(size, num_states, options.dimension) for size in (0.05, 0))
    return Cascade(entry, layers, matrix(0.5, width, options.dimension), *states)


def criterion(
    cascade: Cascade, log_priors: Array, frames: Array, states: Array, shares: Array, gains: Array | None = None
) -> Array:
    """The mean log posterior of the states at frames [B, STRIDE T, d].

    Each window has K sequences of `states` [K, B, T], weighted by `shares` [K, B, 1]. A frame with a -1 is left out.
    """
    phi, theta = model.features(cascade, frames, gains), model.parameters(cascade).at[:, -1].add(log_priors)
    totals = jax.nn.logsumexp(einsum("nf,sf->ns", phi.reshape(-1, phi.shape[-1]), theta), 1).reshape(phi.shape[:2])
    posteriors = sum(share * (phi * theta[own]).sum(-1) for own, share in zip(states, shares)) - totals
    known = (states >= 0).all(0)
    return jnp.where(known, posteriors, 0).sum() / jnp.maximum(known.sum(), 1)


def disturbed(key: Array, frames: Array, states: Array, options: CascadeOptions) -> tuple[Array, ...]:
    """The last four arguments of `criterion`, from standardised windows and their `states` [B, T]."""
    (count, length, d), keys = frames.shape, jax.random.split(key, 6)
    share = options.mixing * jax.random.uniform(keys[0], (count, 1))
    frames += share[..., None] * (jnp.roll(frames, 1, 0) - frames)
    bias, matrix = jax.random.normal(keys[1], (count, 1, d)), jax.random.normal(keys[2], (count, d, d)) / d**0.5
    frames += options.distortion * (einsum("btd,bde->bte", frames, matrix) + bias)
    since = jnp.arange(length)[:, None] - jax.random.randint(keys[3], (count, 1, 1), 0, length)
    frames *= (since < 0) | (since >= jax.random.randint(keys[4], (count, 1, 1), 0, options.mask + 1))
    gains = 1 + options.dropout * jax.random.uniform(keys[5], (options.layers, count, 1, options.width), minval=-1)
    return frames, jnp.stack([states, jnp.roll(states, 1, 0)]), jnp.stack([1 - share, share]), gains


def _optimiser(options: CascadeOptions, rate: Array) -> optax.GradientTransformation:
    """Muon for the matrices between layers, and Adam for the Gaussians."""

    def kinds(cascade: Cascade) -> Cascade:
        layers = (Layer("matrix", "other", "other", "matrix"),) * len(cascade.layers)
        return Cascade("matrix", layers, "other", "other", "other")

    muon = optax.contrib.muon(rate, beta=0.9, weight_decay=options.weight_decay, consistent_rms=0.2)
    adam = optax.adamw(rate, b2=0.98, weight_decay=options.weight_decay)
    return optax.partition({"matrix": muon, "other": adam}, kinds)


@functools.partial(jax.jit, static_argnames="options")
def _round(
    cascade: Cascade, state: optax.OptState, log_priors: Array, batches: tuple[Array, ...], options: CascadeOptions
) -> tuple[_Carry, Array]:
    def update(carry: _Carry, batch: tuple[Array, ...]) -> tuple[_Carry, Array]:
        (cascade, state), (key, frames, states, rate) = carry, batch
        arguments = disturbed(key, frames, states, options)
        value, slope = jax.value_and_grad(lambda own: -criterion(own, log_priors, *arguments))(cascade)
        steps, state = _optimiser(options, rate).update(slope, state, cascade)
        return (optax.apply_updates(cascade, steps), state), -value

    return jax.lax.scan(update, (cascade, state), batches)


def _windows(
    data: Data, rows: Shelf, states: Shelf, count: int, tempo: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Rows [count, STRIDE T, ...] from random places, and the states [count, T] of the middle one of each three."""
    sizes, parts = np.array([chunk.lengths.sum() for chunk in data.chunks]), []
    for chunk, size, number in zip(data.chunks, sizes, rng.multinomial(count, sizes / sizes.sum())):
        steps = np.rint(np.arange(STRIDE * _WINDOW) * np.exp(rng.uniform(-tempo, tempo, (number, 1)))).astype(int)
        times = (rng.integers(size, size=(number, 1)) + steps) % size
        parts.append((rows[chunk][times], states[chunk][times[:, STRIDE // 2 :: STRIDE]]))
    order = rng.permutation(count)
    return [np.concatenate(column)[order] for column in zip(*parts)]


def cascade(system: System, data: Data, options: CascadeOptions) -> tuple[System, Report]:
    if system.splines:
        raise InputError("a cascade cannot be added to splines")
    rows, states, d = rows_of(system, data), stored(data, lambda c: data.alignments[c].states()), system.dimension
    moments = data.sum(lambda c: np.array([(rows[c][:, :d] ** k).sum(0, float) for k in (1, 2)])) / data.num_frames
    centre, spread = moments[0].astype(np.float32), np.sqrt(moments[1] - moments[0] ** 2 + 1e-6).astype(np.float32)
    log_priors = np.log((data.visits[0] + 1) / (data.visits[0] + 1).sum()).astype(np.float32)

    rounds = max(1, round(options.epochs * data.num_frames / (STRIDE * _WINDOW * options.batch * _ROUND)))
    done = (np.arange(rounds * _ROUND) + 0.5) / (rounds * _ROUND)
    rates = np.interp(done, (0, _WARM_UP, 1), (0, options.learning_rate, 0)).astype(np.float32).reshape(rounds, -1)
    shape, rng = (_ROUND, -(-options.batch // cluster.size())), np.random.default_rng([options.seed, cluster.rank()])
    current, report, values = _start(d, system.tree.num_states, options), Report(), []
    state = _optimiser(options, 0.0).init(current)
    for i in progress.bar(range(rounds), "cascade"):
        windows = _windows(data, rows, states, math.prod(shape), options.tempo, rng)
        frames, targets = (x.reshape(*shape, *x.shape[1:]) for x in windows)
        keys = jax.random.split(jax.random.key(rng.integers(2**31)), _ROUND)
        batches = keys, (frames[..., :d] - centre) / spread, targets, rates[i]
        (current, state), own = jax.device_get(_round(current, state, log_priors, batches, options))
        current, value = jax.tree.map(lambda x: x / cluster.size(), cluster.total((current, own.mean())))
        values.append(value)
        if (i + 1) * _REPORTS // rounds > i * _REPORTS // rounds:
            report, values = report.add("criterion", np.mean(values)), []
    return system.replace(stream=Stream(current, centre, spread, options.weight, options.scale)), report
