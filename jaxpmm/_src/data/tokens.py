"""Reads a transcript as people write it: what is shown of each word, what is said, and what is only a remark."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import num2words
from absl import logging

from jaxpmm._src.data import limits, pronouncing, spelling
from jaxpmm._src.data.problems import listing
from jaxpmm._src.data.types import Lexicon, LexiconView, NGram, Pronunciation
from jaxpmm._src.errors import require_one_of

LANGUAGES = tuple(sorted(num2words.CONVERTER_CLASSES))

_BRACKETS = re.compile(r"(\[[^\[\]]{1,200}\]|<[^<>]{1,60}>|\{[^{}]{1,200}\}|\(\([^()]{0,200}\)\)|\([^()]{1,400}\))")
# A part ends after dashes or slashes, or after other marks unless they stand between digits.
_PART = re.compile(r".+?(?:(?:[-–—/]|(?<!\d)[,;:.…!?]|[,;:.…!?](?!\d))+[\"”’»_*]*|$)")
_NUMBER = re.compile(r"(\d{1,15}|\d{1,3}(?:[,.]\d{3}){1,4}|\d{1,9}[.,]\d{1,6})(st|nd|rd|th)?")


class Token(NamedTuple):
    """A word or a remark.

    Attributes:
      text: As the user wrote it.
      word: As the lexicon spells it, or in plain form if it lacks it; "" for a remark.
      aside: For words in round brackets, which may or may not be said, a number that they share; otherwise 0.
    """

    text: str
    word: str
    aside: int = 0


def _words(text: str, speller: spelling.Speller) -> Iterator[tuple[str, str]]:
    """Each word as it is shown and as it is looked up. Marks that stand alone give no word."""
    for whole in text.split():
        for part in [whole] if speller.lookup(whole) or whole.lower() in spelling.NON_WORDS else _PART.findall(whole):
            plain = spelling.fold(spelling.strip_punctuation(part))
            spoken = any(character.isalnum() for character in plain) and part.lower() not in spelling.NON_WORDS
            yield part, speller.lookup(part) or plain * spoken


def tokenise(words: Sequence[str], speller: spelling.Speller) -> list[Token]:
    """The tokens of a transcript. A mark that stands alone joins the word before it."""
    tokens: list[Token] = []
    text, opening = " ".join(word for word in words if word.lower() not in spelling.NON_WORDS), ""
    for i, stretch in enumerate(_BRACKETS.split(text)):
        aside = i % 2 and stretch[0] == "(" and stretch[1] != "("
        if i % 2 and not aside and not speller.find(stretch):
            tokens.append(Token(stretch, ""))
            continue
        if aside:
            tokens.append(Token(stretch, "", i))  # Unless its words are said, it is a remark.
        for shown, word in _words(stretch, speller):
            if word:
                tokens.append(Token(opening + shown, word, i * aside))
                opening = ""
            elif tokens and shown[0] not in '"“‘«¿¡*_(':
                tokens[-1] = tokens[-1]._replace(text=tokens[-1].text + shown)
            else:
                opening += shown
    return tokens


def _readings(word: str, language: str) -> list[list[str]]:
    """The ways to say a number in digits: as an amount, as a year, as an ordinal, or a digit at a time."""
    if not (number := _NUMBER.fullmatch(word)):
        return []
    digits, grouped = re.sub(r"\D", "", word), re.fullmatch(r"\d{1,3}([,.]\d{3})+|\d+", number[1])
    ways = [("ordinal" if number[2] else "cardinal", int(digits) if grouped else float(number[1].replace(",", ".")))]
    ways += [("year", int(digits))] if len(word) == len(digits) == 4 else []
    texts = [" ".join(num2words.num2words(int(digit), lang=language) for digit in digits)] if word == digits else []
    for kind, value in ways:
        try:
            texts.append(num2words.num2words(value, lang=language, to=kind))
        except (NotImplementedError, ArithmeticError, LookupError, TypeError, ValueError):
            continue  # Not every language has every kind.
    found = [re.findall(r"[^\s,-]+", text) for text in texts]
    return found + [[part for part in reading if part != "and"] for reading in found]


def likely_language(speller: spelling.Speller) -> str:
    """The language whose words for two to ten the lexicon mostly has, or "" if there is none."""
    known = {
        code: sum(bool(speller.find(num2words.num2words(n, lang=code))) for n in range(2, 11)) for code in LANGUAGES
    }
    best = max(known, key=known.__getitem__)
    return best if known[best] >= 6 else ""


def guessed(
    words: Iterable[str],
    lexicon: LexiconView,
    speller: spelling.Speller,
    language: str = "",
    learn: Callable[[LexiconView], NGram] = pronouncing.learn,
) -> Lexicon:
    """Pronunciations for those of the words that the lexicon lacks. Those that get none are listed in a warning.

    Args:
      words: As `Token.word`.
      lexicon: What the pronunciations are learnt from.
      speller: Of the lexicon's words.
      language: That of numbers in digits, as a code such as "en". By default the lexicon's number words tell it.
      learn: `pronouncing.learn`, or something that remembers its result.
    """
    if language:
        require_one_of("the language", language, LANGUAGES)
    unknown = sorted({word for word in words if word and word not in lexicon})
    pronouncer = functools.cache(lambda: pronouncing.Pronouncer(learn(lexicon)))
    language = language or (likely_language(speller) if any(map(_NUMBER.fullmatch, unknown)) else "")

    def said(word: str) -> tuple[str, ...]:
        return lexicon[entry][0].phones if (entry := speller.find(word)) else pronouncer()(word)

    found: Lexicon = {}
    for word in unknown:
        readings = (_readings(word, language) if language else []) if _NUMBER.fullmatch(word) else [[word]]
        variants = dict.fromkeys(tuple(phone for part in reading for phone in said(part)) for reading in readings)
        if entries := tuple(Pronunciation(phones) for phones in variants if 0 < len(phones) <= limits.PHONES_IN_WORD):
            found[word] = entries
    if found:
        logging.warning(
            "%d word(s) are not in the lexicon, and are pronounced by guess: %s", len(found), listing(list(found))
        )
    if left := [word for word in unknown if word not in found]:
        advice = "; for numbers, give the language" * any(map(_NUMBER.fullmatch, left))
        logging.warning("%d word(s) have no pronunciation, and match any sound%s: %s", len(left), advice, listing(left))
    return found
