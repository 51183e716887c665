"""Scoring and statistics for 2,000 states of 8 diagonal Gaussians in 39 dimensions, on synthetic frames."""

from collections.abc import Callable
from typing import Any

import numpy as np

STATES, COMPONENTS, DIMENSION = 2000, 8, 39
SCORED, ALIGNED = 9920, 250_000
FLOPS = 2 * SCORED * STATES * COMPONENTS * (2 * DIMENSION + 1)
Work = Callable[[], np.ndarray]


def _data(frames: int) -> tuple[np.ndarray, ...]:
    rng, shape = np.random.default_rng(0), (STATES, COMPONENTS, DIMENSION)
    arrays = rng.normal(0, 0.5, shape), rng.uniform(0.5, 2, shape), rng.normal(size=(frames, DIMENSION))
    return *(x.astype(np.float32) for x in arrays), rng.integers(0, STATES, frames).astype(np.int32)


def _model(means: np.ndarray, precisions: np.ndarray) -> Any:
    from jaxpmm._src.gaussians.linear import linearise
    from jaxpmm._src.gaussians.model import Gaussians, Mixtures
    from jaxpmm._src.precision.diagonal import Diagonal

    states = np.repeat(np.arange(STATES, dtype=np.int32), COMPONENTS)
    flat = (x.reshape(-1, DIMENSION) for x in (means, precisions))
    gaussians = Gaussians(Diagonal(), *flat, np.ones((1, DIMENSION), np.float32), 0 * states)  # type: ignore[call-arg]
    return linearise(Mixtures(gaussians, np.full(len(states), -np.log(COMPONENTS), np.float32), states, STATES))


def _kaldi_mixture(means: np.ndarray, precisions: np.ndarray) -> Any:
    import kaldi_hmm_gmm

    mixture = kaldi_hmm_gmm.DiagGmm(len(means), DIMENSION)
    mixture.set_weights(np.full(len(means), 1 / COMPONENTS, np.float32))
    mixture.set_invvars_and_means(precisions, means)
    mixture.compute_gconsts()
    return mixture


def score_on_host() -> Work:
    from jaxpmm._src import threads
    from jaxpmm._src.decoding import scorer

    means, precisions, frames, _ = _data(SCORED)
    model, tiles = scorer.HostModel(_model(means, precisions)), np.split(frames, SCORED // scorer.TILE)
    return lambda: np.concatenate(
        [x[:, ::100] for x in threads.imap(lambda tile: scorer.all_scores(model(tile)), tiles)]
    )


def score_in_jax() -> Work:
    from jaxpmm._src.decoding.dense import DenseModel

    means, precisions, frames, _ = _data(SCORED)
    model = DenseModel(_model(means, precisions))
    return lambda: np.concatenate(model(frames).features[:, 0, ::100], 1).T


def score_with_kaldi() -> Work:
    """Its matrix routine, which is much faster from Python than its calls for one frame."""
    means, precisions, frames, _ = _data(SCORED)
    mixtures = [_kaldi_mixture(*pair) for pair in zip(means, precisions)]

    def state(mixture: Any) -> np.ndarray:
        scores = np.ascontiguousarray(mixture.log_likelihoods_matrix(frames).T)
        peak = scores.max(0)
        return peak + np.log(np.exp(scores - peak).sum(0))

    return lambda: np.array([state(mixture) for mixture in mixtures])[::100].T


def statistics() -> Work:
    from jaxpmm._src.gaussians import pairs
    from jaxpmm._src.gaussians.blocks import Pairs

    means, precisions, frames, states = _data(ALIGNED)
    model = _model(means, precisions)
    return lambda: pairs.accumulate(model, frames, Pairs.aligned(states))[0][:COMPONENTS]


def statistics_with_kaldi() -> Work:
    """It takes one frame a call."""
    import kaldi_hmm_gmm

    means, precisions, frames, states = _data(ALIGNED)
    model = kaldi_hmm_gmm.AmDiagGmm()
    for pair in zip(means, precisions):
        model.add_pdf(_kaldi_mixture(*pair))

    def work() -> np.ndarray:
        totals = kaldi_hmm_gmm.AccumAmDiagGmm()
        totals.init(model, int(kaldi_hmm_gmm.GmmUpdateFlags.kGmmAll))
        for frame, state in zip(frames, states.tolist()):
            totals.accumulate_for_gmm(model, frame, state, 1.0)
        first = totals.get_acc(0)
        return np.column_stack([first.occupancy, first.mean_accumulator, first.variance_accumulator])

    return work
