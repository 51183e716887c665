"""Statistics of the training set, and the maximum-likelihood update (Sim, 2006, section 4.1)."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.arrays import Array
from jaxpmm._src.caching import cluster
from jaxpmm._src.discriminative.smoothing import needs_pseudo
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import observe, pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.gaussians.stats import Stats
from jaxpmm._src.precision import statistics as smoothing
from jaxpmm._src.precision import update
from jaxpmm._src.precision.statistics import covariances, variance_floor
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.training import sharding
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.occupancies import corpus_sums
from jaxpmm._src.training.rows import rows_of, scored
from jaxpmm._src.training.stores import ChunkStore, Computed
from jaxpmm._src.varying import scaled
from jaxpmm._src.varying.weights import VaryingWeights


def sums(data: Data, model: LinearModel, rows: ChunkStore, what: Partial | None = None) -> tuple[Array, float]:
    """`pairs.accumulate` over all the data."""
    return cluster.total(corpus_sums(data, model, rows, what))


def observer(
    system: System, model: LinearModel, full: bool, pseudo: bool, gradient: bool = False
) -> tuple[Partial, Callable[[np.ndarray], Stats]]:
    """What to sum for a system's statistics, and how to read the sums.

    Under pMPE their moments are the ML estimates or, with `gradient`, they keep the gradient that EBW needs.
    """
    d, gaussians, weights = system.dimension, system.mixtures.gaussians, system.part(VaryingWeights)
    if system.scaled:
        end = -weights.log_ratios.shape[1] if weights else None
        read = scaled.equivalent_stats if gradient else scaled.ml_stats
        return model.expand, lambda sums: read(gaussians, sums[:, :end], full=full)
    if full or system.mixtures.mixed_bases:
        return observe.on_columns(observe.FULL, 0, d), lambda sums: observe.full_stats(sums, d)
    what = observe.on_columns(system.static().linear().expand, 0, d) if weights else model.expand
    pseudo = pseudo or bool(system.acoustics.diagonal_smoothing)
    return observe.with_squares(what, d) if pseudo else what, lambda sums: observe.projected_stats(sums, d, pseudo)


def statistics(system: System, data: Data, full: bool = False, pseudo: bool = False) -> tuple[Stats, float]:
    """The components' statistics, full or projected, and the log-likelihood of a frame. `pseudo` adds squares."""
    model, rows = scored(system, data)
    what, read = observer(system, model, full, pseudo)
    totals, log_likelihood = sums(data, model, rows, what)
    stats = read(totals)
    count = float(stats.count.sum())
    if not data.weights and not count > 0:
        raise InputError("no training utterance could be aligned; are the transcripts those of the audio?")
    return stats, log_likelihood / max(count, 1)


class PairReader:
    """Scores and statistics of a system's rows at some (frame, state) pairs, without scoring any other Gaussian."""

    def __init__(self, system: System):
        self._model = model = system.linear()
        self._score = pairs.pair_scoring(model)
        self._what, self._read = observer(system, model, False, needs_pseudo(system.mixtures.gaussians.family), True)

    def scores(self, rows: np.ndarray, found: Pairs) -> np.ndarray:
        """The log-likelihood of each pair, [P]."""
        return self._score(rows, found)

    def statistics(self, rows: np.ndarray, found: Pairs) -> Stats:
        """The components' projected statistics under the pairs' weights, in the form that EBW needs."""
        return self._read(pairs.accumulate(self._model, rows, found, self._what)[0])


def single_pass_statistics(system: System, data: Data, new: System, full: bool) -> Stats:
    """Statistics of the `new` system's frames, with the component posteriors of `system` (Sim, 2006, section 8.1)."""
    other = data if new.front is system.front else data.under(new.front)
    if [item.length for item in other.items] != [item.length for item in data.items]:
        raise InputError("single-pass retraining needs the same frames: keep the frame length and shift")
    others, rows, model, d = dict(zip(data.chunks, other.chunks)), rows_of(system, data), system.linear(), new.dimension

    def both(chunk: Chunk) -> np.ndarray:
        return np.column_stack([others[chunk].by_piece(lambda x: new.frames(x.statics(), x.lengths)), rows[chunk]])

    model = dataclasses.replace(model, expand=observe.on_columns(model.expand, d, d + rows[data.chunks[0]].shape[1]))
    totals, _ = sums(data, model, Computed(both), observe.on_columns(observe.FULL if full else observe.DIAGONAL, 0, d))
    return (observe.full_stats if full else observe.projected_stats)(totals, d)


def smoothed(system: System, stats: Stats) -> Stats:
    """ML statistics, smoothed as this system's family was trained."""
    mixtures = system.mixtures
    if system.acoustics.smoothing:
        stats = smoothing.smooth_toward_state(
            mixtures.gaussians, stats, mixtures.states, mixtures.num_states, system.acoustics.smoothing
        )
    if system.acoustics.diagonal_smoothing and (stats.is_full or stats.pseudo is not None):
        stats = smoothing.smooth_toward_diagonal(mixtures.gaussians, stats, system.acoustics.diagonal_smoothing)
    return stats


def updated(system: System, stats: Stats, floor: np.ndarray, basis: bool = False) -> tuple[System, update.Info]:
    """The ML update of a system's Gaussians and weights, with the variance floor [d, d]; with `basis`, of that too."""
    mixtures, stats = system.mixtures, smoothed(system, stats)
    gaussians, info = sharding.by_component(update.update, mixtures.gaussians, {"stats": stats}, basis, floor=floor)
    live = np.isfinite(mixtures.log_weights)
    log_weights = update.update_weights(stats.count, mixtures.states, mixtures.num_states, live)
    return system.with_mixtures(gaussians=gaussians, log_weights=log_weights), jax.device_get(info)


@jax.jit
def _log_determinants(gaussians: Gaussians) -> Array:
    return gaussians.map(gaussians.family.log_determinant, gaussians.coefficients)


def moved(system: System, start: Mixtures, end: Mixtures) -> System:
    """Moves the mixtures as `start` moved to `end`. A precision that would not stay valid is left as it is."""
    new, old, later = system.mixtures.gaussians, start.gaussians, end.gaussians
    # Asking that twice the move be valid keeps each precision well away from singular.
    twice = dataclasses.replace(new, coefficients=new.coefficients + 2 * (later.coefficients - old.coefficients))
    valid = np.isfinite(_log_determinants(twice))
    coefficients = new.coefficients + valid[:, None] * (later.coefficients - old.coefficients)
    gaussians = dataclasses.replace(new, means=new.means + later.means - old.means, coefficients=coefficients)
    live = np.isfinite(start.log_weights)
    weights = np.exp(system.mixtures.log_weights + end.log_weights - np.where(live, start.log_weights, 0))
    return system.with_mixtures(
        gaussians=gaussians, log_weights=update.update_weights(weights, start.states, start.num_states, live)
    )


def with_transitions(system: System, data: Data) -> System:
    frames, visits = data.visits
    return system.replace(loops=np.clip(1 - (visits + 1) / (frames + 3), 0.05, 0.98))


def component_occupancy(system: System, data: Data) -> np.ndarray:
    """Each component's share of its state's frames, by its weight, [M]."""
    return np.exp(system.mixtures.log_weights) * data.visits[0][system.mixtures.states]


def model_floor(system: System, data: Data, fraction: float) -> np.ndarray:
    """The variance floor, from the model's own covariances."""
    occupancy, own = component_occupancy(system, data), covariances(system.mixtures.gaussians)
    return fraction * np.tensordot(occupancy / occupancy.sum(), own, 1).astype(np.float32)


def describe(info: update.Info) -> str:
    return f"gain {info.gain / max(info.count, 1):.4f} a frame, {info.floored} floored, {info.skipped} too thin"


class Iteration(NamedTuple):
    """What an ML iteration saw: the `log_likelihood` of a frame, a `detail` for the log, and the `counts` [M]."""

    log_likelihood: float
    detail: str
    counts: np.ndarray


def iterate(
    system: System, data: Data, floor: float = 0.1, full: bool = False, basis: bool = False
) -> tuple[System, Iteration]:
    """One ML iteration at the data's occupancies. `floor` is a fraction of the mean covariance."""
    stats, log_likelihood = statistics(system, data, full or basis)
    system, info = updated(system, stats, variance_floor(stats, system.mixtures.gaussians, floor), basis)
    detail = f"{system.num_gaussians} Gaussians, {describe(info)}"
    return with_transitions(system, data), Iteration(log_likelihood, detail, np.asarray(stats.count))
