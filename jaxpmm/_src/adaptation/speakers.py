"""One CMLLR transform for each speaker: the two steps of adaptive training and of a second decoding pass."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxpmm._src.adaptation import backoff, cmllr, gather
from jaxpmm._src.adaptation.backoff import TransformInfo, TransformOptions
from jaxpmm._src.adaptation.prepared import Prepared, prepare
from jaxpmm._src.adaptation.rows import TransformStats, identity
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import pairs as pair_kernels
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.model import Mixtures
from jaxpmm._src.gaussians.observe import form_of
from jaxpmm._src.pytrees import STATIC

_FEW = 2000  # Frames. For one clip, JAX's form of a kernel compiles sooner than the host's would repay.


class CmllrStats(TransformStats):
    """A speaker's statistics, and whether they are those of the model's diagonal stand-in."""

    approximate: bool = dataclasses.field(metadata=STATIC)


def _statistics(prepared: Prepared, speech: gather.Speech, transform: np.ndarray) -> TransformStats:
    model, seen = prepared.model, cmllr.transformed(transform, speech.frames)
    if not form_of(model.expand, prepared.dimension):
        model, seen = gather.expanded(model, seen, speech.classes, np.arange(model.num_groups))
    average = pair_kernels.average if len(seen) > _FEW else pair_kernels.weighted_values
    parameters = average(model, seen, speech.pairs, model.parameters)
    parts = gather.sum_by_class(gather.cmllr_kernel, speech.classes, speech.frames, speech.occupancy, parameters)
    return gather.pool(prepared, list(parts.items()))


def gather_cmllr(
    mixtures: Mixtures,
    frames: np.ndarray,
    pairs: Pairs,
    transform: np.ndarray | None = None,
    approximate: bool = False,
) -> CmllrStats:
    """Statistics that add across calls, and always refer to the untransformed frames.

    Args:
      mixtures: The model. Pass the same object for each speaker, so that it is factorised once.
      frames: [T, d], untransformed.
      pairs: The supervision: an alignment, or the occupancies of a lattice.
      transform: [d, d + 1], the speaker's current transform, under which components get their posteriors.
      approximate: Use a diagonal model with the same means and variances (Sim, 2006, section 6.3.2).
    """
    prepared = prepare(mixtures).stand_in("covariance" if approximate else "exact")
    speech = gather.sort_by_class(frames, pairs, prepared.group_of_state, prepared.dimension)
    transform = identity(prepared.dimension) if transform is None else transform
    total = _statistics(prepared, speech, transform) if len(speech.frames) else gather.pool(prepared, [])
    return CmllrStats(total.count, total.first, total.second, approximate)


def estimate_cmllr(
    mixtures: Mixtures,
    stats: Sequence[CmllrStats],
    options: TransformOptions | None = None,
    current: np.ndarray | None = None,
) -> tuple[np.ndarray, TransformInfo]:
    """Finite transforms [N, d, d + 1] for N speakers, starting from `current`, which has that shape too."""
    approximate = {part.approximate for part in stats}
    if len(approximate) > 1:
        raise InputError("exact and approximate CMLLR statistics cannot be estimated together")
    prepared = prepare(mixtures).stand_in("covariance" if any(approximate) else "exact")
    plain = [TransformStats(part.count, part.first, part.second) for part in stats]
    prior = prepared.prior(prepared.gaussians.means)
    return backoff.estimate(plain, prior, prepared.matrices, options or TransformOptions(), current)
