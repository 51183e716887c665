"""Pronunciations for the words of a transcript that a lexicon lacks."""

import collections
import functools
import itertools
from collections.abc import Iterable

import num2words
from absl import logging

from jaxpmm._src.language import by_rule, pronouncing
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import listing
from jaxpmm._src.records.types import Lexicon, LexiconView, Pronunciation
from jaxpmm._src.texts import readings, spelling

_MOST_VARIANTS = 24


def likely_language(speller: spelling.Speller) -> str:
    """The language whose words for two to ten the lexicon mostly has, or "" if there is none."""
    known = {
        code: sum(bool(speller.find(num2words.num2words(n, lang=code))) for n in range(2, 11))
        for code in readings.LANGUAGES
    }
    best = max(known, key=known.__getitem__)
    return best if known[best] >= 6 else ""


def guessed(words: Iterable[str], lexicon: LexiconView, speller: spelling.Speller, language: str = "") -> Lexicon:
    """Pronunciations for those of the words that the lexicon lacks. Some may get none.

    Args:
      words: As `Token.word`.
      lexicon: What the pronunciations are learnt from.
      speller: Of the lexicon's words.
      language: That of numbers in digits, as a code such as "en". By default the lexicon's number words tell it.
    """
    unknown = sorted({word for word in words if word and word not in lexicon})
    if language:
        language = by_rule.of_numbers(language)
    elif any(readings.is_figure(word) or readings.is_initials(word) for word in unknown):
        language = likely_language(speller)
    parts = {part for word in unknown for way in readings.readings(word, language) for part in way}
    new = sorted(part for part in parts if not speller.find(part))
    pronouncer = functools.cache(lambda: pronouncing.Pronouncer(pronouncing.learn(lexicon, new)))

    @functools.cache
    def said(word: str) -> list[tuple[str, ...]]:
        """A single letter may be a word too, as `a` is, so it has all its entries."""
        if entry := speller.find(word) or (len(word) == 1 and speller.find(f"{word}.")):
            return [own.phones for own in lexicon[entry][: None if len(word) == 1 else 1]]
        if language.startswith("en") and (name := readings.LETTER_NAMES.get(word.lower())):
            return [sum((said(part)[0] for part in name.split("-")), ())]
        return [pronouncer()(word[: limits.WORD_CHARACTERS])]

    found: Lexicon = {}
    for word in unknown:
        ways = readings.readings(word, language)
        if word[0].isalpha() and word.isalnum() and not language.startswith("en"):
            ways.append([word])  # A digit among letters may be a tone.
        spelt = (itertools.islice(itertools.product(*map(said, way)), 2) for way in ways)
        variants = list(dict.fromkeys(sum(parts, ()) for own in spelt for parts in own))[:_MOST_VARIANTS]
        if entries := tuple(Pronunciation(phones) for phones in variants if 0 < len(phones) <= limits.PHONES_IN_WORD):
            found[word] = entries
    return found


def tell(words: Iterable[str], lexicon: LexiconView, found: Lexicon) -> None:
    """Lists, with their counts, the words that were `found` by guess and those that got no pronunciation."""
    counts = collections.Counter(word for word in words if word and word not in lexicon).most_common()
    if known := [f"{word} ({count})" for word, count in counts if word in found]:
        logging.warning(
            "%d word(s) are not in the lexicon, and are pronounced by guess: %s", len(known), listing(known)
        )
    if left := [word for word, _ in counts if word not in found]:
        advice = "; for numbers, give the language" * any(map(readings.is_figure, left))
        logging.warning("%d word(s) have no pronunciation, and match any sound%s: %s", len(left), advice, listing(left))


def as_text(lexicon: Lexicon) -> str:
    """The lines of a lexicon's file."""
    return "".join(f"{word}\t{' '.join(entry.phones)}\n" for word, entries in lexicon.items() for entry in entries)
