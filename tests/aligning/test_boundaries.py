import itertools

import numpy as np
import pytest

from jaxpmm import Span, Transcript
from jaxpmm._src.aligning import boundaries, doubt
from jaxpmm._src.aligning.best_path import best_path
from jaxpmm._src.aligning.offsets import Offsets
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.hmm.tree import Tree
from jaxpmm._src.records.types import Pronunciation


def test_posteriors_against_enumeration():
    places, expected = np.array([0, 1, 4, 5])[:, None] + np.arange(5), np.zeros((4, 5))
    leaving, entering = np.random.default_rng(0).normal(size=(2, 4, 5))
    for choice in itertools.product(range(5), repeat=4):
        if (np.diff(places[range(4), choice]) > 0).all():
            expected[range(4), choice] += np.exp((leaving + entering)[range(4), choice].sum())
    np.testing.assert_allclose(boundaries.posteriors(places, leaving, entering), expected / expected[0].sum())


def test_change_peaks_at_a_step():
    assert boundaries.change((np.arange(30) >= 12)[:, None].astype(float), 100).argmax() == 12


LEXICON = {"ab": (Pronunciation(("a", "b")), Pronunciation(("c",))), "b": (Pronunciation(("b",)),)}
DICTIONARY, TREE = Dictionary.of(LEXICON), Tree.monophones(np.full(5, 2))


@pytest.mark.parametrize("seed", range(4))
def test_the_best_paths_durations_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    scores, loops = 3 * rng.normal(size=(12, TREE.num_states)), rng.uniform(0.2, 0.8, TREE.num_states)
    path = best_path(DICTIONARY, TREE, loops, ["ab", "b"], scores)

    def total(durations):
        return scores[range(12), np.repeat(path.states, durations)].sum() + (durations - 1) @ np.log(loops[path.states])

    ways = [np.diff([0, *cuts, 12]) for cuts in itertools.combinations(range(1, 12), len(path.labels) - 1)]
    np.testing.assert_array_equal(path.durations, max(ways, key=total))


@pytest.mark.parametrize("said", ["a b b", "c b", "- c - b", "a b - b -"])
def test_the_best_path_takes_the_pronunciation_and_the_pauses_that_are_there(said):
    phones = [0 if name == "-" else DICTIONARY.phones.index(name) for name in said.split()]
    states, loops = (2 * np.array(phones)[:, None] + [0, 1]).ravel(), np.full(TREE.num_states, 0.5)
    durations = np.random.default_rng(0).integers(1, 5, len(states))
    path = best_path(DICTIONARY, TREE, loops, ["ab", "b"], 99 * np.eye(TREE.num_states)[np.repeat(states, durations)])
    np.testing.assert_array_equal([path.states, path.durations], [states, durations])
    assert len(path.words(TREE)) == 2
    assert best_path(DICTIONARY, TREE, loops, ["ab", "b"], np.zeros((3, TREE.num_states))) is None


def test_the_worst_stretch_against_enumeration():
    rng = np.random.default_rng(0)
    phones = doubt.Phones(rng.exponential(0.2, 20), rng.uniform(0.05, 0.15, 20), rng.uniform(0, 1, 20), np.ones(20))
    ways = itertools.combinations(range(21), 2)
    alone = {(a, b): doubt.excesses(doubt.Phones(*(x[a:b] for x in phones)), 1.0).sum() for a, b in ways}
    assert doubt.worst(phones, 1.0) == pytest.approx((max(alone.values()), *max(alone, key=alone.get)))


@pytest.mark.parametrize(("length", "doubted"), [(1, False), (4, True)])
def test_a_strong_recogniser_doubts_an_odd_word_but_not_one_odd_phone(length, doubted):
    deficits = np.where(np.arange(100) < length, 0.8, 0.02)  # Ten nats a frame, where the rest have almost none.
    phones = doubt.Phones(deficits, np.full(100, 0.08), np.zeros(100), np.ones(100))
    assert (doubt.worst(phones, doubt.usual_deficit([phones], strong=True))[0] > doubt.SUSPECT) == doubted


def transcript(names, times):
    phones = tuple(Span(name, round(a, 4), round(b, 4)) for name, a, b in zip(names, times, times[1:]))
    return Transcript("u", "s", (Span("w", phones[0].start, phones[-1].end),), phones, 0.0, times[-1] + 0.1)


def test_offsets_learn_each_kind_of_boundary_and_never_cross():
    names, times = ["P", "AA", "N", "IY"] * 50, 0.1 + 0.1 * np.arange(201)
    moved = times + np.append(np.tile([0, 0.02, -0.01, 0], 50), 0)
    offsets = Offsets.learn([(transcript(names, times), transcript(names, moved))], ["P", "T", "AA", "N", "IY"])
    found = offsets.apply(transcript(names[:8], times[:9])).phones
    np.testing.assert_allclose([phone.start for phone in found], moved[:8], atol=0.002)
    assert 0.208 < offsets.apply(transcript(["T", "IY"], times[:3])).phones[0].end < 0.22  # By their kinds alone
    assert all(x.end > x.start for x in offsets.apply(transcript(names[:4], 0.1 + 0.008 * np.arange(5))).phones)
