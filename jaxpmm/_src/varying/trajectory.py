"""The shift and the precision scale of each frame: `b_t = B h_t` and `z_t = max(1 + Z h_t, floor)`.

See Sim (2006), chapter 7. `h_t` holds the centroids' posteriors around frame t.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpmm._src import ragged, threads
from jaxpmm._src.arrays import Array
from jaxpmm._src.errors import InputError, require_positive
from jaxpmm._src.pytrees import STATIC, PyTree
from jaxpmm._src.varying import centroids, projection
from jaxpmm._src.varying.centroids import Centroids
from jaxpmm._src.varying.projection import Sparse

# The first and last frame, relative to t, of each block of posteriors that is averaged.
_CONTEXTS = ((-9, -6), (-5, -3), (-2, -1), (0, 0), (1, 2), (3, 5), (6, 9))
_REACH = _CONTEXTS[-1][1]
_TILES = 1024, 4096  # Frames: for an utterance, and for a long run of them.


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
        require_positive(self, "best_clusters", "keep")
        if not 0 < self.scale_floor < 1:
            raise InputError(f"the floor of the precision scale must lie between 0 and 1, not {self.scale_floor}")

    @property
    def contexts(self) -> tuple[tuple[int, int], ...]:
        return _CONTEXTS if self.context_expansion else ((0, 0),)


class Trajectory(PyTree):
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
        """Whether its rows carry a precision scale."""
        return self.scale is not None

    @property
    def projections(self) -> dict[str, Array]:
        """Those of "shift" and "scale" that are present: the parameters to train."""
        return {name: value for name, value in (("shift", self.shift), ("scale", self.scale)) if value is not None}

    def apply(
        self, frames: np.ndarray, lengths: np.ndarray, speakers: object = (), known: np.ndarray | None = None
    ) -> np.ndarray:
        """`rows` for any number of frames: those of utterances of these `lengths`, end to end."""
        if frames.shape != (wanted := (int(np.sum(lengths)), self.centroids.means.shape[1])):
            raise InputError(f"the trajectory needs frames of shape {wanted}, not {frames.shape}")
        on_device = jax.device_put(self)

        def one(tile: tuple[np.ndarray, np.ndarray, np.ndarray]) -> np.ndarray:
            times, utterances, inner = tile
            own = None if known is None else known[times]
            return np.asarray(rows(on_device, frames[times], utterances, own))[inner]

        return np.concatenate(list(threads.imap(one, tiles(lengths))))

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


@jax.jit
def survivors(trajectory: Trajectory, frames: Array) -> Array:
    """The posteriors of each frame's K best centroids, and then their numbers: [T, 2 K].

    No step changes them, so training finds them once, and passes them to the functions below as `known`.
    """
    options = trajectory.options
    shares, best = centroids.posteriors(trajectory.centroids, frames, options.best_clusters, options.keep)
    return jnp.hstack([jnp.where(shares >= options.threshold, shares, 0), best.astype(shares.dtype)])


def features(trajectory: Trajectory, frames: Array, known: Array | None = None) -> tuple[Array, Sparse]:
    """The posteriors [T, K] of the centroids that survive in frames [T, d], and `h_t` before context expansion."""
    made, options = jax.tree.map(jnp.asarray, trajectory.centroids), trajectory.options
    shares, numbers = jnp.split(survivors(trajectory, frames) if known is None else known, 2, 1)
    best = numbers.astype(jnp.int32)
    if not options.offset_features:
        return shares, Sparse(best, shares[..., None])
    offsets = (frames[:, None] - made.means[best]) * jnp.sqrt(made.precisions)[best]
    offsets = jnp.pad(offsets, ((0, 0), (0, 0), (1, 0)), constant_values=options.posterior_scale)
    return shares, Sparse(best, shares[..., None] * offsets)


def shift_and_scale(
    trajectory: Trajectory, frames: Array, utterances: Array | None = None, known: Array | None = None
) -> tuple[Array, Array]:
    """The shift `b` [T, d] of the means and the scale `z` [T, d] of the precisions' roots, for frames [T, d].

    Without fMPE the shift is None, and without pMPE the scale. An isotropic scale is [T, 1]. By default the
    frames are one utterance; otherwise `utterances` [T] gives each frame's. Training passes the centroids'
    posteriors, which it keeps, as `known`.
    """
    owners = jnp.zeros(len(frames), int) if utterances is None else utterances
    h = features(trajectory, frames, known)[1]
    found = {
        name: projection.in_context(trajectory.options.contexts, owners, projection.project(matrix, h))
        for name, matrix in trajectory.projections.items()
    }
    scale = jnp.maximum(1 + found["scale"], trajectory.options.scale_floor) if trajectory.scaled else None
    return found.get("shift"), scale


def as_rows(frames: Array, shift: Array | None, scale: Array | None) -> Array:
    """What `scaled.varying_model` scores: y = o - b, followed by z if there is one."""
    shifted = frames if shift is None else frames - shift
    return shifted if scale is None else jnp.hstack([shifted, scale])


@jax.jit
def rows(trajectory: Trajectory, frames: Array, utterances: Array, known: Array | None = None) -> Array:
    return as_rows(frames, *shift_and_scale(trajectory, frames, utterances, known))


def tiles(lengths: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Cuts utterances of these lengths into overlapping tiles of one size.

    Yields each one's frames; their utterances, with -1 beyond the ends; and which have all their context within it.
    """
    owners = ragged.spread(np.asarray(lengths))[0]
    size = _TILES[len(owners) > 2 * _TILES[1]]
    places = np.arange(-_REACH, size - _REACH)
    for start in range(0, max(len(owners), 1), size - 2 * _REACH):
        real = (start + places >= 0) & (start + places < len(owners))
        times = np.where(real, start + places, 0)
        yield times, np.where(real, owners[times], -1), real & (places >= 0) & (places < size - 2 * _REACH)
