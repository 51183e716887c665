"""Work that is divided among chunks or threads gives what it would give whole."""

import pickle
import threading

import chex
import jax
import numpy as np
import pytest

import jaxpmm
from jaxpmm._src import threads
from jaxpmm._src.adaptation.speakers import estimate_cmllr, gather_cmllr
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.precision import update
from jaxpmm._src.precision.spam import SPAM
from jaxpmm._src.precision.statistics import variance_floor
from jaxpmm._src.recogniser import batches
from jaxpmm._src.runtime import evaluation
from jaxpmm._src.steps import sat
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, chunks, ml, sharding


@pytest.mark.parametrize("count", [1, 2])
def test_overlapped_items_keep_their_order_and_their_errors(monkeypatch, count):
    monkeypatch.setattr(threads, "count", lambda: count)
    assert list(threads.overlapped([0, None, (), 3])) == [0, None, (), 3]
    items = threads.overlapped(1 / x for x in (1, 0))
    assert next(items) == 1
    with pytest.raises(ZeroDivisionError):
        next(items)


def test_maps_and_overlaps_nest_without_waiting_on_each_other(monkeypatch):
    monkeypatch.setattr(threads, "count", lambda: 2)

    def sums(size):
        return list(threads.overlapped(sum(threads.imap(abs, range(n))) for n in range(size)))

    assert sums(5) == [0, 0, 1, 3, 6]
    assert list(threads.imap(sums, [5] * 64)) == [[0, 0, 1, 3, 6]] * 64


def test_a_side_job_keeps_to_its_own_thread_until_the_block_ends(monkeypatch):
    monkeypatch.setattr(threads, "count", lambda: 2)
    begun, names = threading.Event(), []

    def job():
        for name in threads.imap(lambda _: threading.current_thread().name, range(3)):
            names.append(name.startswith("jaxpmm-worker"))
            begun.set()
            while threads._modest:
                threading.Event().wait(0.01)

    with threads.meanwhile([job, lambda: 1 / 0]):
        assert begun.wait(60)
    assert names == [False, True, True]


def test_what_a_run_makes_beside_its_steps_is_what_scoring_reads(lab, monkeypatch, tmp_path):
    expected, made = lab.hypotheses("hlda").read_text(), []
    monkeypatch.setattr(threads, "count", lambda: 2)
    evaluate = evaluation.evaluate

    def watched(context, *arguments):
        def kept():
            return {*context.cache.folder.glob("features-*"), *context.cache.folder.glob("graphs/graph-*")}

        before, done = kept(), evaluate(context, *arguments)
        made.append(kept() - before)
        return done

    monkeypatch.setattr(evaluation, "evaluate", watched)
    jaxpmm.run(lab.config(), tmp_path, ["spam"])
    assert made == [set()]
    jaxpmm.run(lab.config(), tmp_path, ["hlda"])
    assert (tmp_path / "hypotheses" / "hlda" / "test.hyp").read_text() == expected


def test_speakers_in_overlapping_batches_are_decoded_as_in_one(lab, monkeypatch):
    whole = jaxpmm.Recogniser(lab.model("hlda_sat")).decode(lab.root / "test")
    monkeypatch.setattr(batches, "_UTTERANCES", 1)
    monkeypatch.setattr(threads, "count", lambda: 2)
    assert len({transcript.speaker for transcript in whole}) > 1
    assert jaxpmm.Recogniser(lab.model("hlda_sat")).decode(lab.root / "test") == whole


def test_a_recogniser_can_be_sent_to_another_process(lab):
    recogniser = jaxpmm.Recogniser(lab.model("hlda_sat"))
    found = recogniser.decode(lab.speaker)
    assert pickle.loads(pickle.dumps(recogniser)).decode(lab.speaker) == found


def test_a_speaker_in_several_chunks_gets_the_transform_of_all_their_frames(lab, tmp_path, monkeypatch):
    system, data = lab.resumed("hlda", tmp_path)
    monkeypatch.setattr(chunks, "CHUNK_FRAMES", data.num_frames // 23)
    data = alignment.realigned(system, data.of(data.items))
    options = sat.SatOptions(passes=sat.PassOptions(silence_weight=1.0))
    found = sat.with_transforms(system, data, Report(), options)[0].transforms
    speakers = np.repeat(*zip(*((item.speaker, item.length) for item in data.items)))
    assert sum(len(list(chunk.spans())) for chunk in data.chunks) > len(found) == len(set(speakers))
    frames = np.concatenate([system.frames(item.statics()) for item in data.items])
    states = np.concatenate([data.alignments[chunk].states() for chunk in data.chunks])
    for name, transform in found.items():
        stats = gather_cmllr(system.mixtures, frames[speakers == name], Pairs.aligned(states[speakers == name]))
        np.testing.assert_allclose(transform, estimate_cmllr(system.mixtures, [stats])[0][0], atol=2e-3)


def test_an_update_in_three_threads_is_the_whole_one(lab, tmp_path, monkeypatch):
    stats = ml.statistics(*lab.resumed("hlda", tmp_path), full=True)[0].take(np.arange(50))
    floor = variance_floor(stats)
    start = update.initialise(SPAM(order=14, iterations=1), stats, floor)
    monkeypatch.setattr(threads, "count", lambda: 3)
    divided = sharding.by_component(update.update, start, {"stats": stats}, False, floor=floor)
    chex.assert_trees_all_close(divided, jax.device_get(update.update(start, stats, floor)), rtol=1e-2, atol=1e-3)
    assert divided[1].gain > 0


def test_a_narrow_search_narrows_the_passes_that_adapt(lab):
    own = jaxpmm.Recogniser(lab.model("hlda_sat"))._system.adaptive.passes
    system = jaxpmm.Recogniser(lab.model("hlda_sat"), beam=own.beam + 1, max_active=9)._system
    assert (system.search.options.beam, system.search.options.max_active) == (own.beam + 1, 9)
    assert (system.adaptive.passes.beam, system.adaptive.passes.max_active) == (own.beam, 9)
