"""LDA and HLDA, on synthetic classes."""

import numpy as np
import scipy.linalg

from jaxpmm import precision


def classes(seed=0):
    """Source 0 differs in mean, source 1 in variance, and the means of sources 1 to 4 vary a little, together."""
    rng = np.random.default_rng(seed)
    sources, mixing = rng.normal(size=(20, 1000, 5)), np.eye(5) + 0.3 * rng.normal(size=(5, 5))
    sources -= sources.mean(1, keepdims=True)
    sources[..., 0] += 2 * rng.normal(size=(20, 1))
    sources[..., 1] *= np.exp(0.6 * rng.normal(size=(20, 1)))
    sources[..., 1:] += 0.1 * rng.normal(size=(20, 1, 1)) + 0.02 * rng.normal(size=(20, 1, 4))
    return sources @ mixing.T, mixing


def gather(frames):
    return precision.Stats(np.full(len(frames), float(frames.shape[1])), frames.sum(1), frames.mT @ frames)


def scatters(frames):
    return np.mean([np.cov(each.T, bias=True) for each in frames], 0), np.cov(frames.mean(1).T, bias=True)


def test_lda_solves_the_generalised_eigenproblem():
    frames, _ = classes()
    within, between = scatters(frames)
    rows = np.asarray(precision.lda(gather(frames)))
    np.testing.assert_allclose(rows @ within @ rows.T, np.eye(5), atol=1e-3)
    np.testing.assert_allclose(
        rows @ between @ rows.T, np.diag(scipy.linalg.eigvalsh(between, within)[::-1]), atol=1e-3
    )


def test_hlda_finds_the_dimension_that_lda_cannot():
    frames, mixing = classes()

    def purity(rows):
        sources = np.asarray(rows)[:2] @ mixing
        return (np.abs(np.diag(sources)) / np.linalg.norm(sources, axis=1)).min()

    rows = np.asarray(precision.hlda(gather(frames), 2, 40, 10.0))
    assert purity(rows) > 0.99 > purity(precision.lda(gather(frames)))
    within, between = scatters(frames)
    np.testing.assert_allclose(np.diag(rows @ within @ rows.T), 1, atol=1e-3)
    assert (np.diff(np.diag(rows @ between @ rows.T)[2:]) <= 0).all()


def test_constant_and_repeated_dimensions_are_not_retained():
    frames, _ = classes()
    frames[..., 3], frames[..., 4] = 3, frames[..., 0]
    stats = gather(frames).scaled(1.0 * (np.arange(20) > 0))
    for rows in (precision.lda(stats), precision.hlda(stats, 2, 40, 10.0)):
        assert np.linalg.matrix_rank(np.asarray(rows, float)) == 5
        assert np.diag(rows @ scatters(frames[1:])[0] @ rows.T)[:2].min() > 0.9
