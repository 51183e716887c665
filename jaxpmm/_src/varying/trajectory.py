"""The shift and the precision scale of each frame: `b_t = B h_t` and `z_t = max(1 + Z h_t, floor)`.

See Sim (2006), chapter 7. `h_t` holds the centroids' posteriors around frame t.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxpmm._src import backend
from jaxpmm._src.arrays import STATIC, Array, bucket, padded, pytree
from jaxpmm._src.errors import InputError
from jaxpmm._src.varying import dense, projection
from jaxpmm._src.varying.centroids import Centroids, SparsePosteriors, select

# The first and last frame, relative to t, of each block of posteriors that is averaged.
_CONTEXTS = ((-9, -6), (-5, -3), (-2, -1), (0, 0), (1, 2), (3, 5), (6, 9))
_BATCH = 4096  # Frames.


@dataclasses.dataclass(frozen=True)
class TrajectoryOptions:
    """What `h_t` holds.

    Attributes:
      context_expansion: Append the mean posteriors over frames {1, 2}, {3..5} and {6..9} on each side.
        Frames beyond the utterance count as zero.
      offset_features: Replace each posterior h by `h [posterior_scale, (o - mean) / deviation]`.
      posterior_scale: Keeps the one plain posterior from being drowned by its d offsets, since the
        step rule moves every element about equally.
      best_clusters: The posteriors are normalised over the centroids of this many clusters.
      threshold: The least posterior.
      keep: The most posteriors in a frame.
      scale_floor: The least z.
      isotropic: Whether a frame has one z for all dimensions. Any family then scores about as fast as without it.
    """

    context_expansion: bool = True
    offset_features: bool = True
    posterior_scale: float = 5.0
    best_clusters: int = 5
    threshold: float = 0.1
    keep: int = 4
    scale_floor: float = 0.1
    isotropic: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.scale_floor < 1:
            raise InputError(f"the floor of the precision scale must lie between 0 and 1, not {self.scale_floor}")

    @property
    def contexts(self) -> tuple[tuple[int, int], ...]:
        return _CONTEXTS if self.context_expansion else ((0, 0),)


@pytree
class Trajectory:
    """The time-varying part of a model.

    A projection is [C, W, X d]. For each centroid it maps W = 1 posterior, or W = 1 + d offset
    features, to d values in each of X = 1 or 7 contexts. An isotropic Z gives one value in each.

    Attributes:
      centroids: The C centroids.
      shift: B, or None without fMPE.
      scale: Z, or None without pMPE.
      options: What the projections read.
    """

    centroids: Centroids
    shift: Array | None
    scale: Array | None
    options: TrajectoryOptions = dataclasses.field(metadata=STATIC)

    @property
    def scaled(self) -> bool:
        """Whether the rows of `vary` carry a precision scale."""
        return self.scale is not None

    @property
    def projections(self) -> dict[str, Array]:
        """Those of "shift" and "scale" that are present: the parameters to train."""
        return {name: value for name, value in (("shift", self.shift), ("scale", self.scale)) if value is not None}

    def shape_of(self, name: str) -> tuple[int, int, int]:
        count, dimension = self.centroids.means.shape
        values = 1 if name == "scale" and self.options.isotropic else dimension
        return count, 1 + dimension * self.options.offset_features, len(self.options.contexts) * values


def zero_trajectory(
    centroids: Centroids, shift: bool = True, scale: bool = False, options: TrajectoryOptions | None = None
) -> Trajectory:
    """A trajectory that changes nothing yet, with B (fMPE), Z (pMPE) or both."""
    return extend(Trajectory(centroids, None, None, options or TrajectoryOptions()), shift, scale)


def extend(trajectory: Trajectory, shift: bool = False, scale: bool = False) -> Trajectory:
    """Adds the named projections, at zero, where they are missing: for example pMPE after fMPE."""
    zeros: dict[str, Any] = {
        name: np.zeros(trajectory.shape_of(name), np.float32)
        for name, wanted in (("shift", shift), ("scale", scale))
        if wanted and name not in trajectory.projections
    }
    return dataclasses.replace(trajectory, **zeros)


def posteriors_of(trajectory: Trajectory, frames: np.ndarray) -> SparsePosteriors | None:
    """`centroids.select` with the trajectory's own settings, for the host to reuse. JAX finds its own."""
    options = trajectory.options
    if backend.current() == "jax":
        return None
    return select(trajectory.centroids, frames, options.best_clusters, options.threshold, options.keep)


def lay_out(
    trajectory: Trajectory, frames: np.ndarray, offsets: np.ndarray, posteriors: SparsePosteriors | None = None
) -> projection.Layout:
    """`h_t` for all frames, in the sparse form that the projections read."""
    options = trajectory.options
    return projection.lay_out(
        trajectory.centroids,
        frames,
        offsets,
        posteriors or select(trajectory.centroids, frames, options.best_clusters, options.threshold, options.keep),
        options.contexts,
        options.posterior_scale if options.offset_features else None,
    )


def padded_batches(frames: np.ndarray, offsets: np.ndarray) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
    """Runs of whole utterances: the first and the end frame, and the padded frames with the utterance of each."""
    owners, start = projection.utterance_bounds(offsets, len(frames))[:, 0], 0
    least = _BATCH if len(offsets) > 2 else _BATCH // 8
    while start < len(frames):
        last = np.searchsorted(offsets, start + _BATCH, "right") - 1
        stop = int(max(offsets[last], offsets[np.searchsorted(offsets, start, "right")]))
        size = bucket(stop - start, least)
        yield start, stop, padded(frames[start:stop], size), padded(owners[start:stop], size, -1)
        start = stop


def _vary_on_host(
    trajectory: Trajectory, frames: np.ndarray, offsets: np.ndarray, posteriors: SparsePosteriors | None = None
) -> np.ndarray:
    layout = lay_out(trajectory, frames, offsets, posteriors)
    shifted = layout.frames
    if trajectory.shift is not None:
        shifted = shifted - projection.apply(layout, trajectory.shift)
    if trajectory.scale is None:
        return shifted
    scale = np.maximum(1 + projection.apply(layout, trajectory.scale), np.float32(trajectory.options.scale_floor))
    return np.hstack([shifted, scale])


@backend.twin(_vary_on_host)
def vary(
    trajectory: Trajectory, frames: np.ndarray, offsets: np.ndarray, posteriors: SparsePosteriors | None = None
) -> np.ndarray:
    """The rows that `scaled.varying_model` scores: y = o - b, [T, d], followed by z if there is a Z.

    Args:
      trajectory: The projections.
      frames: [T, d], the observations o.
      offsets: [U + 1], where each utterance starts, and T. Context stays within an utterance.
      posteriors: `posteriors_of(trajectory, frames)`, if they are at hand.
    """
    trajectory, batches = jax.device_put(trajectory), padded_batches(frames, offsets)
    return np.concatenate([np.asarray(dense.rows(trajectory, *batch))[: b - a] for a, b, *batch in batches])
