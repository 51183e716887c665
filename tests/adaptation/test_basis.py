"""A transform in the basis of the training speakers', against autodiff and a speaker who is known."""

import jax
import numpy as np

from jaxpmm._src.adaptation import basis, rows, speakers
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.adaptation.cmllr import apply_transform
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.precision.diagonal import Diagonal

RNG, D, STATES = np.random.default_rng(0), 8, 30
MEANS = RNG.normal(size=(STATES, D)).astype("f")
GAUSSIANS = Gaussians(Diagonal(), MEANS, np.ones_like(MEANS), np.ones((1, D), "f"), np.zeros(STATES, "i"))
MIXTURES = Mixtures(GAUSSIANS, np.zeros(STATES, "f"), np.arange(STATES, dtype="i"), STATES)
VOICES = rows.identity(D) + np.tensordot(RNG.normal(size=(21, 2)), RNG.normal(0, 0.12, (2, D, D + 1)), 1)
BASIS = basis.basis_of(VOICES[1:])


def speech(count):
    """Frames that the first voice's transform turns into the model's."""
    states = RNG.integers(STATES, size=count)
    frames = np.linalg.solve(VOICES[0][:, :-1], (MEANS[states] + RNG.normal(size=(count, D)) - VOICES[0][:, -1]).T).T
    return frames.astype("f"), Pairs.aligned(states)


def test_the_weights_are_the_most_probable():
    stats, own = speakers.gather_cmllr(MIXTURES, *speech(50)), BASIS[:2]
    moves = (basis.within(own, stats) - rows.identity(D)).ravel()
    weights = np.linalg.lstsq(own.reshape(2, -1).T, moves)[0]

    def log_posterior(weights):
        return (
            rows.auxiliary(rows.identity(D) + jax.numpy.tensordot(weights, own, 1), stats, None) - weights @ weights / 2
        )

    assert np.abs(jax.grad(log_posterior)(weights)).max() < 1e-3 * np.abs(jax.grad(log_posterior)(0 * weights)).max()


def test_a_few_frames_give_a_transform_that_fits_the_rest_of_the_speaker():
    (frames, pairs), (rest, later), options = speech(60), speech(3000), TransformOptions(min_count=0.0, tau=300.0)

    def fit(transform):
        residuals = apply_transform(transform, rest) - MEANS[later.states]
        return np.linalg.slogdet(transform[:, :-1])[1] - 0.5 * np.square(residuals).sum(1).mean()

    plain = speakers.estimate_cmllr(MIXTURES, [speakers.gather_cmllr(MIXTURES, frames, pairs)], options)[0][0]
    found = basis.estimate(MIXTURES, frames, pairs, BASIS, options, None, False)
    assert fit(VOICES[0]) - fit(found) < (fit(VOICES[0]) - fit(plain)) / 2
