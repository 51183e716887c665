"""One CMLLR transform for each synthetic speaker."""

import chex
import numpy as np
import pytest

from jaxpmm._src.adaptation import cmllr, prepared, rows, speakers
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians.blocks import Pairs


def speak(synthetic, size, seed=0):
    means, residuals, pairs = synthetic.draw(size, seed)
    return synthetic.undo(synthetic.transform(seed), means + residuals), pairs


@pytest.mark.parametrize("approximate", [False, True])
def test_known_transforms_are_recovered(synthetic, approximate):
    data, transforms = [speak(synthetic, 8000, seed) for seed in range(3)], None
    for _ in range(3):
        current = [None] * 3 if transforms is None else transforms
        stats = [speakers.gather_cmllr(synthetic.mixtures, *d, x, approximate) for d, x in zip(data, current)]
        transforms, info = speakers.estimate_cmllr(synthetic.mixtures, stats, TransformOptions(tau=0), transforms)
    # A diagonal stand-in biases the estimate: it also tries to decorrelate the frames.
    truth = np.stack([synthetic.transform(seed) for seed in range(3)])
    chex.assert_trees_all_close(transforms, truth, atol=0.1 if approximate else 0.04)
    assert info.form == ["full"] * 3 and info.gain.min() > 0.1 and info.count.tolist() == [8000] * 3


def test_statistics_add_across_calls_and_weights(synthetic):
    frames, pairs = speak(synthetic, 2500)
    halves = pairs._replace(weights=pairs.weights / 2)
    twice = Pairs(*(np.tile(column, 2) for column in halves))
    parts = [speakers.gather_cmllr(synthetic.mixtures, frames, twice.where(twice.frames % 2 == k)) for k in (0, 1)]
    whole = speakers.gather_cmllr(synthetic.mixtures, frames, pairs)
    chex.assert_trees_all_close(parts[0] + parts[1], whole, rtol=1e-4, atol=0.02)


def test_forms_back_off_by_count(synthetic):
    stats = [speakers.gather_cmllr(synthetic.mixtures, *speak(synthetic, size)) for size in (1000, 400, 100, 3, 0)]
    current = np.stack([synthetic.transform()] * 5)
    transforms, info = speakers.estimate_cmllr(synthetic.mixtures, stats, TransformOptions(blocks=2), current)
    assert info.form == ["full", "block", "diagonal", "identity", "identity"]
    for transform, form in zip(transforms, info.form):
        np.testing.assert_array_equal(transform != rows.identity(4), rows.free_entries(form, 4, 2))


@pytest.mark.parametrize("tau", [0, 100])
def test_degenerate_speech_gives_finite_transforms(synthetic, tau):
    silence = Pairs.aligned(np.zeros(50, int))
    data = [speak(synthetic, 3), (np.ones((50, 4)), silence), (np.zeros((50, 4)), silence)]
    stats = [speakers.gather_cmllr(synthetic.mixtures, *d) for d in data]
    options = TransformOptions(min_count=0, min_count_block=0, min_count_diagonal=0, tau=tau)
    transforms, info = speakers.estimate_cmllr(synthetic.mixtures, stats, options)
    assert np.isfinite(transforms).all() and np.isfinite(info.gain).all()
    if tau:
        assert info.form[0] == "full" and np.abs(transforms[0] - rows.identity(4)).max() < 0.1


def test_diagonal_stand_ins(structured):
    expected = {
        "identity": np.ones((25, 4)),
        "covariance": 1 / np.einsum("mjj->mj", np.linalg.inv(structured.precisions)),
        "precision": np.einsum("mjj->mj", structured.precisions),
    }
    for scheme, coefficients in expected.items():
        found = prepared.diagonal_stand_in(structured.gaussians, scheme).coefficients
        chex.assert_trees_all_close(found, coefficients, rtol=1e-4)


def test_any_number_of_frames_is_transformed_into_numpy():
    moved = cmllr.transformed(np.array([[2.0, 0, 1], [1, 1, 0]]), np.array([[1, 2]], np.float32))
    assert isinstance(moved, np.ndarray) and moved.dtype == np.float32 and moved.tolist() == [[3, 3]]


def test_bad_input_is_named(structured):
    frames, pairs = speak(structured, 5)
    for bad, message in [
        ((frames[:, :3], pairs), "shape"),
        ((frames[:4], pairs), "frame outside"),
        ((frames, pairs._replace(weights=-pairs.weights)), "negative"),
        ((np.where(np.arange(5)[:, None] == 2, np.nan, frames), pairs), "frame 2"),
    ]:
        with pytest.raises(InputError, match=message):
            speakers.gather_cmllr(structured.mixtures, *bad)
    with pytest.raises(InputError, match="unknown form"):
        TransformOptions(form="banded")
