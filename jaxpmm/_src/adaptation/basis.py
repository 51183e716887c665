"""CMLLR from a few seconds of speech: a transform among those of the training speakers, and then a cautious full one.

After Povey and Yao, "A basis representation of constrained MLLR transforms for robust adaptation", 2012. Here the
basis is the training speakers' own transforms, and a Gaussian prior on its weights takes the place of their limit.
"""

import dataclasses

import numpy as np

from jaxpmm._src.adaptation import speakers
from jaxpmm._src.adaptation.backoff import TransformOptions
from jaxpmm._src.adaptation.cmllr import transformed
from jaxpmm._src.adaptation.rows import TransformStats, identity
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures

_MOST_DIRECTIONS = 64
# The prior is narrower than the speakers' true spread, since neighbouring frames are not independent evidence.
_SPREAD, _BIAS_DEVIATION = 0.3, 0.1
_NEWTON_STEPS, _HALVINGS = 3, 8


def basis_of(transforms: np.ndarray) -> np.ndarray:
    """The directions [K, d, D] in which transforms [S, d, D] leave the identity, each a deviation of the prior."""
    moves = (transforms - identity(transforms.shape[1])).reshape(len(transforms), -1)
    _, sizes, directions = np.linalg.svd(moves / np.sqrt(len(moves)), full_matrices=False)
    basis = (_SPREAD * sizes[:, None] * directions)[:_MOST_DIRECTIONS]
    return basis.reshape(-1, *transforms.shape[1:]).astype(np.float32)


def within(basis: np.ndarray, stats: TransformStats) -> np.ndarray:
    """The most probable `identity + weights . basis` under standard normal weights, from diagonal statistics."""
    flat, weights, start = basis.reshape(len(basis), -1), np.zeros(len(basis)), identity(basis.shape[1])
    curved = (stats.second @ basis.transpose(1, 2, 0)).reshape(-1, len(basis))
    quadratic, slope = flat @ curved + np.eye(len(basis)), flat @ stats.first.ravel() - start.ravel() @ curved

    def transform(weights: np.ndarray) -> np.ndarray:
        return start + np.tensordot(weights, basis, 1)

    def value(weights: np.ndarray) -> float:
        sign, log_determinant = np.linalg.slogdet(transform(weights)[:, :-1])
        return weights @ (slope - quadratic @ weights / 2) + stats.count * log_determinant if sign > 0 else -np.inf

    for _ in range(_NEWTON_STEPS):
        turns = np.linalg.inv(transform(weights)[:, :-1]) @ basis[:, :, :-1]
        gradient = slope - quadratic @ weights + stats.count * np.trace(turns, axis1=1, axis2=2)
        bend = turns.reshape(len(basis), -1) @ turns.mT.reshape(len(basis), -1).T
        step = np.linalg.lstsq(quadratic + stats.count * bend, gradient)[0]
        trials = (weights + step / 2**k for k in range(_HALVINGS))
        weights = next((trial for trial in trials if value(trial) >= value(weights)), weights)
    return transform(weights)


def estimate(
    mixtures: Mixtures,
    frames: np.ndarray,
    pairs: Pairs,
    basis: np.ndarray,
    options: TransformOptions,
    current: np.ndarray | None,
    approximate: bool,
) -> np.ndarray:
    """A transform [d, D] in the basis, with any bias, followed by one whose prior has `options.tau` frames."""
    d = frames.shape[1]
    biases = _BIAS_DEVIATION * np.eye(d)[:, :, None] * (np.arange(d + 1) == d)
    first = within(np.concatenate([basis, biases]), speakers.gather_cmllr(mixtures, frames, pairs, current, True))
    stats = speakers.gather_cmllr(mixtures, transformed(first, frames), pairs, None, approximate)
    options = dataclasses.replace(options, min_count=0.0, min_count_block=0.0, min_count_diagonal=0.0, sweeps=3)
    return speakers.estimate_cmllr(mixtures, [stats], options)[0][0] @ np.vstack([first, np.arange(d + 1) == d])
