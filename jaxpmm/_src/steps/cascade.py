"""Training a hybrid's network and its states' Gaussians together, by gradient, on lattice-free MMI.

The first step's denominator is a unigram of the states, so that it judges frames. The second's is a bigram.
"""

import dataclasses

import jax
import numpy as np
import scipy

from jaxpmm._src import progress
from jaxpmm._src.caching import cluster
from jaxpmm._src.cascade.cascade import STRIDE, Cascade, Layer
from jaxpmm._src.cascade.cascade_ascent import RIVALS, Ascent, Climber, Speech
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.discriminative.lattice_free import Bigram
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.chunks import Chunk
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of, stored

_REPORTS = 10
_REACH = 2


@dataclasses.dataclass(frozen=True)
class LatticeFreeOptions(Ascent):
    """Trains the parent's cascade further, on MMI of sequences against a bigram of the states.

    Attributes:
      weight: The cascade's share of the acoustic score. The rest is the mixtures'.
      scale: Multiplies its log densities in the search.
    """

    batch: int = 32
    window: int = dataclasses.field(default=64, kw_only=True)
    weight: float = 0.7
    scale: float = 1.9

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "epochs", "scale")
        if not 0 < self.weight <= 1:
            raise InputError(f"the weight must be above 0 and at most 1, not {self.weight}")


@dataclasses.dataclass(frozen=True)
class CascadeOptions(LatticeFreeOptions):
    """Makes a hybrid: a residual network with Gaussians of its own, whose scores are interpolated with the parent's.

    It reads the parent's frames and, if the front end has an encoder, that one's vectors too.

    Attributes:
      layers: Each sees six frames further to either side.
      width: Of the vector that they shift.
      units: In a layer.
      dimension: Of the states' Gaussians.
    """

    epochs: float = 15.0
    learning_rate: float = 0.02
    acoustic_scale: float = 1.0
    tolerance: int = 0
    mixing: float = 0.3
    weight: float = 0.6
    layers: int = 8
    width: int = 128
    units: int = 176
    dimension: int = 32

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "layers", "width", "units", "dimension")


def _start(d: int, num_states: int, options: CascadeOptions) -> Cascade:
    rng, width, units = np.random.default_rng(options.seed), options.width, options.units

    def normal(size: float, *shape: int) -> np.ndarray:
        return (size * rng.standard_normal(shape)).astype(np.float32)

    def matrix(gain: float, rows: int, columns: int) -> np.ndarray:
        return normal(gain / rows**0.5, rows, columns)

    def layer() -> Layer:
        filters = matrix(0.5, 2 * _REACH + 1, units)
        filters[_REACH] += 0.7
        return Layer(
            matrix(1, width, units), normal(0, units), matrix(1, width, units), filters, matrix(0.3, units, width)
        )

    entry, layers = matrix(1, STRIDE * d, width), tuple(layer() for _ in range(options.layers))
    states = (normal(size, num_states, options.dimension) for size in (0.05, 0))
    return Cascade(entry, layers, matrix(0.5, width, options.dimension), *states)


def _trained(
    system: System, data: Data, scorer: CascadeScorer, options: LatticeFreeOptions, more: Speech | None = None
) -> tuple[System, Report]:
    """On the data and any `more` speech. Each process takes a share of the batch, and they average after each round."""
    rows, chunks = rows_of(system.with_part(scorer), data), data.chunks
    states = stored(data, lambda c: data.alignments[c].states()[:, None].repeat(1 + RIVALS * bool(more), 1))
    speech = Speech([c.lengths.sum() for c in chunks], lambda i: (rows[chunks[i]], states[chunks[i]]))
    speech = speech.beside(more) if more else speech
    climber = Climber(scorer, options, sum(cluster.gather(int(sum(speech.sizes)))))
    rng = np.random.default_rng([options.seed, cluster.rank()])
    report, values, count = Report(), [], len(climber.rounds)
    for i, rates in enumerate(progress.bar(climber.rounds, "cascade")):
        own = climber.climb(rates, speech, -(-options.batch // cluster.size()), rng)
        climber.cascade, value = jax.tree.map(lambda x: x / cluster.size(), cluster.total((climber.cascade, own)))
        values.append(value)
        if (i + 1) * _REPORTS // count > i * _REPORTS // count:
            report, values = report.add("criterion", np.mean(values)), []
    scale = options.scale * system.sharpness
    scorer = dataclasses.replace(scorer, cascade=climber.cascade, weight=options.weight, scale=scale)
    return system.with_part(scorer), report


def cascade(system: System, data: Data, options: CascadeOptions) -> tuple[System, Report]:
    d, encoded = system.dimension, system.front.observed - system.front.dimension
    start, unigram = _start(d + encoded, system.tree.num_states, options), Bigram.counted(data.visits[0])
    ones = np.ones(d + encoded, np.float32)
    scorer = CascadeScorer(start, ones, ones, options.weight, options.scale, unigram, encoded)
    rows = rows_of(system.with_part(scorer), data)

    def sums(chunk: Chunk) -> np.ndarray:
        sample = scorer.inputs(rows[chunk][::STRIDE])
        return np.array([(sample**k).sum(0, float) for k in range(3)])

    counts, *moments = data.sum(sums)
    moments /= counts
    centre, spread = moments[0].astype(np.float32), np.sqrt(moments[1] - moments[0] ** 2 + 1e-6).astype(np.float32)
    return _trained(system, data, scorer.replace(centre=centre, spread=spread), options)


def _successions(data: Data) -> "scipy.sparse.csr_array":
    """How often each state is aligned STRIDE frames after each other."""
    shape = (data.visits.shape[1],) * 2
    total = scipy.sparse.csr_array(shape)
    for chunk in data.chunks:
        pairs = np.lib.stride_tricks.sliding_window_view(data.alignments[chunk].states(), STRIDE + 1)[:, ::STRIDE]
        pairs = pairs[(pairs >= 0).all(1)]
        total += scipy.sparse.csr_array((np.ones(len(pairs)), tuple(pairs.T)), shape)
    parts = cluster.gather((total.data, total.indices, total.indptr))
    return sum((scipy.sparse.csr_array(part, shape) for part in parts), scipy.sparse.csr_array(shape))


def lattice_free(
    system: System, data: Data, options: LatticeFreeOptions, more: Speech | None = None
) -> tuple[System, Report]:
    scorer = system.part(CascadeScorer)
    assert scorer is not None
    bigram = Bigram.counted(data.visits[0], _successions(data))
    return _trained(system, data, scorer.replace(bigram=bigram), options, more)
