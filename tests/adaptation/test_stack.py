"""Regression trees and stacked transforms, on synthetic speakers."""

import dataclasses

import chex
import jax
import numpy as np
import pytest
import scipy.stats

from jaxpmm._src.adaptation import cmllr, regression, rows, stack, transforms
from jaxpmm._src.adaptation.stack import AdaptOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians import pairs as pair_kernels

# Leaves 1 and 2 share node 3, under the root.
TREE = regression.RegressionTree(np.array([4, 3, 3, 4, -1]), np.repeat(np.arange(3), 4))


def speak(synthetic, step, truth, size=15000):
    """Frames for which `truth` [3, d, D] is the right transform of each leaf."""
    means, residuals, pairs = synthetic.draw(size)
    frames = np.empty_like(means)
    for leaf, transform in enumerate(truth):
        on = TREE.leaf_of_state[pairs.states] == leaf
        frames[on] = {
            "cmllr": synthetic.undo(transform, means[on] + residuals[on]),
            "mllr": cmllr.apply_transform(transform, means[on]) + residuals[on],
            "variance": means[on] + synthetic.undo(transform, residuals[on]),
        }[step]
    return frames, pairs


def truths(synthetic):
    return np.stack([synthetic.transform(seed) for seed in range(3)])


@pytest.mark.parametrize("step", stack.STEPS)
def test_each_leaf_recovers_its_transform(synthetic, step):
    truth, still = truths(synthetic), np.tile(rows.identity(4), (3, 1, 1))
    truth[..., -1] *= step != "variance"
    options = AdaptOptions(steps=step, iterations=4, tau=0)
    (found,) = stack.adapt(synthetic.mixtures, TREE, [speak(synthetic, step, truth, 30000)], options)
    expected = transforms.SpeakerTransforms(still if step == "mllr" else truth, still if step == "cmllr" else truth)
    chex.assert_trees_all_close(found, expected, atol=0.06)


def test_a_poor_leaf_takes_the_transform_of_its_parent(synthetic):
    frames, pairs = speak(synthetic, "cmllr", truths(synthetic), 1800)
    nothing = pairs.where(pairs.frames < 0)
    data = [(frames, pairs), (frames, pairs.where(pairs.frames < 150)), (frames, nothing)]
    some, little, none = (found.features for found in stack.adapt(synthetic.mixtures, TREE, data))
    assert np.array_equal(some[1], some[2]) and np.abs(some[0] - some[1]).max() > 0.02
    assert np.all((little != rows.identity(4)) == rows.free_entries("diagonal", 4))
    assert transforms.is_identity(none)


def test_silence_alone_or_three_frames_give_finite_transforms(synthetic):
    frames, pairs = speak(synthetic, "cmllr", truths(synthetic), 600)
    data = [(frames, pairs.where(pairs.states == 0)), (frames, pairs.where(pairs.frames < 3))]
    for tau in (0, 100):
        options = AdaptOptions(steps="cmllr,mllr,variance", min_count=1, tau=tau)
        chex.assert_tree_all_finite(stack.adapt(synthetic.mixtures, TREE, data, options))


def likelihood(synthetic, data, **options):
    (found,) = stack.adapt(synthetic.mixtures, TREE, [data], AdaptOptions(**options))
    return pair_kernels.pair_scoring(transforms.adapted_model(synthetic.mixtures, TREE, found))(*data).mean()


def test_each_stacked_step_raises_the_likelihood(synthetic):
    frames, pairs = speak(synthetic, "mllr", truths(synthetic))
    data = synthetic.undo(synthetic.transform(7), frames), pairs
    for order in (["cmllr", "mllr"], ["mllr", "variance"], ["variance", "cmllr"]):
        scores = [likelihood(synthetic, data, form="identity")]
        scores += [likelihood(synthetic, data, steps=",".join(order[:size])) for size in (1, 2)]
        assert np.diff(scores).min() > 0.005


@pytest.mark.parametrize("step", ["mllr", "cmllr"])
def test_approximate_schemes_fall_just_short_of_the_exact_one(synthetic, step):
    frames, pairs = speak(synthetic, step, truths(synthetic))
    # A shift of each state, which no transform can follow, makes the weighting of the errors matter.
    data = frames + np.random.default_rng(0).normal(0, 0.3, (12, 4)).astype(np.float32)[pairs.states], pairs
    before, exact = likelihood(synthetic, data, form="identity"), likelihood(synthetic, data, steps=step, tau=0)
    for scheme in ("identity", "covariance", "precision"):
        score = likelihood(synthetic, data, steps=step, scheme=scheme, tau=0)
        assert before + 0.8 * (exact - before) < score < exact + 2e-3


@pytest.mark.parametrize("case", ["means", "shared", "by leaf"])
def test_the_adapted_model_is_the_density_of_the_untransformed_frames(synthetic, case):
    means = truths(synthetic)
    features = {"means": np.tile(rows.identity(4), (3, 1, 1)), "shared": means[[1, 1, 1]], "by leaf": means[::-1]}[case]
    speaker = transforms.SpeakerTransforms(features, means)
    model = transforms.adapted_model(synthetic.mixtures, TREE, speaker)
    assert model.num_groups == len(synthetic.gaussians.basis) * (3 if case == "by leaf" else 1)
    moved = transforms.adapted_means(synthetic.mixtures, TREE, speaker).gaussians.means
    frames = synthetic.draw(5)[0]
    scores = np.asarray(jax.jit(linear.component_scores)(model, frames))
    for component in range(24):
        leaf = TREE.leaf_of_state[component // 2]
        mean = means[leaf] @ np.append(synthetic.gaussians.means[component], 1)
        covariance = np.linalg.inv(features[leaf, :, :-1].T @ synthetic.precisions[component] @ features[leaf, :, :-1])
        density = scipy.stats.multivariate_normal(synthetic.undo(features[leaf], mean), covariance)
        np.testing.assert_allclose(scores[:, component], density.logpdf(frames) + np.log(0.5), rtol=1e-4, atol=1e-3)
        np.testing.assert_allclose(moved[component], mean, atol=1e-5)


def test_the_tree_splits_off_silence_and_then_finds_clusters(structured):
    cluster = np.arange(12) % 3
    means = structured.gaussians.means * 0.01 + np.array([0, 3, 30])[cluster[structured.mixtures.states], None]
    mixtures = dataclasses.replace(
        structured.mixtures, gaussians=dataclasses.replace(structured.gaussians, means=means)
    )
    silence = np.arange(12) < 2
    tree = regression.build_regression_tree(mixtures, np.arange(12.0), silence, 4)
    expected = np.where(silence, 3, cluster)
    np.testing.assert_array_equal(tree.leaf_of_state[:, None] == tree.leaf_of_state, expected[:, None] == expected)
    assert tree.parents[tree.leaf_of_state[0]] == 6 and tree.leaves_under()[-1].all()
    assert tree.parents[tree.leaf_of_state[3]] == tree.parents[tree.leaf_of_state[4]]
    for leaves in (1, 50):
        tree = regression.build_regression_tree(mixtures, np.zeros(12), silence & False, leaves)
        assert tree.num_leaves == len(set(tree.leaf_of_state)) == min(leaves, 12)


@pytest.mark.parametrize("options", [{"steps": "cmllr,map"}, {"scheme": "fast"}, {"iterations": 0}, {"tau": -1}])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError):
        AdaptOptions(**options)
