"""Twins on the host of what CMLLR runs for a diagonal model. JAX takes longer to trace those than a clip to decode."""

import numba
import numpy as np

from jaxpmm._src.adaptation import rows
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.gaussians import products
from jaxpmm._src.gaussians.model import Gaussians

_RIDGE = 100 * np.finfo(np.float32).eps


def _extended(vectors: np.ndarray) -> np.ndarray:
    return np.pad(vectors, ((0, 0), (0, 1)), constant_values=1)


def statistics(frames: np.ndarray, occupancy: np.ndarray, parameters: np.ndarray) -> TransformStats:
    """`cmllr.statistics`."""
    extended, size = _extended(frames), frames.shape[1] + 1
    second = products.weighted_sum_on_host(-2 * parameters[:, size:], extended)
    return TransformStats(occupancy.sum(), parameters[:, 1:size].T @ extended, second)


def expected_statistics(gaussians: Gaussians) -> TransformStats:
    """`cmllr.expected_statistics`, for one diagonal basis."""
    shares, extended = gaussians.coefficients / len(gaussians.means), _extended(gaussians.means)
    second, axis = products.weighted_sum_on_host(shares, extended), np.arange(shares.shape[1])
    second[:, axis, axis] += shares.T @ (1 / gaussians.coefficients)
    return TransformStats(np.ones((), second.dtype), (shares * gaussians.means).T @ extended, second)


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _sweep(
    transform: np.ndarray,
    inverse: np.ndarray,
    count: float,
    first: np.ndarray,
    second: np.ndarray,
    steps: np.ndarray,
    updates: int,
) -> None:
    """The loop of `rows.maximise`, in place. `inverse` [d, D] is that of A, transposed; with no `count`, it is idle."""
    d = len(transform)
    for index in range(updates):
        row = index % d
        gradient, cofactors = first[row] - second[row] @ transform[row], inverse[row].copy()
        step, direction = steps[row] @ gradient, steps[row] @ cofactors
        if count:
            a, b = direction @ cofactors, 1 + direction @ gradient
            step += direction * (2 * count / (b + np.copysign(np.sqrt(b * b + 4 * a * count), b)))
            moved = inverse @ step
            for j in range(d):
                factor = moved[j] / (1 + moved[row])
                for k in range(d):
                    inverse[j, k] -= factor * cofactors[k]
        for k in range(d + 1):
            transform[row, k] += step[k]


def solve(
    start: np.ndarray, stats: TransformStats, free: np.ndarray, prior: TransformStats, updates: int, jacobian: bool
) -> tuple[np.ndarray, float]:
    """`rows.maximise` with a prior, and the gain for each frame over the identity. It is NaN if that fails."""
    whole, both, transform = stats + prior, free[:, :, None] & free[:, None], np.array(start, float)
    first, second = (np.ascontiguousarray(x, float) for x in (whole.first, whole.second))
    ridge = np.where(free, _RIDGE * np.diagonal(second, axis1=1, axis2=2), 1)
    curvatures = np.where(both, second, 0) + ridge[:, None] * np.eye(free.shape[1])
    try:
        np.linalg.cholesky(curvatures)
        inverse = np.linalg.inv(transform[:, :-1]).T if jacobian else np.eye(len(free))
        steps, count = np.where(both, np.linalg.inv(curvatures), 0), float(whole.count) * jacobian
    except np.linalg.LinAlgError:
        return start, np.nan
    _sweep(transform, np.ascontiguousarray(np.pad(inverse, ((0, 0), (0, 1)))), count, first, second, steps, updates)

    def value(x: np.ndarray) -> float:
        volume = stats.count * np.linalg.slogdet(x[:, :-1])[1] if jacobian else 0
        return np.vdot(x, stats.first - 0.5 * (stats.second @ x[:, :, None])[..., 0]) + volume

    with np.errstate(all="ignore"):
        gain = (value(transform) - value(rows.identity(len(free)).astype(float))) / stats.count
        return transform.astype(np.float32), gain
