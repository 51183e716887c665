"""Priors of a speaker's normalisation, on synthetic speakers whose true values are known."""

import numpy as np
import pytest

from jaxpmm._src.features.normalise import Normaliser
from jaxpmm._src.recogniser import priors, vtln

RNG, SPREADS = np.random.default_rng(0), np.array([0.1, 3.0])


def speaker(frames):
    """The true means, and frames that keep each sound for ten steps."""
    means = 5 + SPREADS * RNG.normal(size=2)
    return means, means + np.repeat(RNG.normal(size=(frames // 10, 2)), 10, 0)


@pytest.fixture(scope="module")
def trained():
    return priors.train_priors([np.tile(speaker(3000)[1], (len(vtln.WARPS), 1, 1)) for _ in range(100)], None)


def test_a_prior_is_worth_the_ratio_of_the_noise_to_the_spread(trained):
    np.testing.assert_allclose(trained.mean.frames, 10 / SPREADS**2, rtol=0.4)


def test_a_clips_normaliser_is_nearer_the_truth_and_a_long_speakers_is_its_own(trained):
    errors = []
    for means, frames in (speaker(100) for _ in range(100)):
        own = Normaliser.fit([frames], "variance")
        errors.append([(x.mean - means, np.log(x.scale)) for x in (own, trained.normaliser(own, 100, "variance"))])
    plain, shrunk = np.square(errors).mean(0)
    assert shrunk[0, 0] < plain[0, 0] / 4 and shrunk[0, 1] < 1.1 * plain[0, 1] and (shrunk[1] < plain[1] / 4).all()
    np.testing.assert_allclose(trained.normaliser(own, 10**8, "variance")(frames), own(frames), atol=1e-3)


def test_too_few_speakers_give_no_prior():
    assert priors.train_priors([np.tile(speaker(3000)[1], (len(vtln.WARPS), 1, 1))] * 4, None) is None
