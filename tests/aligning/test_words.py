"""Pronunciations for words that a lexicon lacks."""

import itertools

import numpy as np
import pytest

from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.language import guessing, ngram
from jaxpmm._src.language.pronouncing import Pronouncer, learn
from jaxpmm._src.records.types import Pronunciation
from jaxpmm._src.texts import tokens
from jaxpmm._src.texts.spelling import Speller


def lexicon_of(entries):
    return {word: (Pronunciation(tuple(phones)),) for word, phones in entries.items()}


def test_rules_of_context_are_learnt_from_a_synthetic_lexicon():
    def said(word):
        for letters, phones in [("sh", "Z"), ("ci", "Si"), ("c", "K"), ("x", "KS")]:
            word = word.replace(letters, phones)
        return tuple(word.upper())

    words = ["".join(parts) for parts in itertools.product(["c", "sh", "x", "t", "s"], "aio", repeat=2)]
    pronouncer = Pronouncer(
        learn(lexicon_of({word: said(word) for i, word in enumerate(words) if i % 11}), words[::11])
    )
    assert [pronouncer(word) for word in words[::11]] == [said(word) for word in words[::11]]
    assert pronouncer("táto") == said("tato") and pronouncer("水") == ()


def test_a_words_own_tables_guess_as_the_whole_model_does(monkeypatch):
    rng = np.random.default_rng(0)
    words = ["".join(rng.choice(list("abcdefghàá"), 5)) for _ in range(220)]  # à and b share a bit.
    lm = learn(lexicon_of({word: rng.choice(list("PTK"), 4).tolist() for word in words[20:]}), words[:20])
    guesses, tables = list(map(Pronouncer(lm), words[:20])), ngram.to_tables(lm)
    monkeypatch.setattr(Pronouncer, "_tables", lambda *_: tables)
    assert guesses == list(map(Pronouncer(lm), words[:20])) and len(set(guesses)) > 5


def test_a_dictionary_reads_as_the_lexicon_that_made_it():
    lexicon = lexicon_of({"to": "TU", "a": "A"}) | {"the": (Pronunciation(("D", "A")), Pronunciation(("D", "I"), 0.5))}
    found = Dictionary.of(lexicon).lexicon()
    assert dict(found) == lexicon and len(found) == 3
    assert not any(word in found for word in ("<eps>", "<garbage>", "too"))


@pytest.mark.parametrize(
    ("written", "spoken"),
    [("42", "forty two"), ("42", "four two"), ("1906", "nineteen oh six"), ("2,000", "two thousand"), ("3rd", "third")],
)
def test_a_number_is_said_in_the_lexicons_language(written, spoken):
    words = "zero one two three four five six seven eight nine forty nineteen oh thousand hundred third and"
    lexicon = lexicon_of({word: [word] for word in words.split()})
    (token,) = tokens.tokenise([f"{written}."], Speller(lexicon))
    entries = guessing.guessed([token.word], lexicon, Speller(lexicon))[token.word]
    assert tuple(spoken.split()) in [entry.phones for entry in entries]


def test_a_number_of_no_known_language_gets_no_guess():
    assert not guessing.guessed(["42"], lexicon_of({"ata": "ata"}), Speller(["ata"]))
