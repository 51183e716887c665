"""The contract of the back ends: each twin gives the same on the host as in JAX, and each pass is one program."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

from jaxpmm._src import backend
from jaxpmm._src.adaptation import cmllr, gather, rows
from jaxpmm._src.adaptation.prepared import prepare
from jaxpmm._src.adaptation.speakers import gather_cmllr
from jaxpmm._src.decoding.scorer import all_scores
from jaxpmm._src.discriminative import lattice_free, lattice_kernel
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.gaussians import pairs
from jaxpmm._src.steps import cascade
from jaxpmm._src.training import alignment, lattice_pass, ml
from jaxpmm._src.training.rows import rows_of
from jaxpmm._src.varying import (
    cascade_ascent,
    cascade_criterion,
    centroids,
    gradient,
    scaled,
    splines,
    stream,
    trajectory,
)

pytestmark = pytest.mark.xdist_group("examples")


class Cases:
    """For each twin, calls of it on a trained system. Each yields arrays to compare."""

    def __init__(self, lab, folder):
        self.system, self.data = lab.resumed("hlda", folder)
        self.chunk = self.data.chunks[0]
        self.frames, self.offsets = rows_of(self.system, self.data)[self.chunk], self.chunk.offsets
        self.pairs, rng = self.data.occupancies(self.chunk), np.random.default_rng(0)
        made = centroids.make_centroids(self.system.mixtures, ml.component_occupancy(self.system, self.data), count=12)
        zero = trajectory.zero_trajectory(made, True, True, trajectory.TrajectoryOptions(best_clusters=3))
        self.path = trajectory.Trajectory(made, *rng.normal(0, 0.002, (2, *zero.shift.shape)).astype("f"), zero.options)
        self.samples = rng.normal(0, 1000, 9000).astype("f")

    def product(self, twin):
        yield twin(self.frames, self.frames[:5].T)

    def scatter(self, twin):
        yield twin(self.frames[:700])

    def block_powers(self, twin):
        options = FeatureOptions()
        yield np.log(twin(self.samples, options.framing(8000), [options.bank(8000, x) for x in (1, 0.9)], 0.97))

    def cepstra_of(self, twin):
        yield from (
            twin(self.samples[:920].reshape(40, 23) ** 2, 8000, FeatureOptions(kind), 0.9) for kind in ("mfcc", "plp")
        )

    def linear_scoring(self, twin):
        yield all_scores(twin(self.system.linear())(self.frames[:600]))

    def spline_scoring(self, twin):
        rng, frames = np.random.default_rng(0), self.frames[:600]
        smooth, categories = rng.normal(size=frames.shape), rng.integers(0, 3, frames.shape)
        for values, knots, categorical in ((smooth, 4, False), (smooth, 5, False), (categories, 5, True)):
            flat = splines.initialise_splines(self.system.mixtures, values, knots, categorical)
            offsets, scales = rng.uniform(0.5, 1.5, (2, *flat.offsets.shape)).astype("f")
            for own in (scales, None):
                score = twin(self.system.mixtures, dataclasses.replace(flat, offsets=offsets - 1, scales=own))
                yield all_scores(score(np.hstack([frames, values], dtype="f")))

    def add_sums(self, twin):
        for model, own in self._plain_and_scaled():
            sums = np.zeros(model.parameters.shape)
            yield np.array(twin(model, own, self.pairs, None, sums)), sums, sums[:, 1]

    def weighted_values(self, twin):
        for model, own in self._plain_and_scaled():
            yield twin(model, own, self.pairs, self.system.mixtures.gaussians.means)

    def _plain_and_scaled(self):
        for system in (self.system, self.system.replace(trajectory=self.path)):
            yield system.linear(), system.rows(self.frames, self.chunk.statics(), self.chunk.lengths)

    def _aligning(self):
        frames = self.chunk.split(self.frames)
        frames[3] = frames[3][:2]  # Too short for its transcript.
        return self.system, alignment.transcripts(self.system, self.chunk), self.system.scoring(), frames

    def best_paths(self, twin):
        found = twin(*self._aligning())
        assert found.pop(3) is None
        yield from (np.repeat(*path) for path in found)

    def state_occupancies(self, twin):
        found = twin(*self._aligning())
        assert found.pop(3) is None
        for own, visits, total in found:
            yield np.bincount(own.frames, own.weights * own.states), visits, np.array(total)

    def lattices(self, **settings):
        return lattice_pass.lattices_for(
            self.system, self.data, lattice_pass.CriterionOptions(negligible=0.0, **settings)
        )

    def weigh_lattices(self, twin):
        for name in ("mpe", "mmi", "mce"):
            weighed = twin(self.system, self.data, self.lattices(criterion=name, boost=0.05, held_out=2), False)
            signed = weighed.signed[self.chunk]
            yield np.array(weighed.value), weighed.sides, np.bincount(signed.states, signed.weights, 70)

    def speaker_statistics(self, twin):
        prepared = prepare(self.system.mixtures)
        speech = gather.sort_by_class(self.frames, self.pairs, prepared.group_of_state, prepared.dimension)
        yield twin(prepared, speech, 1.1 * rows.identity(prepared.dimension))

    def linearise(self, twin):
        yield twin(self.system.mixtures)

    def statistics(self, twin):
        parameters = np.random.default_rng(0).normal(size=(300, 2 * self.system.dimension + 6)).astype("f")
        yield twin(self.frames[:300], self.pairs.weights[:300], parameters)

    def expected_statistics(self, twin):
        yield twin(self.system.mixtures.gaussians)

    def solve_rows(self, twin):
        prepared, d = prepare(self.system.mixtures), self.system.dimension
        own, prior = (
            gather_cmllr(prepared.mixtures, 1.2 * self.frames, self.pairs),
            prepared.prior(prepared.gaussians.means),
        )
        stats = rows.TransformStats(*(np.array([x, x], "f") for x in (own.count, own.first, own.second)))
        free = np.array([rows.free_entries(form, d) for form in ("full", "block")])
        for jacobian in (True, False):
            yield twin(np.array([rows.identity(d)] * 2), stats, free, prior.scaled(50), None, 2 * d + 3, jacobian)

    def vary(self, twin):
        yield twin(self.path, self.frames, self.offsets)

    def _stream(self):
        options = cascade.CascadeOptions(layers=2, width=24, centroids=3, subspace=2, dimension=5)
        start = cascade._start(self.system.dimension, self.system.tree.num_states, options)
        start = jax.tree.map(lambda x: x + np.random.default_rng(0).normal(0, 0.1, x.shape).astype("f"), start)
        bigram = lattice_free.Bigram.counted(self.data.visits[0], cascade._successions(self.data))
        return stream.Stream(start, self.frames.mean(0), self.frames.std(0), 0.5, 1.0, bigram)

    def tile_features(self, twin):
        yield twin(self._stream().cascade, self.frames[:180].reshape(3, 60, -1))

    def windows(self):
        own, rng, options = self._stream(), np.random.default_rng(0), cascade_ascent.Ascent(mixing=0.3)
        speech = cascade_ascent.Speech(
            [1], lambda _: (self.frames, cascade_ascent.likeliest(self.pairs, len(self.frames)))
        )
        frames, states = cascade_ascent.windows(speech, 32, options, rng)
        states[5, 5] = -1
        return own.cascade, own.bigram, 0.4, cascade_ascent.disturbed(own, frames, states, options, rng)

    def criterion_and_slope(self, twin):
        yield twin(*self.windows())

    def projection_gradient(self, twin):
        model, varied = (
            scaled.varying_model(self.system.mixtures, True),
            trajectory.vary(self.path, self.frames, self.offsets),
        )
        terms = [gradient.Term(self.pairs, model.parameters), gradient.Term(self.pairs, *[0.5 * model.parameters] * 2)]
        yield twin(self.path, model, self.frames, self.offsets, terms, gradient.Known(None, varied))


@pytest.fixture(scope="module")
def cases(lab, tmp_path_factory):
    return Cases(lab, tmp_path_factory.mktemp("stage"))


@pytest.mark.parametrize("name", sorted(backend.TWINS))
def test_twins_agree(cases, name):
    found = []
    for side in ("host", "jax"):
        with backend.using(side):
            found.append(jax.tree.leaves(list(getattr(cases, name)(backend.TWINS[name]))))
    assert found[0]
    for on_host, in_jax in zip(*found, strict=True):
        chex.assert_trees_all_close(in_jax, on_host, rtol=0, atol=1e-3 * np.abs(on_host).max() + 1e-6)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_each_pass_exports_as_one_program(cases, platform):
    model, lattices = cases.system.linear(), cases.lattices()
    members, frames, window = model.members(), cases.frames[:1024], cases.pairs.window(0, 1024)
    _, batch = next(lattice_pass._batches(cases.system, cases.data, lattices)(cases.chunk))
    blocks = pairs.Batch(frames.reshape(32, 32, -1), np.ones((32, 32), "f"), members[:32], np.zeros(32, int))
    varying = scaled.varying_model(cases.system.mixtures, True)
    passes = [
        lambda: pairs.sum_kernel(model.parameters, model.expand, None, blocks),
        lambda: lattice_kernel.lattice_pass(
            lattices.criterion, model, 0.0, members, model.expand, cases.frames, batch, 0.0
        ),
        lambda: cmllr.speaker_pass(model, members, rows.identity(frames.shape[1]), frames, window),
        lambda: gradient.trajectory_pass(
            cases.path, varying, members, frames, np.zeros(1024, int), [gradient.Term(window, varying.parameters)]
        ),
        lambda: jax.grad(cascade_criterion.criterion)(*cases.windows()),
    ]
    for one in passes:
        exported = jax.export.export(jax.jit(lambda one=one: jax.tree.leaves(one())), platforms=[platform])()
        assert exported.out_avals and "_callback" not in exported.mlir_module()


def test_training_in_jax_gives_the_criterion_of_the_host(lab, tmp_path):
    on_host, in_jax = (
        lab.run(tmp_path / name, "hlda_mpe", config=lab.config({"backend": name, "sets": ("dev",)}))["hlda_mpe"]
        for name in ("host", "jax")
    )
    assert on_host["key"] != in_jax["key"]
    np.testing.assert_allclose(in_jax["criterion"], on_host["criterion"], atol=0.005)
