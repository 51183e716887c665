"""A stored model in a researcher's hands, with public names alone."""

import jax
import numpy as np
import optax
import pytest
import scipy.special

import jaxpmm
from jaxpmm import functional, steps


@pytest.fixture
def recogniser(lab):
    return jaxpmm.Recogniser(lab.model("hlda_sat"))


def test_frames_are_scored_as_the_gaussians_say_and_optax_improves_the_whole_model(lab, recogniser):
    model, frames = recogniser.model, next(iter(recogniser.frames(lab.speaker).values()))
    joint = np.array(functional.log_densities(model.mixtures.gaussians, frames)) + model.mixtures.log_weights
    expected = scipy.special.logsumexp(joint[:, model.mixtures.states == 5], 1)
    np.testing.assert_allclose(model.log_likelihoods(frames)[:, 5], expected, atol=1e-3)

    loss = jax.jit(jax.value_and_grad(lambda own: -own.log_likelihoods(frames).max(1).mean()))
    optimiser, (before, slope) = optax.adam(1e-3), loss(model)
    moved = jax.jit(lambda: optax.apply_updates(model, optimiser.update(slope, optimiser.init(model))[0]))()
    assert loss(moved)[0] < before - 1e-3 and moved.tree is model.tree
    assert recogniser.with_model(moved).decode(lab.speaker)[0].words


def test_a_triphones_states_are_those_that_its_word_is_aligned_with(lab, recogniser):
    model = recogniser.model
    phones = next(
        own for line in (lab.root / "lexicon.txt").read_text().splitlines() if len(own := line.split()[1:]) > 2
    )
    states, labels = model.states_of(phones[:3]), model.tree.labels
    assert [labels.step[labels.state == state].max() for state in states] == [0, 1, 2]
    assert {model.dictionary.phones[labels.phone[labels.state == state][0]] for state in states} == {phones[1]}
    others = model.dictionary.phones[2:]
    assert any(len({tuple(model.states_of([left, own, own])) for left in others}) > 1 for own in others)
    for wrong, message in ((phones[:1], "1 more on each side"), ([*phones[:2], "?"], "a phone must be one of")):
        with pytest.raises(jaxpmm.InputError, match=message):
            model.states_of(wrong)


def test_any_step_runs_on_a_stored_model_and_a_step_that_would_spoil_it_is_refused(lab, recogniser):
    model = recogniser.model
    data = steps.training_data(lab.config(), model, lab.cache)
    assert set(data.transforms) == {path.name for path in (lab.root / "train").iterdir()}
    trained, report = steps.apply(lab.config().mpe, model, data)
    assert report.curves["criterion"] == sorted(set(report.curves["criterion"])) and trained.adaptive is model.adaptive
    with pytest.raises(jaxpmm.InputError, match="invalidate SAT's transforms"):
        steps.apply(jaxpmm.step("projection"), trained, report.data)


def test_saving_replaces_no_file_of_the_users(recogniser, tmp_path):
    (tmp_path / "model.safetensors").write_text("mine")
    with pytest.raises(jaxpmm.InputError, match=r"model\.safetensors"):
        recogniser.save(tmp_path)
    assert (tmp_path / "model.safetensors").read_text() == "mine"


def test_gaussians_that_were_trained_under_classes_of_transforms_are_not_trained_without_them(lab, tmp_path):
    model, data = lab.resumed("hlda_sat", tmp_path)
    trained, report = steps.apply(jaxpmm.step("class_sat", leaves=2, iterations=1), model, data)
    with pytest.raises(jaxpmm.InputError, match="invalidate SAT with regression classes"):
        steps.apply(lab.config().mpe, trained, report.data)
