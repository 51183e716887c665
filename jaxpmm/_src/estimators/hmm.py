"""A hidden Markov model with mixture emissions of any precision family, fitted to plain arrays."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import threads
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError
from jaxpmm._src.estimators import checks
from jaxpmm._src.estimators.chains import Chains
from jaxpmm._src.estimators.emissions import Emissions
from jaxpmm._src.estimators.training import Training
from jaxpmm._src.gaussians.family import Family
from jaxpmm._src.hmm import recursions


@jax.jit
def _walk(initial: Array, transitions: Array, keys: Array) -> Array:
    def step(probabilities: Array, key: Array) -> tuple[Array, Array]:
        state = jax.random.categorical(key, jnp.log(probabilities))
        return transitions[state], state

    return jax.lax.scan(step, initial, keys)[1]


@dataclasses.dataclass(frozen=True, eq=False)
class HMM:
    """S states, each a mixture of K Gaussians in d dimensions. Everything is in the units of the data.

    Methods take one array [T, d] and give one result, or a list of them and give one for each.

    Attributes:
      initial: [S], the probability of starting in each state.
      transitions: [S, S], from row to column.
      history: The mean log-likelihood of a training frame before each EM update.
      converged: Whether EM stopped because that had settled.
    """

    initial: np.ndarray
    transitions: np.ndarray
    _emissions: Emissions = dataclasses.field(repr=False)
    history: tuple[float, ...] = ()
    converged: bool = False

    def __post_init__(self) -> None:
        states = len(self._emissions.log_weights)
        for name, shape in (("initial", (states,)), ("transitions", (states, states))):
            probabilities = checks.probabilities(getattr(self, name), name, shape)
            probabilities.flags.writeable = False
            object.__setattr__(self, name, probabilities)

    @classmethod
    def from_arrays(cls, initial: Any, transitions: Any, weights: Any, means: Any, covariances: Any) -> "HMM":
        """From weights [S, K], means [S, K, d], and either variances [S, K, d] or covariances [S, K, d, d]."""
        means = checks.numbers(means, "means")
        if means.ndim != 3 or not means.size:
            raise InputError(f"means must have shape [states, components, d], not {means.shape}")
        return cls(initial, transitions, Emissions.from_arrays(weights, means, covariances))

    @property
    def family(self) -> Family:
        return self._emissions.family

    @property
    def weights(self) -> np.ndarray:
        """[S, K]."""
        return self._emissions.weights

    @property
    def means(self) -> np.ndarray:
        """[S, K, d]."""
        return self._emissions.means

    @property
    def precisions(self) -> np.ndarray:
        """[S, K, d, d], whatever the family."""
        return self._emissions.precisions

    @property
    def covariances(self) -> np.ndarray:
        """[S, K, d, d], whatever the family."""
        return np.linalg.inv(self.precisions)

    @property
    def num_parameters(self) -> int:
        """The free parameters, as an information criterion counts them. A probability of zero is not one."""
        chain = np.count_nonzero(self.initial) - 1 + np.count_nonzero(self.transitions) - len(self.initial)
        return int(chain) + self._emissions.num_parameters

    def _scores(self, sequences: Any) -> tuple[Chains, np.ndarray, Any]:
        """The layout, the scores [T, S], and the index that picks one result or all."""
        sequences, single = checks.sequences(sequences, self._emissions.dimension)
        scores = self._emissions.scores(np.concatenate(sequences))
        return Chains([len(sequence) for sequence in sequences]), scores, 0 if single else slice(None)

    def score(self, sequences: Any) -> Any:
        """The log density of each whole sequence."""
        chains, scores, pick = self._scores(sequences)
        totals = chains.forward_backward(self.initial, self.transitions, scores).log_total
        return (totals + chains.lengths * self._emissions.log_jacobian)[pick]

    def posteriors(self, sequences: Any) -> Any:
        """The probability of each state at each frame, given the whole sequence: [T, S]."""
        chains, scores, pick = self._scores(sequences)
        return chains.split(chains.forward_backward(self.initial, self.transitions, scores).occupancy)[pick]

    def viterbi(self, sequences: Any) -> Any:
        """The most probable sequence of states, [T]."""
        chains, scores, pick = self._scores(sequences)
        return chains.split(chains.viterbi(self.initial, self.transitions, scores))[pick]

    predict = viterbi

    def sample(self, key: Array, length: int) -> tuple[np.ndarray, np.ndarray]:
        """One sequence [length, d] and its states [length], drawn with a JAX random key."""
        state_key, frame_key = jax.random.split(key)
        keys = jax.random.split(state_key, checks.count(length, "length"))
        states = np.asarray(_walk(self.initial, self.transitions, keys))
        return self._emissions.sample(frame_key, states)[0], states


def _reestimate(old: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Normalises counts. Zeros of `old` stay, nothing else becomes one, and a row with no counts is kept."""
    totals = counts.sum(-1, keepdims=True)
    new = np.divide(counts, totals, out=np.array(old), where=totals > 1e-10)
    # Twice the least, so that the fast recursion still applies after rounding.
    return np.where(old > 0, np.maximum(new, 2 * recursions.MIN_TRANSITION), 0)


@threads.single_blas
def fit_hmm(
    sequences: Any,
    states: int | None = None,
    components: int | None = None,
    family: checks.FamilyLike | None = None,
    *,
    iterations: int = 100,
    tolerance: float = 1e-3,
    floor: float = 1e-4,
    init: HMM | None = None,
    seed: int = 0,
) -> HMM:
    """Fits an HMM by Baum-Welch.

    Args:
      sequences: A list of arrays [T_i, d], or one array [T, d].
      states: S. It may be left out if `init` is given.
      components: K, the Gaussians of each state. The default is that of `init`, or else 1.
      family: As for `fit_mixture`. All states share the family's basis.
      iterations: The most EM updates.
      tolerance: EM stops once the mean log-likelihood of a frame changes by less.
      floor: The least variance, as a fraction of each dimension's variance over all frames.
      init: An HMM of any family to start from, in place of k-means and uniform transitions. Its
        probabilities of zero stay zero, which is how to fix a topology.
      seed: Of k-means, and of a family's random start.
    """
    if init is not None and not isinstance(init, HMM):
        raise InputError(f"init must be an HMM, not {type(init).__name__}")
    start = None if init is None else init._emissions
    sequences, _ = checks.sequences(sequences, start.dimension if start else None)
    if init is None:
        shape = checks.count(states, "states"), checks.count(1 if components is None else components, "components")
        initial, transitions = np.full(shape[0], 1 / shape[0]), np.full((shape[0], shape[0]), 1 / shape[0])
    else:
        shape, initial, transitions = init.weights.shape, init.initial, init.transitions
    checks.agrees(states, shape[0], "states")
    checks.agrees(components, shape[1], "components")
    chains = Chains([len(sequence) for sequence in sequences])
    training = Training(np.concatenate(sequences), shape, family, start, floor, seed)
    for _ in range(checks.count(iterations, "iterations")):
        parameters = training.parameters()
        totals, occupancy, arcs = chains.forward_backward(initial, transitions, training.tiles.scores(parameters))
        initial = _reestimate(initial, occupancy[chains.starts].sum(0, np.float64))
        transitions = _reestimate(transitions, arcs)
        if converged := training.step(
            training.tiles.statistics(parameters, occupancy)[0], float(totals.sum()), tolerance
        ):
            break
    return HMM(initial, transitions, training.emissions, tuple(training.history), converged)
