"""Steps of the projections. All data is synthetic."""

import jax
import numpy as np
import optax
import pytest
from varying.synthetic import FRAMES, LENGTHS, OFFSETS, direct_gradient, random_trajectory, system

from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import pairs
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.varying import scaled
from jaxpmm._src.varying.gradient import Gradient
from jaxpmm._src.varying.step import StepOptions, make_optimiser, step

ACOUSTIC_SCALE = 0.1


def mutual_information(path):
    """The frame-level MMI criterion per frame, and its direct gradient less the acoustic scale."""
    mixtures, frames, reference, everything = system()
    rows = path.apply(frames, LENGTHS)
    scores = pairs.pair_scoring(scaled.varying_model(mixtures, True, True))(rows, everything).reshape(FRAMES, 2)
    log_posteriors, truth = np.asarray(jax.nn.log_softmax(ACOUSTIC_SCALE * scores)), np.eye(2)[reference.states]
    signed = Pairs(everything.frames, everything.states, (truth - np.exp(log_posteriors)).ravel().astype(np.float32))
    gradient = direct_gradient(path, mixtures, frames, OFFSETS, rows, signed)
    return (truth * log_posteriors).sum() / FRAMES, gradient


def made_up_gradient(path):
    rng = np.random.default_rng(3)
    positive, negative = rng.uniform(size=(2, *path.shift.shape)).astype(np.float32)
    positive[2] = negative[2] = 0
    parts = (dict.fromkeys(path.projections, value) for value in (positive - negative, positive + negative))
    return Gradient(*parts, np.array([100.0, 300, 0]), 400)


@pytest.mark.parametrize("name", ["paper", "adam", "lbfgs"])
def test_the_first_step_gains_what_was_asked(name):
    path = random_trajectory(system()[0], size=0)
    before, gradient = mutual_information(path)
    optimiser = make_optimiser(StepOptions(name, shift_gain=0.002, scale_gain=0.001))
    path, _, gain = step(path, gradient, None, optimiser, ACOUSTIC_SCALE)
    assert float(gain) == pytest.approx(0.003, rel=1e-4)
    assert mutual_information(path)[0] - before == pytest.approx(float(gain), rel=0.05)


def test_the_papers_rule_and_its_rate_is_kept():
    path = random_trajectory(system()[0], size=0)
    gradient, optimiser = made_up_gradient(path), make_optimiser(StepOptions(smoothing=100))
    first, state, gain = step(path, gradient, None, optimiser)
    agreement = gradient.total["shift"][:2] / gradient.magnitude["shift"][:2] * np.array([0.5, 0.75])[:, None, None]
    for moved, spread in ((first.shift, np.tile(path.centroids.deviation, 7)), (first.scale, 1)):
        rates = moved[:2] / (agreement * spread)
        np.testing.assert_allclose(rates, np.abs(rates[0, 0, 0]), rtol=1e-4)
        assert not moved[2].any()
    steeper = Gradient(*jax.tree.map(lambda a: 3 * a, (gradient.total, gradient.magnitude)), gradient.count, 400)
    second, _, next_gain = step(first, steeper, state, optimiser)
    np.testing.assert_allclose(second.shift, 2 * first.shift, rtol=1e-4)
    assert float(next_gain) == pytest.approx(3 * float(gain), rel=1e-4)


def test_decay_spares_a_projection_that_is_held():
    path = random_trajectory(system()[0])
    new = step(path, made_up_gradient(path), None, make_optimiser(StepOptions(shift_gain=0, decay=0.25)))[0]
    np.testing.assert_array_equal(new.shift, path.shift)
    np.testing.assert_allclose(new.scale[2], 0.75 * path.scale[2], rtol=1e-6)


def test_a_bare_optax_optimiser_keeps_its_own_rate():
    path = random_trajectory(system()[0], size=0)
    gradient = made_up_gradient(path)
    np.testing.assert_allclose(step(path, gradient, None, optax.sgd(2.0))[0].shift, gradient.total["shift"] / 200, 1e-5)


@pytest.mark.parametrize(
    "options", [{"name": "newton"}, {"name": "chain"}, {"name": "sgd", "arguments": {"b1": 1}}, {"decay": 1}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        make_optimiser(StepOptions(**options))
