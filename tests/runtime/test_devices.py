"""The corpus on a device: what travels, what happens when memory is short, and how exact the sums are."""

import concurrent.futures
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import traffic
from jaxpmm._src import backend, devices, totals
from jaxpmm._src.caching import cluster
from jaxpmm._src.cascade.cascade_ascent import ROUND, Climber
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding import dense
from jaxpmm._src.gaussians import device_pairs, observe
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import LinearModel
from jaxpmm._src.runtime import notebook
from jaxpmm._src.steps import cascade, discriminative
from jaxpmm._src.training import alignment, ml
from jaxpmm._src.training.shards import Held, shards_of, utterances_of
from jaxpmm._src.training.stores import Scratch

pytestmark = pytest.mark.xdist_group("devices")


@pytest.fixture(scope="module")
def start(lab, tmp_path_factory):
    system, data = lab.resumed("hlda", tmp_path_factory.mktemp("stage"))
    return system, notebook.with_lattices(system, data)


@pytest.fixture
def trained(start, tmp_path, monkeypatch):
    monkeypatch.setattr(devices, "_halvings", [0])
    return start[0], start[1].replace(scratch=Scratch(tmp_path))


def counts(system, data):
    with backend.using("jax"):
        return ml.iterate(system, alignment.realigned(system, data))[1].counts


@pytest.mark.parametrize("name", ["ml", "mpe"])
def test_a_later_iteration_moves_nothing_for_each_frame(trained, tmp_path, name):
    (system, data), options = trained, discriminative.EbwOptions(prior="mmi", folds=2)
    half = data.replace(chunks=data.chunks[:1], items=data.chunks[0].items, scratch=Scratch(tmp_path / "half"))
    with backend.using("jax"), traffic.stubbed():
        found = [traffic.bytes_moved(traffic.iteration(name, system, own, options)) for own in (half, data)]
    assert found[0] == found[1] and min(found[0]) > system.mixtures.gaussians.means.nbytes


def test_a_device_that_runs_out_of_memory_halves_its_batches_and_keeps_its_shards_on_disk(trained, monkeypatch):
    expected, run = counts(*trained), devices._jitted
    assert len(shards_of(trained[1])) == 1

    def cramped(*given):
        if devices.memory() > 128 << 20 and given[0].__name__ == "sums_kernel":  # The alignments are there by then.
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return run(*given)

    monkeypatch.setattr(devices, "_jitted", cramped)
    monkeypatch.setattr(Held, "in_use", 128 << 20)
    np.testing.assert_allclose(counts(*trained), expected, atol=1e-2)
    assert devices.memory() == 128 << 20 and len(shards_of(trained[1])) == 2
    assert utterances_of(trained[1])._spilt
    np.testing.assert_allclose(counts(*trained), expected, atol=1e-2)


def test_a_lack_of_memory_that_halving_cannot_mend_is_raised(trained):
    def hopeless():
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

    with pytest.raises(jax.errors.JaxRuntimeError):
        devices.patiently(hopeless)()


def test_float32_totals_of_a_thousand_hours_equal_float64_ones():
    """360 million frames are 90,000 batches of 4,000 on a CPU, and fewer on a GPU."""
    parts = np.random.default_rng(0).gamma(50, 80, (90_000, 8)).astype(np.float32)
    exact, zeros = parts.sum(0, float), totals.Total.zeros_like(parts[0])
    found = jax.jit(lambda: jax.lax.scan(lambda total, part: (total.plus(part), None), zeros, parts)[0].value())()
    assert np.abs(parts.cumsum(0)[-1] / exact - 1).max() > 2e-6
    np.testing.assert_allclose(found, exact, rtol=1.2e-7)
    np.testing.assert_allclose(totals.summed(map(jnp.asarray, parts[:500])), parts[:500].sum(0, float), rtol=1.2e-7)


def test_one_gaussians_sums_over_many_batches_equal_float64_ones():
    frames, zero = np.random.default_rng(0).normal(3, 1, (400_000, 2)).astype(np.float32), np.zeros(1, int)
    model = device_pairs.Tabled.of(LinearModel(np.zeros((1, 5), "f"), zero == 0, zero, zero, observe.DIAGONAL, 1, 1))
    pairs = Pairs.aligned(np.zeros(len(frames), int))
    found = jax.jit(device_pairs.sums, static_argnums=4)(model, None, frames, pairs, (2, 8))[0][0]
    exact = np.hstack([len(frames), frames.sum(0, float), np.square(frames, dtype=float).sum(0)])
    np.testing.assert_allclose(found, exact, rtol=2e-7)


def test_two_processes_average_their_cascades_after_each_round(trained, monkeypatch):
    """Two threads stand in for them, each with one chunk."""
    (system, data), own, given, barrier, climb = trained, threading.local(), {}, threading.Barrier(2), Climber.climb
    sizes = {"layers": 1, "width": 8, "units": 6, "window": 32, "dimension": 4, "batch": 4}
    options, rounds = cascade.CascadeOptions(epochs=2 * ROUND * 96 * 4 / data.num_frames, **sizes), ([], [])

    def gather(value):
        given[own.rank] = value
        barrier.wait(120)
        found = [given[0], given[1]]
        barrier.wait(120)
        return found

    def watched(climber, *arguments):
        before, value = climber.cascade, climb(climber, *arguments)
        rounds[own.rank].append((before, climber.cascade))
        return value

    def train(rank):
        own.rank = rank
        share = data.replace(chunks=data.chunks[rank : rank + 1], scratch=Scratch(data.scratch._folder / str(rank)))
        return cascade.cascade(system, share, options)[0].part(CascadeScorer).cascade

    for name, function in {"size": lambda: 2, "rank": lambda: own.rank, "gather": gather}.items():
        monkeypatch.setattr(cluster, name, function)
    monkeypatch.setattr(Climber, "climb", watched)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        results = list(pool.map(train, range(2)))
    for number, following in enumerate([[each[1][0] for each in rounds], results]):
        first, second = (each[number][1] for each in rounds)
        assert not np.allclose(first.entry, second.entry)
        chex.assert_trees_all_close(*following, jax.tree.map(lambda a, b: (a + b) / 2, first, second))


def test_decode_chooses_its_back_end(lab, call, monkeypatch):
    words, scored, real = ("decode", lab.speaker, f"--model={lab.model('hlda')}"), [], dense.dense_kernel
    monkeypatch.setattr(dense, "dense_kernel", lambda *given: scored.append(1) or real(*given))
    on_host = call(*words)
    assert not scored and call(*words, "--backend=jax") == on_host and scored
    assert "--backend" in call(*words, "--backend=gpu", status=1)
