"""The graphs and the search against enumeration, and against kaldi-decoder."""

import dataclasses
import itertools
import unittest.mock

import kaldi_decoder
import numpy as np
import pytest
import scipy.ndimage
import toys

from experiments.peers import kaldi_graph as peer
from jaxpmm._src.decoding.baum_welch import forward_backward
from jaxpmm._src.decoding.decoder import Decoder, SearchOptions
from jaxpmm._src.decoding.scorer import given_scores
from jaxpmm._src.errors import InputError
from jaxpmm._src.graphs import grammar
from jaxpmm._src.graphs.decoding_graph import decoding_graph
from jaxpmm._src.graphs.transcript_graph import transcript_graph
from jaxpmm._src.hmm.tree import KINDS
from jaxpmm._src.language.ngram import estimate_ngram
from jaxpmm._src.lattices import paths

SENTENCES = [s.split() for s in ["A AB", "CAB B A", "BEE BEE AB", "A", "AB CAB", "B A AB"]]
WIDE = SearchOptions(beam=1e3, max_active=10**5, lattice_beam=3.0, lm_scale=2.0, insertion_penalty=0.3)


def problem(reach, frames, seed, short_pause=False):
    rng, tree = np.random.default_rng(seed), toys.tree(reach)
    scores = rng.normal(0, 4, (frames, tree.num_states)).astype(np.float32)
    return toys.dictionary(short_pause), tree, scores, rng.uniform(0.2, 0.8, tree.num_states)


def all_paths(dictionary, tree, words, scores, loops):
    for units, prior in toys.realisations(dictionary, words):
        for path, acoustic in toys.timings(toys.states_of(tree, units), scores, loops):
            yield path, prior, acoustic


def sentence_probability(lm, words):
    """The best way through the model, where backing off is always allowed, as in a graph."""
    table = {
        tuple(lm.words[i] for i in gram): (p, b)
        for order in zip(lm.grams, lm.log_probabilities, lm.backoffs)
        for gram, p, b in zip(*order)
    }

    def best(history, rest):
        if not rest:
            return 0.0
        gram, options = (*history, rest[0]), [-np.inf]
        if gram in table:
            options.append(table[gram][0] + best(gram[max(0, len(gram) - len(lm.grams) + 1) :], rest[1:]))
        if history:
            options.append(table.get(history, (0, 0))[1] + best(history[1:], rest))
        return max(options)

    return best(("<s>",)[: len(lm.grams) - 1], (*words, "</s>"))


def graph_of(dictionary, tree, order):
    lm = estimate_ngram(SENTENCES, sorted(toys.SPELLINGS), order)
    return lm, decoding_graph(grammar.grammar(dictionary, lm), tree, grammar.first_marker(dictionary))


@pytest.mark.parametrize(("reach", "short_pause"), [(0, False), (1, False), (1, True), (2, False)])
def test_alignment_and_occupancies_equal_enumeration(reach, short_pause):
    dictionary, tree, scores, loops = problem(reach, 9, reach, short_pause)
    transcripts = [dictionary.encode(words) for words in (["AB", "A"], [], ["UNKNOWN", "B"])]
    graph = transcript_graph(dictionary, tree, transcripts)
    for i, words in enumerate(transcripts):
        found = list(all_paths(dictionary, tree, words, scores, loops))
        path, prior, acoustic = max(found, key=lambda row: row[1] + 0.1 * row[2])
        aligned = Decoder(graph, tree.labels, loops).align(given_scores(scores), i)
        np.testing.assert_array_equal(paths.frame_labels(aligned) // KINDS, path)
        np.testing.assert_allclose([aligned.graph.sum(), aligned.acoustic.sum()], [prior, acoustic], atol=1e-3)
        assert aligned.word[aligned.word > 0].tolist() == words
        segments = Decoder(graph, tree.labels, loops).segments(given_scores(scores), i)
        np.testing.assert_array_equal(segments, (aligned.labels, aligned.durations))

        weights = np.array([prior + acoustic for _, prior, acoustic in found])
        total, expected = np.logaddexp.reduce(weights), np.zeros(scores.shape)
        for (path, *_), weight in zip(found, weights):
            expected[np.arange(len(path)), path] += np.exp(weight - total)
        result, occupancy = forward_backward(graph, i, given_scores(scores), loops), np.zeros(scores.shape)
        np.add.at(occupancy, result.pairs[:2], result.pairs.weights)
        np.testing.assert_allclose(result.log_likelihood, total, atol=1e-4)
        np.testing.assert_allclose(occupancy, expected, atol=1e-4)


def test_a_transcript_too_long_for_its_audio_has_no_alignment():
    dictionary, tree, scores, loops = problem(1, 4, 0)
    graph = transcript_graph(dictionary, tree, [dictionary.encode(["CAB", "CAB"])])
    assert Decoder(graph, tree.labels, loops).align(given_scores(scores)) is None
    assert Decoder(graph, tree.labels, loops).segments(given_scores(scores)) is None
    assert forward_backward(graph, 0, given_scores(scores), loops) is None


@pytest.mark.parametrize(("reach", "order"), [(0, 1), (1, 2), (1, 3), (2, 2)])
def test_wide_beam_equals_exact_search(reach, order):
    dictionary, tree, *_ = problem(reach, 1, 0)
    lm, graph = graph_of(dictionary, tree, order)
    for seed in range(3):
        *_, scores, loops = problem(reach, 4, seed)
        exact = {}
        for words in itertools.chain(*(itertools.product(toys.SPELLINGS, repeat=n) for n in range(5))):
            if sum(1 if word in ("B", "BEE") else 2 for word in words) <= len(scores):
                rows = all_paths(dictionary, tree, dictionary.encode(words), scores, loops)
                best = max((prior + acoustic / WIDE.lm_scale for _, prior, acoustic in rows), default=-np.inf)
                exact[words] = best + sentence_probability(lm, words) - WIDE.insertion_penalty * len(words)
        lattice = Decoder(graph, tree.labels, loops).decode(given_scores(scores), WIDE)
        arcs = paths.best_path(lattice, WIDE.scales)
        words = tuple(dictionary.words[w] for w in lattice.word[arcs] if w)
        np.testing.assert_allclose([WIDE.scales.of(lattice)[arcs].sum(), exact[words]], max(exact.values()), atol=5e-3)


@pytest.mark.parametrize("reach", [0, 1, 2])
def test_each_lattice_arc_spells_its_word_and_carries_its_own_score(reach):
    dictionary, tree, scores, loops = problem(reach, 600, 1)
    lattice = Decoder(graph_of(dictionary, tree, 3)[1], tree.labels, loops).decode(given_scores(scores), WIDE)
    assert len(lattice.source) > 2 * len(paths.best_path(lattice, WIDE.scales))
    assert (lattice.source < lattice.target).all() and (np.diff(lattice.source) >= 0).all()
    assert set(lattice.target) == set(range(1, len(lattice.times))) and lattice.times[-1] == 600
    for a, word in enumerate(lattice.word):
        labels, durations = (x[lattice.offsets[a] : lattice.offsets[a + 1]] for x in lattice[-2:])
        start, end, states = lattice.times[lattice.source[a]], lattice.times[lattice.target[a]], labels // KINDS
        acoustic = scores[np.arange(start, end), np.repeat(states, durations)].sum()
        acoustic += (durations - 1) @ np.log(loops[states]) + np.log(1 - loops[states]).sum()
        assert lattice.acoustic[a] == pytest.approx(acoustic, abs=2e-3)
        units = (tree.labels.phone[labels] * KINDS + labels % KINDS)[tree.labels.step[labels] == 0].tolist()
        spellings = [dictionary.spelling(r) for r in range(dictionary.first[word], dictionary.first[word + 1])]
        assert units in (spellings if word else [[], [0]])


def test_best_paths_equal_kaldi_decoders():
    dictionary, tree, *_ = problem(1, 1, 0)
    graph = graph_of(dictionary, tree, 3)[1]
    for seed in range(3):
        *_, scores, loops = problem(1, 300, seed)
        lattice = Decoder(graph, tree.labels, loops).decode(given_scores(scores), WIDE)
        ours = paths.path_lattice(lattice, paths.best_path(lattice, WIDE.scales))
        fst = peer.kaldi_graph(graph, loops, WIDE)
        decoder = kaldi_decoder.FasterDecoder(fst, kaldi_decoder.FasterDecoderOptions(beam=1e3))
        decoder.decode(kaldi_decoder.DecodableCtc(scores / WIDE.lm_scale))
        states, words = peer.best_path(decoder)
        assert words == ours.word[ours.word > 0].tolist()
        np.testing.assert_array_equal(states, paths.frame_labels(ours) // KINDS)


def test_a_cap_on_active_states_still_gives_a_whole_path():
    dictionary, tree, scores, loops = problem(1, 200, 2)
    decoder = Decoder(graph_of(dictionary, tree, 3)[1], tree.labels, loops)
    totals = []
    for options in (WIDE, SearchOptions(1e3, 3, 3.0, 2.0, 0.3)):
        lattice = decoder.decode(given_scores(scores), options)
        arcs = paths.best_path(lattice, WIDE.scales)
        assert len(paths.frame_labels(paths.path_lattice(lattice, arcs))) == 200
        totals.append(WIDE.scales.of(lattice)[arcs].sum())
    assert totals[1] < totals[0]


def best_total(decoder, scores, look_ahead=0.0, **options):
    with unittest.mock.patch("jaxpmm._src.decoding.decoder._LOOK_AHEAD", look_ahead):
        lattice = decoder.decode(given_scores(scores), dataclasses.replace(WIDE, **options))
    return WIDE.scales.of(lattice)[paths.best_path(lattice, WIDE.scales)].sum()


def test_looking_ahead_is_in_no_paths_score():
    dictionary, tree, scores, loops = problem(1, 200, 3)
    decoder = Decoder(graph_of(dictionary, tree, 3)[1], tree.labels, loops)
    assert best_total(decoder, scores, look_ahead=2.0) == pytest.approx(best_total(decoder, scores), abs=1e-3)


def test_looking_ahead_finds_better_paths_under_a_cap_when_scores_change_slowly():
    dictionary, tree, scores, loops = problem(1, 2000, 4)
    scores = scipy.ndimage.gaussian_filter1d(scores, 3.0, 0)
    decoder = Decoder(graph_of(dictionary, tree, 3)[1], tree.labels, loops)
    plain, ahead = (best_total(decoder, scores, max_active=12, look_ahead=frames) for frames in (0.0, 2.0))
    assert plain < ahead <= best_total(decoder, scores)


def test_a_quinphone_graph_too_large_to_build_is_refused(monkeypatch):
    dictionary, lm = toys.dictionary(), estimate_ngram(SENTENCES, sorted(toys.SPELLINGS), 2)
    words, marker = grammar.grammar(dictionary, lm), grammar.first_marker(dictionary)

    def onward(state, phones):
        leaving = np.flatnonzero(words.edges.source == state)
        steps = [(words.edges.target[arc], phones - (0 < words.inputs[arc] < marker)) for arc in leaving]
        return sum(onward(*step) for step in steps) if phones else 1

    count = sum(onward(state, 4) for state in words.edges.target[(words.inputs > 0) & (words.inputs < marker)])
    monkeypatch.setattr("jaxpmm._src.graphs.decoding_graph._MOST_QUINPHONES", count)
    assert len(decoding_graph(words, toys.tree(2), marker).label)
    monkeypatch.setattr("jaxpmm._src.graphs.decoding_graph._MOST_QUINPHONES", count - 1)
    with pytest.raises(InputError, match="use reach=1"):
        decoding_graph(words, toys.tree(2), marker)
