"""A cascade's features and their gradient on the host: products by BLAS, and the centroids' posteriors by Numba.

`varying.cascade` is the definition. A layer's mixtures fill the lanes of a vector, so their number must be a multiple.
"""

from collections.abc import Callable

import numba
import numpy as np

from jaxpmm._src import vectors
from jaxpmm._src.varying.cascade import NEGLIGIBLE, Cascade, Layer
from jaxpmm._src.vectors import LANES, add, add_product, load, multiply, store, subtract

_Pull = Callable[[np.ndarray], np.ndarray]


def serves(cascade: Cascade) -> bool:
    return all(layer.centroids.shape[2] % LANES == 0 for layer in cascade.layers)


@numba.njit(cache=True, nogil=True)
def _offset_features(points: np.ndarray, centroids: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """[N, K (1 + m) G], of points [N, m G]."""
    (count, m, width), zero = centroids.shape, vectors.zeros()
    out, step = np.empty((len(points), count * (1 + m) * width), np.float32), (1 + m) * width
    for n in range(len(points)):
        for g in range(0, width, LANES):
            point, row, peak, total = n * m * width + g, n * count * step + g, vectors.full(-np.inf), zero
            for k in range(count):
                squares = zero
                for j in range(m):
                    offset = subtract(load(points, point + j * width), load(centroids, (k * m + j) * width + g))
                    store(out, row + k * step + (1 + j) * width, offset)
                    squares = add_product(squares, offset, offset)
                score = add_product(load(log_weights, k * width + g), squares, vectors.full(-0.5))
                store(out, row + k * step, score)
                peak = vectors.maximum(peak, score)
            least = add(peak, vectors.full(NEGLIGIBLE))
            for at in range(row, row + count * step, step):
                density = vectors.add_exp(zero, vectors.maximum(load(out, at), least), peak)
                store(out, at, density)
                total = add(total, density)
            scale = vectors.divide(vectors.full(2.0), total)
            for at in range(row, row + count * step, step):
                share = multiply(load(out, at), scale)
                store(out, at, share)
                for j in range(1, 1 + m):
                    store(out, at + j * width, multiply(load(out, at + j * width), share))
    return out


@numba.njit(cache=True, nogil=True)
def _pull_offset_features(
    points: np.ndarray, centroids: np.ndarray, features: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes at the points, centroids and log weights, from the `slopes` at the features, which it overwrites."""
    count, m, width = centroids.shape
    at_points, at_centroids = np.zeros_like(points), np.zeros(centroids.shape, np.float32)
    at_weights, step = np.zeros((count, width), np.float32), (1 + m) * width
    for n in range(len(points)):
        for g in range(0, width, LANES):
            point, row, total = n * m * width + g, n * count * step + g, vectors.zeros()
            for at in range(row, row + count * step, step):
                own = vectors.zeros()
                for j in range(at, at + step, width):
                    own = add_product(own, load(features, j), load(slopes, j))
                store(slopes, at, own)
                total = add(total, own)
            total = multiply(total, vectors.full(-0.5))  # The posteriors are doubled.
            for k in range(count):
                at = row + k * step
                share = load(features, at)
                score = add_product(load(slopes, at), share, total)
                store(at_weights, k * width + g, add(load(at_weights, k * width + g), score))
                for j in range(m):
                    x, mean = point + j * width, (k * m + j) * width + g
                    slope = multiply(share, load(slopes, at + (1 + j) * width))
                    slope = add_product(slope, score, subtract(load(centroids, mean), load(points, x)))
                    store(at_points, x, add(load(at_points, x), slope))
                    store(at_centroids, mean, subtract(load(at_centroids, mean), slope))
    return at_points, at_centroids, at_weights


def _unit(rows: np.ndarray) -> tuple[np.ndarray, _Pull]:
    scale = (np.vecdot(rows, rows)[:, None] / rows.shape[1] + 1e-4) ** -0.5
    unit = rows * scale
    return unit, lambda slopes: (slopes - unit * (np.vecdot(unit, slopes)[:, None] / rows.shape[1])) * scale


def _shift(layer: Layer, rows: np.ndarray, count: int) -> tuple[np.ndarray, Callable[[np.ndarray], tuple]]:
    """The shifts of rows [T count, D], which go by time and then by window."""
    (unit, pull_unit), (before, own, after) = _unit(rows), np.split(layer.projection, 3)
    centroids, points = vectors.read_only(layer.centroids), unit @ own
    points[count:] += unit[:-count] @ before
    points[:-count] += unit[count:] @ after
    features = _offset_features(points, centroids, vectors.read_only(layer.log_weights))

    def pull(slopes: np.ndarray) -> tuple[np.ndarray, Layer]:
        at_points, at_means, at_weights = _pull_offset_features(points, centroids, features, slopes @ layer.shifts.T)
        at_unit = at_points @ own.T
        at_unit[:-count] += at_points[count:] @ before.T
        at_unit[count:] += at_points[:-count] @ after.T
        parts = unit[:-count].T @ at_points[count:], unit.T @ at_points, unit[count:].T @ at_points[:-count]
        return pull_unit(at_unit), Layer(np.concatenate(parts), at_means, at_weights, features.T @ slopes)

    return features @ layer.shifts, pull


def features(
    cascade: Cascade, frames: np.ndarray, gains: np.ndarray | None = None
) -> tuple[np.ndarray, Callable[[np.ndarray], Cascade]]:
    """`cascade.features`, but as [T, B, 2 e + 1]; and the function that takes slopes there to the cascade's.

    The states' Gaussians get a slope of zero.
    """
    count, e = len(frames), cascade.exit.shape[1]
    entered = frames.reshape(count, -1, len(cascade.entry)).swapaxes(0, 1).reshape(-1, len(cascade.entry))

    def gained(rows: np.ndarray, i: int) -> np.ndarray:
        return rows if gains is None else (rows.reshape(-1, count, rows.shape[1]) * gains[i, :, 0]).reshape(rows.shape)

    rows, pulls = entered @ cascade.entry, []
    for i, layer in enumerate(cascade.layers):
        shifts, pull_shift = _shift(layer, rows, count)
        rows += gained(shifts, i)
        pulls.append(pull_shift)
    unit, pull_unit = _unit(rows)
    last = 2 * (unit @ cascade.exit)

    def pull(slopes: np.ndarray) -> Cascade:
        slopes = slopes.reshape(len(last), -1)
        at_exit = 2 * (slopes[:, :e] - last * slopes[:, e:-1])
        at_rows, layers = pull_unit(at_exit @ cascade.exit.T), list[Layer]()
        for i in reversed(range(len(pulls))):
            more, layer = pulls[i](gained(at_rows, i))
            at_rows += more
            layers.insert(0, layer)
        nothing = np.zeros_like(cascade.means)
        return Cascade(entered.T @ at_rows, tuple(layers), unit.T @ at_exit, nothing, nothing)

    return np.hstack([last, -0.5 * last**2, np.ones_like(last[:, :1])]).reshape(-1, count, 2 * e + 1), pull
