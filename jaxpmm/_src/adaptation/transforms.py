"""A speaker's transforms over a regression tree, and the model that they make."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxpmm._src.adaptation import cmllr, rows
from jaxpmm._src.adaptation.prepared import Prepared, prepare
from jaxpmm._src.adaptation.regression import RegressionTree
from jaxpmm._src.arrays import Array, einsum
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import linear
from jaxpmm._src.gaussians.model import Gaussians, Mixtures
from jaxpmm._src.pytrees import PyTree


class SpeakerTransforms(PyTree):
    """Any stack of adaptations, reduced to two transforms [L, d, D] for each leaf of a regression tree.

    A component scores log N(features(o); means(mean), P) + log|A of features|. A variance
    transform H is part of both, because H (o - mean) = H o - H mean.
    """

    features: Array
    means: Array

    @classmethod
    def identity(cls, leaves: int, dimension: int) -> "SpeakerTransforms":
        return cls(*np.tile(rows.identity(dimension), (2, leaves, 1, 1)))


def compose(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The transforms [..., d, D] that apply `inner` and then `outer`."""
    product = outer[..., :-1] @ inner
    product[..., -1] += outer[..., -1]
    return product


def is_identity(transforms: np.ndarray) -> bool:
    return bool(np.all(transforms == rows.identity(transforms.shape[-2])))


def apply_by_leaf(transforms: np.ndarray, leaves: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Puts each of `vectors` [N, d] through the transform, from [L, d, D], of its leaf [N]."""
    if is_identity(transforms):
        return vectors
    moved = np.empty_like(vectors)
    for leaf, transform in enumerate(transforms):
        index = np.flatnonzero(leaves == leaf)
        moved[index] = cmllr.transformed(transform, vectors[index])
    return moved


def classes_of_states(prepared: Prepared, tree: RegressionTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Divides the leaves further by basis, into C classes: each state's class [S], each class's leaf and group [C]."""
    if len(tree.leaf_of_state) != len(prepared.group_of_state):
        raise InputError(
            f"the regression tree has {len(tree.leaf_of_state)} states, the model {len(prepared.group_of_state)}"
        )
    groups = len(prepared.gaussians.basis)
    keys, classes = np.unique(np.asarray(tree.leaf_of_state) * groups + prepared.group_of_state, return_inverse=True)
    return classes.astype(np.int32), keys // groups, keys % groups


@jax.jit
def times_precision(gaussians: Gaussians, vectors: Array) -> Array:
    """P_m v_m for vectors [M, d]."""
    return gaussians.map(gaussians.family.multiply, gaussians.coefficients, vectors)


@jax.jit
def _move_means(parameters: Array, gaussians: Gaussians, means: Array) -> Array:
    """New natural parameters that reuse the determinants within the old ones."""
    columns = slice(1, 1 + means.shape[1])
    pull = times_precision(gaussians, means)
    shift = einsum("md,md->m", parameters[:, columns], gaussians.means) - einsum("md,md->m", pull, means)
    return parameters.at[:, 0].add(0.5 * shift).at[:, columns].set(pull)


def model_with_means(prepared: Prepared, means: np.ndarray) -> linear.LinearModel:
    """The linear model with other means [M, d]."""
    if means is prepared.gaussians.means:
        return prepared.model
    parameters = _move_means(prepared.model.parameters, prepared.mixtures.gaussians, means)
    return dataclasses.replace(prepared.model, parameters=parameters)


def _expand(inner: Partial, transforms: Array, groups: Array, frames: Array, index: Array) -> Array:
    return inner(cmllr.apply_transform(jnp.asarray(transforms)[index], frames), jnp.asarray(groups)[index])


def _means(prepared: Prepared, tree: RegressionTree, transforms: SpeakerTransforms) -> np.ndarray:
    shape = (tree.num_leaves, prepared.dimension, prepared.dimension + 1)
    if transforms.features.shape != shape or transforms.means.shape != shape:
        raise InputError(f"this model and tree need transforms of shape {shape}, not {transforms.features.shape}")
    leaves = np.asarray(tree.leaf_of_state)[prepared.states]
    return apply_by_leaf(np.asarray(transforms.means), leaves, prepared.gaussians.means)


def adapted_means(mixtures: Mixtures, tree: RegressionTree, transforms: SpeakerTransforms) -> Mixtures:
    """The mixtures with transformed means. They score frames that went through `transforms.features`."""
    means = _means(prepare(mixtures), tree, transforms)
    return dataclasses.replace(mixtures, gaussians=dataclasses.replace(mixtures.gaussians, means=means))


def adapted_model(mixtures: Mixtures, tree: RegressionTree, transforms: SpeakerTransforms) -> linear.LinearModel:
    """The speaker's model of untransformed frames, with the Jacobians in its constants.

    It keeps the model's own groups, and so its cost, unless the leaves transform the frames differently.
    """
    prepared = prepare(mixtures)
    classes, leaves, groups = classes_of_states(prepared, tree)
    model = model_with_means(prepared, _means(prepared, tree, transforms))
    features = np.asarray(transforms.features)
    if is_identity(features):
        return model
    if np.all(features == features[0]):
        groups = np.arange(model.num_groups)
        classes, leaves = prepared.group_of_state, np.zeros_like(groups)
    classes = classes[prepared.states]
    parameters = np.array(model.parameters)
    parameters[:, 0] += np.linalg.slogdet(features[:, :, :-1].astype(np.float64))[1][leaves[classes]]
    return dataclasses.replace(
        model,
        parameters=jnp.asarray(parameters),
        groups=jnp.asarray(classes),
        expand=Partial(_expand, model.expand, jnp.asarray(features[leaves]), jnp.asarray(groups, jnp.int32)),
        num_groups=len(groups),
    )
