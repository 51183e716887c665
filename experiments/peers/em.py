"""Ten EM iterations from the same start, on synthetic frames of 39 dimensions. Each side returns its means."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

DIMENSION, ITERATIONS = 39, 10
COMPONENTS, FRAMES = 64, 50_000
STATES, SEQUENCES = 32, 200
Work = Callable[[], np.ndarray]


def _clusters(count: int, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Frames that stay a while near one of `count` centres, and rough guesses at those."""
    rng = np.random.default_rng(0)
    centres = rng.normal(0, 0.6, (count, DIMENSION))
    owners = np.repeat(rng.integers(0, count, frames // 5 + 1), 5)[:frames]
    return (centres[owners] + rng.normal(size=(frames, DIMENSION))).astype(np.float32), centres + rng.normal(
        0, 0.3, centres.shape
    )


def _unit(family: str) -> np.ndarray:
    return np.tile(np.eye(DIMENSION), (COMPONENTS, 1, 1)) if family == "full" else np.ones((COMPONENTS, DIMENSION))


def mixture(family: str) -> Work:
    import jaxpmm

    frames, means = _clusters(COMPONENTS, FRAMES)
    start = jaxpmm.Mixture.from_arrays(np.full(COMPONENTS, 1 / COMPONENTS), means, _unit(family))
    return lambda: jaxpmm.fit_mixture(frames, init=start, iterations=ITERATIONS, tolerance=0).means


def mixture_with_sklearn(family: str) -> Work:
    from sklearn.mixture import GaussianMixture

    warnings.simplefilter("ignore")  # It is stopped before it converges.
    frames, means = _clusters(COMPONENTS, FRAMES)
    start = {"weights_init": np.full(COMPONENTS, 1 / COMPONENTS), "means_init": means, "precisions_init": _unit(family)}
    settings = {"covariance_type": family[:4], "max_iter": ITERATIONS, "tol": 0, "init_params": "random_from_data"}
    return lambda: GaussianMixture(COMPONENTS, **settings, **start).fit(frames).means_


def _sequences() -> tuple[list[np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    lengths = np.random.default_rng(1).integers(100, 500, SEQUENCES)
    frames, means = _clusters(STATES, int(lengths.sum()))
    return (
        np.split(frames, lengths.cumsum()[:-1]),
        np.full(STATES, 1 / STATES),
        0.5 * np.eye(STATES) + 0.5 / STATES,
        means,
    )


def hmm() -> Work:
    import jaxpmm

    sequences, initial, transitions, means = _sequences()
    start = jaxpmm.HMM.from_arrays(
        initial, transitions, np.ones((STATES, 1)), means[:, None], np.ones_like(means)[:, None]
    )
    return lambda: jaxpmm.fit_hmm(sequences, init=start, iterations=ITERATIONS, tolerance=0).means[:, 0]


def hmm_with_hmmlearn(implementation: str) -> Work:
    from hmmlearn.hmm import GaussianHMM

    sequences, initial, transitions, means = _sequences()

    def work() -> np.ndarray:
        model = GaussianHMM(STATES, n_iter=ITERATIONS, tol=-np.inf, init_params="", implementation=implementation)
        model.startprob_, model.transmat_, model.means_, model.covars_ = (
            initial,
            transitions,
            means,
            np.ones_like(means),
        )
        return model.fit(np.concatenate(sequences), [len(x) for x in sequences]).means_

    return work


def hmm_with_dynamax() -> Work:
    """Its `fit_em` needs sequences of one length, so its smoother runs here on padded ones, in one compiled step."""
    import jax
    import jax.numpy as jnp
    from dynamax.hidden_markov_model.inference import hmm_smoother

    sequences, initial, transitions, means = _sequences()
    longest = max(map(len, sequences))
    frames = np.array([np.pad(x, ((0, longest - len(x)), (0, 0))) for x in sequences])
    real = np.arange(longest) < np.array([len(x) for x in sequences])[:, None]

    @jax.jit
    def step(frames: Any, real: Any, initial: Any, transitions: Any, means: Any, variances: Any) -> tuple[Any, ...]:
        constants = (jnp.log(variances) + means**2 / variances).sum(1)
        scores = (frames @ (means / variances).T - 0.5 * (frames**2 @ (1 / variances).T + constants)) * real[..., None]
        found = jax.vmap(lambda x: hmm_smoother(initial, transitions, x))(scores)
        occupancy = found.smoothed_probs * real[..., None]
        # Padding scores alike in every state, so what it adds to the transition counts is known.
        padded = (found.smoothed_probs[:, :-1] * ~real[:, 1:, None]).sum((0, 1))
        counts, total = found.trans_probs.sum(0) - padded[:, None] * transitions, occupancy.sum((0, 1))[:, None]
        means, squares = (jnp.einsum("nts,ntd->sd", occupancy, x) / total for x in (frames, frames**2))
        return occupancy[:, 0].mean(0), counts / counts.sum(1, keepdims=True), means, squares - means**2

    def work() -> np.ndarray:
        model, data = (initial, transitions, means, np.ones_like(means)), jax.device_put((frames, real))
        for _ in range(ITERATIONS):
            model = step(*data, *model)
        return np.asarray(model[2])

    return work
