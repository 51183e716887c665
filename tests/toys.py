"""Small synthetic lexicons, trees and language models, with brute-force oracles."""

import dataclasses
import itertools

import numpy as np

from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.hmm import tying
from jaxpmm._src.hmm.tree import KINDS, SILENCE_UNIT, Tree
from jaxpmm._src.language.arpa_writer import write_arpa  # noqa: F401
from jaxpmm._src.records.types import Pronunciation

SPELLINGS = {"A": ["a"], "AB": ["a b", "a c b"], "BEE": ["b"], "B": ["b"], "CAB": ["c a b"]}


def dictionary(short_pause=False, seed=0):
    """Five words, with variants, homophones and random probabilities."""
    rng = np.random.default_rng(seed)
    lexicon = {
        word: tuple(Pronunciation(tuple(s.split()), 1 / (i + 1)) for i, s in enumerate(spellings))
        for word, spellings in SPELLINGS.items()
    }
    plain = Dictionary.of(lexicon, short_pause)
    size = len(plain.word)
    return dataclasses.replace(
        plain, silence_after=rng.uniform(0.2, 0.8, size), log_factors=rng.normal(0, 0.3, (size, 2))
    )


def tree(reach, steps=(2, 1, 2, 1, 2), seed=0):
    """A tree grown on random statistics."""
    rng, steps = np.random.default_rng(seed), np.array(steps)
    if reach == 0:
        return Tree.monophones(steps)
    keys = np.column_stack(
        [rng.integers(0, steps.sum(), 900), rng.integers(0, 5, (900, 2 * reach + 1)), rng.integers(0, 5, 900)]
    )
    frames = rng.normal(size=(900, 2))
    stats = tying.ContextStats(keys, np.column_stack([np.ones(900), frames, frames**2])).merged()
    return tying.grow_tree(stats, steps, 40, np.full(2, 0.01), 5, True)


def realisations(dictionary, words):
    """Every sequence of units for `words`, with its log probability."""
    variants = [range(dictionary.first[w], dictionary.first[w + 1]) for w in words]
    for chosen in itertools.product(*variants):
        for pauses in itertools.product([None, *dictionary.pauses], repeat=len(words) + 1):
            units, total, chance = [], 0.0, 0.5
            for pause, r in zip(pauses, [*chosen, None]):
                total += np.log(1 - chance if pause is None else chance / len(dictionary.pauses))
                units += [] if pause is None else [pause]
                if r is not None:
                    total += dictionary.log_probability[r] + dictionary.log_factors[r, int(pause is not None)]
                    units += dictionary.spelling(r)
                    chance = dictionary.silence_after[r]
            if units:
                yield units, total


def states_of(tree, units):
    padded = [SILENCE_UNIT] * tree.reach + units + [SILENCE_UNIT] * tree.reach
    return tree.expand(np.array([padded[i : i + 2 * tree.reach + 1] for i in range(len(units))])) // KINDS


def timings(states, scores, loops):
    """Every way to spread the frames over `states`: the state of each frame, and the log-likelihood."""
    for cuts in itertools.combinations(range(1, len(scores)), len(states) - 1):
        durations = np.diff([0, *cuts, len(scores)])
        path = np.repeat(states, durations)
        transitions = (durations - 1) @ np.log(loops[states]) + np.log(1 - loops[states]).sum()
        yield path, scores[np.arange(len(scores)), path].sum() + transitions


def write_with_kaldi(specifier, matrices, form):
    """`form` is "float", "double", "text", or the name of one of Kaldi's compression methods."""
    import kaldi_native_io as kaldi

    method = [getattr(kaldi.CompressionMethod, form)] if form[0] == "k" else []
    kind = "Compressed" if method else "Double" if form == "double" else "Float"
    with getattr(kaldi, f"{kind}MatrixWriter")("t," * (form == "text") + specifier) as writer:
        for key, matrix in matrices.items():
            writer.write(key, matrix.astype("f8" if form == "double" else "f4"), *method)
