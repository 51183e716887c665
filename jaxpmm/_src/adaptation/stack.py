"""Stacks CMLLR, MLLR means and MLLR variances over a regression tree."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np

from jaxpmm._src.adaptation import backoff, gather, mllr
from jaxpmm._src.adaptation import transforms as transforms_lib
from jaxpmm._src.adaptation.prepared import SCHEMES, Prepared, prepare
from jaxpmm._src.adaptation.regression import RegressionTree
from jaxpmm._src.adaptation.rows import TransformStats
from jaxpmm._src.adaptation.transforms import SpeakerTransforms
from jaxpmm._src.errors import InputError
from jaxpmm._src.gaussians import pairs as pair_kernels
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.gaussians.model import Mixtures

STEPS = ("cmllr", "mllr", "variance")

_mean_kernel = jax.jit(mllr.mean_statistics)
_centring_kernel = jax.jit(mllr.centring_statistics)


@dataclasses.dataclass(frozen=True)
class AdaptOptions(backoff.TransformOptions):
    """What to adapt. A node below `min_count` takes its parent's transform; only the root takes a simpler form.

    Attributes:
      steps: "cmllr", "mllr" (means) and "variance", joined by commas. Each adapts the result of the last.
      scheme: "exact", or the diagonal stand-in for the precisions on which MLLR means are estimated:
        "identity", "covariance" or "precision". With any of those, CMLLR uses "covariance", the only
        one that keeps the frames' scale. Variances are always exact.
      iterations: How often each step is estimated, with component posteriors from its last estimate.
    """

    steps: str = "cmllr"
    scheme: str = "exact"
    iterations: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        if not set(self.order) <= set(STEPS):
            raise InputError(f"unknown adaptation steps {self.steps!r}; join any of {', '.join(STEPS)} by commas")
        if self.scheme not in SCHEMES:
            raise InputError(f"unknown adaptation scheme {self.scheme!r}; choose from {', '.join(SCHEMES)}")
        if self.iterations < 1:
            raise InputError("adaptation needs at least one iteration")

    @property
    def order(self) -> list[str]:
        return [step.strip() for step in self.steps.split(",")]


class _Step:
    """One step of the stack, for one model and tree."""

    def __init__(self, name: str, prepared: Prepared, tree: RegressionTree, options: AdaptOptions):
        self.name, self.prepared, self.tree, self.options = name, prepared, tree, options
        scheme = {"mllr": options.scheme, "cmllr": "covariance", "variance": "exact"}[name]
        self.target = prepared.stand_in("exact" if options.scheme == "exact" else scheme)
        class_of_state, self.leaves, self.groups = transforms_lib.classes_of_states(prepared, tree)
        self.target_groups = self.groups if self.target is prepared else np.zeros_like(self.groups)
        self.classes = class_of_state[prepared.states]

    def after(self, base: SpeakerTransforms, step: np.ndarray) -> SpeakerTransforms:
        """Stacks this step's transforms [L, d, D] on the earlier ones."""
        return SpeakerTransforms(
            base.features if self.name == "mllr" else transforms_lib.compose(step, base.features),
            base.means if self.name == "cmllr" else transforms_lib.compose(step, base.means),
        )

    def _frames(self, speech: gather.Speech, transforms: SpeakerTransforms) -> np.ndarray:
        return transforms_lib.apply_by_leaf(transforms.features, self.leaves[speech.classes], speech.frames)

    def _means(self, transforms: SpeakerTransforms) -> np.ndarray:
        return transforms_lib.apply_by_leaf(transforms.means, self.leaves[self.classes], self.prepared.gaussians.means)

    def _component_statistics(
        self, model: LinearModel, seen: np.ndarray, frames: np.ndarray, pairs: Pairs, means: np.ndarray
    ) -> dict[int, TransformStats]:
        """The part of MLLR's statistics that sums over components. Posteriors read the features `seen`."""
        # The frames ride along as further features, to which the model gives no weight.
        size = frames.shape[1]
        model = dataclasses.replace(model, parameters=np.pad(model.parameters, ((0, 0), (0, size))))
        sums = pair_kernels.accumulate(model, np.hstack([seen, frames]), pairs)[0]
        count, first = sums[:, 0].astype(np.float32), sums[:, -size:].astype(np.float32)
        if self.name == "mllr":
            first = np.asarray(transforms_lib.times_precision(self.target.mixtures.gaussians, first))
        used = np.flatnonzero(count > 0)
        used = used[np.argsort(self.classes[used], kind="stable")]
        arrays = (array[used] for array in (count, first, means, self.target.gaussians.coefficients))
        kernel = _mean_kernel if self.name == "mllr" else _centring_kernel
        return gather.sum_by_class(kernel, self.classes[used], *arrays)

    def _statistics(
        self, speech: gather.Speech, base: SpeakerTransforms, means: np.ndarray, latest: SpeakerTransforms
    ) -> dict[int, TransformStats]:
        """Each class's statistics, for the frames and means of `base`, with the posteriors of `latest`."""
        frames = self._frames(speech, base)
        seen = frames if latest.features is base.features else self._frames(speech, latest)
        latest_means = means if latest.means is base.means else self._means(latest)
        model = transforms_lib.model_with_means(self.prepared, latest_means)
        model, seen = gather.expanded(model, seen, speech.classes, self.groups)
        if self.name == "mllr":
            return self._component_statistics(model, seen, frames, speech.pairs, means)
        # Variances read only the coefficients among these parameters, so their means do not matter.
        target = model if self.target is self.prepared else transforms_lib.model_with_means(self.target, means)
        parameters = pair_kernels.average(model, seen, speech.pairs, target.parameters)
        stats = gather.sum_by_class(gather.cmllr_kernel, speech.classes, frames, speech.occupancy, parameters)
        if self.name == "cmllr":
            return stats
        centring = self._component_statistics(model, seen, frames, speech.pairs, means)
        return {name: mllr.variance_statistics(stats[name], part) for name, part in centring.items()}

    def run(self, speech: gather.Speech, base: SpeakerTransforms) -> SpeakerTransforms:
        counts = np.bincount(self.leaves[speech.classes], speech.occupancy, self.tree.num_leaves)
        least = max(self.options.min_count, self.options.least_count(self.options.form))
        nodes, node_of_leaf = np.unique(self.tree.back_off(counts, least), return_inverse=True)
        covers = self.tree.leaves_under()[nodes][:, self.leaves]
        means = self._means(base)
        prior = self.target.prior(np.zeros_like(means) if self.name == "variance" else means)
        latest, estimates = base, None
        for _ in range(self.options.iterations):
            parts = self._statistics(speech, base, means, latest).items()
            stats = [
                gather.pool(self.target, [(self.target_groups[c], part) for c, part in parts if on[c]]) for on in covers
            ]
            estimates, _ = backoff.estimate(
                stats,
                mllr.mean_prior(prior) if self.name == "mllr" else prior,
                self.target.matrices,
                self.options,
                estimates,
                jacobian=self.name != "mllr",
                bias=self.name != "variance",
            )
            latest = self.after(base, estimates[node_of_leaf])
        return latest


def adapt(
    mixtures: Mixtures,
    tree: RegressionTree,
    speakers: Iterable[tuple[np.ndarray, Pairs]],
    options: AdaptOptions | None = None,
) -> list[SpeakerTransforms]:
    """Estimates the transforms of each speaker, given as untransformed frames [T, d] and their supervision."""
    prepared, options = prepare(mixtures), options or AdaptOptions()
    class_of_state = transforms_lib.classes_of_states(prepared, tree)[0]
    steps = [_Step(name, prepared, tree, options) for name in options.order]
    results = []
    for frames, pairs in speakers:
        speech = gather.sort_by_class(frames, pairs, class_of_state, prepared.dimension)
        transforms = SpeakerTransforms.identity(tree.num_leaves, prepared.dimension)
        for step in steps if len(speech.frames) else ():
            transforms = step.run(speech, transforms)
        results.append(transforms)
    return results
