"""Tree growing on synthetic statistics, and alignments under trees."""

import numpy as np
import scipy.stats
import toys

from jaxpmm._src.hmm import tying
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.hmm.labels import INSIDE
from jaxpmm._src.hmm.tree import KINDS

FLOOR = np.full(2, 1e-3)


def rows(frames):
    return np.column_stack([np.ones(len(frames)), frames, frames**2])


def test_log_likelihood_equals_scipy_up_to_its_constant():
    frames = np.random.default_rng(0).normal(1, 3, (50, 2))
    expected = scipy.stats.norm(frames.mean(0), frames.std(0)).logpdf(frames).sum() + 50 * np.log(2 * np.pi)
    np.testing.assert_allclose(tying.log_likelihood(rows(frames).sum(0), FLOOR), expected)


def test_a_planted_context_is_the_first_split_and_carries_over_to_unseen_phones():
    rng, steps = np.random.default_rng(0), np.ones(6, int)
    left, middle, right = rng.integers(0, 6, (3, 6000))
    # Phones 4 and 5 sound alike, and raise phone 2 when they precede it; 5 never does so in training.
    seen = ~((middle == 2) & (left == 5))
    frames = rng.normal(size=(6000, 2)) + (20 * (middle >= 4) + 6 * ((middle == 2) & (left >= 4)))[:, None]
    keys = np.column_stack([middle, left, middle, right, np.full(6000, INSIDE)])
    tree = tying.grow_tree(tying.ContextStats(keys[seen], rows(frames[seen])).merged(), steps, 7, FLOOR, 10, True)
    states = tree.expand(np.array([[before, 2, 0] for before in range(6)]) * KINDS + INSIDE) // KINDS
    assert tree.num_states == 7 and len(set(states[:4])) == 1 and states[4] != states[0]
    assert any(
        (mask == [0, 0, 0, 0, 1, 1]).all()
        for mask in tying.phone_questions(tying.ContextStats(keys, rows(frames)), steps, FLOOR)
    )


def test_a_phone_that_training_never_saw_keeps_its_own_states():
    keys = np.array([[0, 0, 0, 0, 0], [1, 0, 1, 0, INSIDE]])
    tree = tying.grow_tree(tying.ContextStats(keys, rows(np.ones((2, 2)))), np.array([1, 1, 3]), 9, FLOOR, 1, True)
    assert tree.labels.step[tree.expand(np.array([[0, 2 * KINDS + INSIDE, 0]]))].tolist() == [0, 1, 2]


def test_conversion_gives_each_utterance_its_own_contexts():
    dictionary, mono, quin = toys.dictionary(), toys.tree(0), toys.tree(2)
    utterances = [dictionary.spelling(3) + [0] + dictionary.spelling(2), None, dictionary.spelling(6)]
    labels = [units and mono.expand(np.array(units)[:, None]) for units in utterances]
    paths = [None if x is None else (x, np.full(len(x), 2, np.int32)) for x in labels]
    alignment = Alignment.of(paths, np.array([2 * len(labels[0]), 5, 2 * len(labels[2])]))
    expected = [np.repeat(toys.states_of(quin, units), 2) if units else np.full(5, -1) for units in utterances]
    np.testing.assert_array_equal(alignment.converted(mono, quin).states(), np.concatenate(expected))


def test_silence_never_looks_ahead():
    rng, steps = np.random.default_rng(0), np.array([3, 1, 1, 1])
    root, (left, right) = rng.integers(0, 3, 3000), rng.integers(0, 4, (2, 3000))
    keys = np.column_stack([root, left, 0 * root, right, 0 * root])
    frames = rng.normal(size=(3000, 2)) + 5 * np.column_stack([left, right])
    tree = tying.grow_tree(tying.ContextStats(keys, rows(frames)).merged(), steps, 50, FLOOR, 10, True)
    labels = np.array([[tree.expand(np.array([[a, 0, b]]) * KINDS) for b in range(4)] for a in range(4)])
    assert (labels == labels[:, :1]).all() and [len(np.unique(labels[..., step])) for step in range(3)] == [4, 1, 1]
