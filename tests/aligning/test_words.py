"""Pronunciations for words that a lexicon lacks."""

import itertools

import pytest

from jaxpmm._src.data import tokens
from jaxpmm._src.data.pronouncing import Pronouncer, learn
from jaxpmm._src.data.spelling import Speller
from jaxpmm._src.data.types import Pronunciation


def lexicon_of(entries):
    return {word: (Pronunciation(tuple(phones)),) for word, phones in entries.items()}


def test_rules_of_context_are_learnt_from_a_synthetic_lexicon():
    def said(word):
        for letters, phones in [("sh", "Z"), ("ci", "Si"), ("c", "K"), ("x", "KS")]:
            word = word.replace(letters, phones)
        return tuple(word.upper())

    words = ["".join(parts) for parts in itertools.product(["c", "sh", "x", "t", "s"], "aio", repeat=2)]
    pronouncer = Pronouncer(learn(lexicon_of({word: said(word) for i, word in enumerate(words) if i % 11})))
    assert [pronouncer(word) for word in words[::11]] == [said(word) for word in words[::11]]
    assert pronouncer("táto") == said("tato") and pronouncer("水") == ()


@pytest.mark.parametrize(
    ("written", "spoken"),
    [("42", "forty two"), ("42", "four two"), ("1906", "nineteen oh six"), ("2,000", "two thousand"), ("3rd", "third")],
)
def test_a_number_is_said_in_the_lexicons_language(written, spoken):
    words = "zero one two three four five six seven eight nine forty nineteen oh thousand hundred third and"
    lexicon = lexicon_of({word: [word] for word in words.split()})
    (token,) = tokens.tokenise([f"{written}."], Speller(lexicon))
    assert tuple(spoken.split()) in [entry.phones for entry in tokens.guessed([token.word], lexicon)[token.word]]


def test_a_number_of_no_known_language_gets_no_guess():
    assert not tokens.guessed(["42"], lexicon_of({"ata": "ata"}))
