"""The contract of the back ends: each kernel gives the same in Numba as in JAX."""

import chex
import jax
import numpy as np
import pytest

from jaxpmm._src import backend
from jaxpmm._src.adaptation import cmllr
from jaxpmm._src.cascade import cascade_ascent, cascade_criterion
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.scorer import all_scores
from jaxpmm._src.discriminative import criteria, lattice_free
from jaxpmm._src.gaussians import pairs
from jaxpmm._src.runtime import notebook
from jaxpmm._src.steps import cascade
from jaxpmm._src.training import alignment, lattice_pass, ml
from jaxpmm._src.training.rows import rows_of
from jaxpmm._src.varying import centroids, gradient, trajectory


class Cases:
    """For each kernel, calls of it on a trained system. Each yields arrays to compare."""

    def __init__(self, lab, folder):
        self.system, self.data = lab.resumed("hlda", folder)
        self.chunk = self.data.chunks[0]
        self.frames, self.offsets = rows_of(self.system, self.data)[self.chunk], self.chunk.offsets
        self.pairs, rng = self.data.occupancies(self.chunk), np.random.default_rng(0)
        made = centroids.make_centroids(self.system.mixtures, ml.component_occupancy(self.system, self.data), count=12)
        zero = trajectory.zero_trajectory(made, True, True, trajectory.TrajectoryOptions(best_clusters=3))
        self.path = trajectory.Trajectory(made, *rng.normal(0, 0.002, (2, *zero.shift.shape)).astype("f"), zero.options)

    def state_scoring(self, kernel):
        yield all_scores(kernel(self.system.linear())(self.frames[:600]))

    def pair_scoring(self, kernel):
        yield from (kernel(model)(own, self.pairs) for model, own in self._plain_and_scaled())

    def add_sums(self, kernel):
        for model, own in self._plain_and_scaled():
            sums = np.zeros(model.parameters.shape)
            yield np.array(kernel(model, own, self.pairs, None, sums)), sums, sums[:, 1]

    def weighted_values(self, kernel):
        for model, own in self._plain_and_scaled():
            yield kernel(model, own, self.pairs, self.system.mixtures.gaussians.means)

    def _plain_and_scaled(self):
        for system in (self.system, self.system.then(self.path)):
            yield system.linear(), system.rows(self.chunk.statics(), self.chunk.lengths)

    def _aligning(self):
        frames = self.chunk.split(self.frames)
        frames[3] = frames[3][:2]  # Too short for its transcript.
        return self.system, alignment.transcripts(self.system, self.chunk), self.system.scoring(), frames

    def best_paths(self, kernel):
        found = kernel(*self._aligning())
        assert found.pop(3) is None
        yield from (np.repeat(*path) for path in found)

    def state_occupancies(self, kernel):
        found = kernel(*self._aligning())
        assert found.pop(3) is None
        for own, visits, total in found:
            yield np.bincount(own.frames, own.weights * own.states), visits, np.array(total)

    def _cascade(self):
        options = cascade.CascadeOptions(layers=2, width=24, centroids=3, subspace=2, dimension=5)
        start = cascade._start(self.system.dimension, self.system.tree.num_states, options)
        start = jax.tree.map(lambda x: x + np.random.default_rng(0).normal(0, 0.1, x.shape).astype("f"), start)
        bigram = lattice_free.Bigram.counted(self.data.visits[0], cascade._successions(self.data))
        return CascadeScorer(start, self.frames.mean(0), self.frames.std(0), 0.5, 1.0, bigram)

    def windows(self):
        own, rng, options = self._cascade(), np.random.default_rng(0), cascade_ascent.Ascent(mixing=0.3)
        speech = cascade_ascent.Speech(
            [1], lambda _: (self.frames, cascade_ascent.likeliest(self.pairs, len(self.frames)))
        )
        frames, states = cascade_ascent.windows(speech, 32, options, rng)
        states[5, 5] = -1
        return own.cascade, own.bigram, 0.4, cascade_ascent.disturbed(own, frames, states, options, rng)


@pytest.fixture(scope="module")
def cases(lab, tmp_path_factory):
    return Cases(lab, tmp_path_factory.mktemp("stage"))


@pytest.mark.parametrize("name", sorted(backend.KERNELS))
def test_a_kernels_two_forms_agree(cases, name):
    found = []
    for side in ("host", "jax"):
        with backend.using(side):
            found.append(jax.tree.leaves(list(getattr(cases, name)(backend.KERNELS[name]))))
    assert found[0]
    for on_host, in_jax in zip(*found, strict=True):
        chex.assert_trees_all_close(in_jax, on_host, rtol=0, atol=1e-3 * np.abs(on_host).max() + 1e-6)


def test_only_general_kernels_have_two_forms():
    names = "add_sums best_paths pair_scoring state_occupancies state_scoring weighted_values"
    assert sorted(backend.KERNELS) == names.split()


def test_each_criterions_pass_exports_for_accelerators(cases):
    model, frames, mpe = cases.system.linear(), cases.frames[:1024], criteria.Criterion("mpe")
    blocks = pairs.Batch(frames.reshape(32, 32, -1), np.ones((32, 32), "f"), model.members()[:32], np.zeros(32, int))
    _, lattice = next(notebook.lattices(cases.system, cases.data))
    arcs = jax.tree.map(lambda x: x[None], lattice.competitors(mpe, np.zeros(len(lattice.pairs.frames))))
    ones = np.ones(len(frames), int)
    passes = [
        lambda: pairs.sum_kernel(model.parameters, model.expand, None, blocks),
        lambda: lattice_pass.batch_weights(mpe, arcs),
        lambda: cmllr.statistics(frames, ones, model.features(frames)[0]),
        lambda: gradient.pull_back(cases.path, frames, ones, ones, *[np.hstack([frames, frames])] * 2),
        lambda: jax.grad(cascade_criterion.criterion)(*cases.windows()),
    ]
    for one in passes:
        exported = jax.export.export(jax.jit(lambda one=one: jax.tree.leaves(one())), platforms=["cuda", "tpu"])()
        assert exported.out_avals and "_callback" not in exported.mlir_module()


def test_training_in_jax_gives_the_criterion_of_the_host(lab, tmp_path):
    """From one model and its lattices. Trained from the start, the two would round their way to different trees."""
    system, data = lab.resumed("hlda", tmp_path)
    data, found = notebook.with_lattices(system, data), []
    for side in ("host", "jax"):
        with backend.using(side):
            found.append(notebook.apply(lab.config().mpe, system, data)[1].curves["criterion"])
    np.testing.assert_allclose(*found, atol=2e-4)


def test_a_run_in_jax_reuses_nothing_of_the_hosts_and_trains_as_well(lab, tmp_path):
    on_host, in_jax = (
        lab.run(tmp_path / name, "mono", config=lab.config({"backend": name, "sets": ("dev",)}))["mono"]
        for name in ("host", "jax")
    )
    assert on_host["key"] != in_jax["key"]
    np.testing.assert_allclose(*(own["curves"]["log_likelihood"] for own in (on_host, in_jax)), atol=0.02)
