"""Training a cascade of fMPE layers and its states' Gaussians together, by gradient, on lattice-free MMI.

The first step's denominator is a unigram of the states, so that it judges frames. The second's is a bigram.
"""

import dataclasses

import jax
import numpy as np
import scipy

from jaxpmm._src import progress
from jaxpmm._src.caching import cluster
from jaxpmm._src.cascade.cascade import STRIDE, Cascade, Layer
from jaxpmm._src.cascade.cascade_ascent import Ascent, Climber, Speech
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.discriminative.lattice_free import Bigram
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.data import Data
from jaxpmm._src.training.rows import rows_of, stored

_REPORTS = 10


@dataclasses.dataclass(frozen=True)
class LatticeFreeOptions(Ascent):
    """Trains the parent's cascade further, on MMI of sequences against a bigram of the states.

    Attributes:
      weight: The cascade's share of the acoustic score. The rest is the mixtures'.
      scale: Multiplies its log densities in the search.
    """

    weight: float = 0.7
    scale: float = 1.9

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "epochs", "scale")
        if not 0 < self.weight <= 1:
            raise InputError(f"the weight must be above 0 and at most 1, not {self.weight}")


@dataclasses.dataclass(frozen=True)
class CascadeOptions(LatticeFreeOptions):
    """A cascade of fMPE layers with Gaussians of its own, whose scores are interpolated with the parent's.

    Attributes:
      layers: Each sees three frames further to either side.
      width: Of the vector that they shift.
      mixtures: In a layer. On a CPU, a multiple of 16 is quickest.
      centroids: In a mixture.
      subspace: The dimensions of a mixture.
      dimension: Of the states' Gaussians.
    """

    epochs: float = 15.0
    learning_rate: float = 0.008
    acoustic_scale: float = 1.0
    tolerance: int = 0
    mixing: float = 0.3
    weight: float = 0.6
    layers: int = 5
    width: int = 128
    mixtures: int = 16
    centroids: int = 8
    subspace: int = 4
    dimension: int = 48

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "layers", "width", "mixtures", "centroids", "subspace", "dimension")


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


def _trained(system: System, data: Data, scorer: CascadeScorer, options: LatticeFreeOptions) -> tuple[System, Report]:
    """Each process takes a share of the batch, and they average their models after each round."""
    rows, states = rows_of(system, data), stored(data, lambda c: data.alignments[c].states()[:, None])
    speech = Speech([c.lengths.sum() for c in data.chunks], lambda i: (rows[data.chunks[i]], states[data.chunks[i]]))
    climber, rng = Climber(scorer, options, data.num_frames), np.random.default_rng([options.seed, cluster.rank()])
    report, values, count = Report(), [], len(climber.rounds)
    for i, rates in enumerate(progress.bar(climber.rounds, "cascade")):
        own = climber.climb(rates, speech, -(-options.batch // cluster.size()), rng)
        climber.cascade, value = jax.tree.map(lambda x: x / cluster.size(), cluster.total((climber.cascade, own)))
        values.append(value)
        if (i + 1) * _REPORTS // count > i * _REPORTS // count:
            report, values = report.add("criterion", np.mean(values)), []
    scorer = dataclasses.replace(scorer, cascade=climber.cascade, weight=options.weight, scale=options.scale)
    return system.with_part(scorer), report


def cascade(system: System, data: Data, options: CascadeOptions) -> tuple[System, Report]:
    rows, d = rows_of(system, data), system.dimension
    moments = data.sum(lambda c: np.array([(rows[c][:, :d] ** k).sum(0, float) for k in (1, 2)])) / data.num_frames
    centre, spread = moments[0].astype(np.float32), np.sqrt(moments[1] - moments[0] ** 2 + 1e-6).astype(np.float32)
    start, unigram = _start(d, system.tree.num_states, options), Bigram.counted(data.visits[0])
    return _trained(system, data, CascadeScorer(start, centre, spread, options.weight, options.scale, unigram), options)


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


def lattice_free(system: System, data: Data, options: LatticeFreeOptions) -> tuple[System, Report]:
    scorer = system.part(CascadeScorer)
    assert scorer is not None
    bigram = Bigram.counted(data.visits[0], _successions(data))
    return _trained(system, data, scorer.replace(bigram=bigram), options)
