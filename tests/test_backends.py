"""The contract of the back ends: each kernel gives the same in Numba as in JAX."""

import chex
import jax
import numpy as np
import pytest
from jax.tree_util import Partial

from jaxpmm._src import backend, devices
from jaxpmm._src.cascade import cascade_ascent, cascade_criterion
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.scorer import all_scores
from jaxpmm._src.discriminative import lattice_free
from jaxpmm._src.gaussians import observe
from jaxpmm._src.recogniser.system import Adaptive
from jaxpmm._src.runtime import notebook
from jaxpmm._src.steps import cascade
from jaxpmm._src.training import lattice_pass, ml, trajectory_pass
from jaxpmm._src.training.rows import rows_of, survivors
from jaxpmm._src.training.speaker_stats import Sample
from jaxpmm._src.training.stores import Scratch
from jaxpmm._src.varying import centroids, trajectory


class Cases:
    """For each kernel, calls of it on a trained system. Each yields arrays to compare."""

    def __init__(self, lab, folder):
        self.system, self.data = lab.resumed("hlda", folder)
        self.folder, self.lattices = folder, notebook.with_lattices(self.system, self.data).lattices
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

    def _fresh(self):
        return self.data.replace(scratch=Scratch(self.folder / backend.current()))

    def _whole(self, store):
        return np.concatenate([store[chunk] for chunk in self.data.chunks])

    def realigned(self, kernel):
        items = list(self.data.items)
        items[3] = items[3]._replace(length=2)  # Too short for its transcript.
        data = kernel(self.system, self._fresh().of(items))
        assert data.alignments[data.chunks[0]].sizes[3] == 0
        yield data.visits[0], data.visits[1]
        yield from (tuple(data.alignments[chunk]) for chunk in data.chunks)

    def corpus_sums(self, kernel):
        data = self._fresh()
        some = data.only(lambda item: item.length % 2)
        for system, own, what in ((self.system, data, observe.FULL), (self.system.then(self.path), some, None)):
            sums, log_likelihood = kernel(own, system.linear(), rows_of(system, own), what)
            yield np.array(log_likelihood), sums, sums[:, 1]

    def _adapted(self):
        data, rng, d = self._fresh(), np.random.default_rng(0), self.system.dimension
        names = sorted({item.speaker for item in data.items})[1:]
        transforms = {name: np.float32(np.eye(d, d + 1) + rng.normal(0, 0.02, (d, d + 1))) for name in names}
        adaptive = Adaptive(self.system, self.system.mixtures, np.zeros(0), None, False, None)
        return self.system.then(adaptive), data.replace(transforms=transforms)

    def transformed_rows(self, kernel):
        system, data = self._adapted()
        yield self._whole(kernel(system.then(self.path), data))

    def mapped_rows(self, kernel):
        data = self._fresh()
        yield self._whole(kernel(data, Partial(jax.numpy.square), rows_of(self.system, data)))

    def varied_rows(self, kernel):
        data = self._fresh()
        inputs = rows_of(self.system, data)
        yield self._whole(kernel(data, self.path, inputs, survivors(data, self.path, inputs)))

    def speaker_stats(self, kernel):
        found = kernel(*self._adapted(), Sample(2, np.where(self.system.tree.silence, 0.1, 1)), False)
        yield from (stats for spans in found for stats in spans)

    def signed_pairs(self, kernel):
        data = self._fresh().replace(lattices=self.lattices)
        for name in ("mpe", "mmi", "mce"):
            options = lattice_pass.CriterionOptions(name, boost=0.1, folds=2)
            lattices = lattice_pass.lattices_for(self.system, data, options)
            signed, totals = kernel(self.system, data, lattices._replace(keep=lambda item: item.length % 5))
            yield totals[0], totals[1]
            for chunk in data.chunks:
                frames, states, weights = signed[chunk]
                yield np.bincount(frames, weights * states, chunk.lengths.sum()) / 10

    def trajectory_gradient(self, kernel):
        system, data = self.system.then(self.path), self._fresh()
        model, inputs, rows = system.linear(), rows_of(self.system, data), rows_of(system, data)
        speech = trajectory_pass.Speech(inputs, survivors(data, self.path, inputs), rows, rows)
        some, other = data.only(lambda item: item.length % 2), 0.9 * np.asarray(model.parameters)
        terms = trajectory_pass.Term(data, model.parameters), trajectory_pass.Term(some, -other, other)
        yield kernel(self.path, model, data, speech, terms)

    def _cascade(self):
        options = cascade.CascadeOptions(layers=2, width=24, units=9, dimension=5)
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
    names = "add_sums pair_scoring state_scoring weighted_values"
    passes = (
        "corpus_sums mapped_rows realigned signed_pairs speaker_stats trajectory_gradient transformed_rows varied_rows"
    )
    assert sorted(backend.KERNELS) == sorted(f"{names} {passes}".split())


def test_every_pass_exports_for_accelerators(cases, monkeypatch):
    calls, run = {}, devices._jitted
    monkeypatch.setattr(devices, "_jitted", lambda *given: calls.update({given[0]: given}) or run(*given))
    with backend.using("jax"):
        for name in ("realigned", "corpus_sums", "speaker_stats", "signed_pairs", "trajectory_gradient"):
            next(getattr(cases, name)(backend.KERNELS[name]))
    assert len(calls) > 10
    passes = [(run, given) for given in calls.values()]
    for function, given in [*passes, (cascade_criterion.criterion_and_slope, cases.windows())]:
        exported = jax.export.export(function, platforms=["cuda", "tpu"])(*given)
        assert exported.out_avals and "_callback" not in exported.mlir_module()


def test_training_in_jax_gives_the_criterion_of_the_host(lab, tmp_path):
    """From one model and its lattices. Trained from the start, the two would round their way to different trees."""
    system, data = lab.resumed("hlda", tmp_path)
    data, found = notebook.with_lattices(system, data), []
    for side in ("host", "jax"):
        with backend.using(side):
            found.append(
                notebook.apply(lab.config().mpe, system, data.replace(scratch=Scratch(tmp_path / side)))[1].curves[
                    "criterion"
                ]
            )
    np.testing.assert_allclose(*found, atol=2e-4)


def test_a_run_in_jax_reuses_nothing_of_the_hosts_and_trains_as_well(lab, tmp_path):
    on_host, in_jax = (
        lab.run(tmp_path / name, "mono", config=lab.config({"backend": name, "sets": ("dev",)}))["mono"]
        for name in ("host", "jax")
    )
    assert on_host["key"] != in_jax["key"]
    np.testing.assert_allclose(*(own["curves"]["log_likelihood"] for own in (on_host, in_jax)), atol=0.02)
