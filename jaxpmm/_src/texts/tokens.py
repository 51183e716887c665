"""Reads a transcript as people write it: what is shown of each word, what is said, and what is only a remark."""

import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxpmm._src.texts import readings, spelling, unspaced

_BRACKETS = re.compile(r"(\[[^\[\]]{1,200}\]|<[^<>]{1,60}>|\{[^{}]{1,200}\}|\(\([^()]{0,200}\)\)|\([^()]{1,400}\))")
_PAUSE = re.compile(r"\((?:[.…]{1,3}|-{1,3}|\d{0,2}[.,]\d{1,2}s?)\)")  # As in conversation analysis: (.) or (0.5)
# A part ends after dashes or slashes, or after other marks unless they stand between digits.
_PART = re.compile(r".+?(?:(?:[-–—/]|(?<!\d)[,;:.…!?]|[,;:.…!?](?!\d))+[\"”’»_*]*|$)")
_MARKS = rf"(?:[^\w{readings.SYMBOLS}]|_){{0,9}}"
_WHOLE = re.compile(rf"{_MARKS}?({readings.WHOLE}){_MARKS}", re.IGNORECASE)
_LARGE = re.compile(r"(thousand|\w{1,4}illion)$", re.IGNORECASE)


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


def _word(part: str, speller: spelling.Speller) -> str:
    """What a part is looked up as. A mark that stands alone gives no word."""
    if whole := _WHOLE.fullmatch(part):
        return speller.find(whole[1]) or spelling.fold(whole[1])
    bare = spelling.strip_punctuation(part)
    spoken = any(character.isalnum() for character in bare) and part.lower() not in spelling.NON_WORDS
    return speller.lookup(part) or (bare if readings.is_initials(bare) else spelling.fold(bare)) * spoken


def _words(text: str, speller: spelling.Speller) -> Iterator[tuple[str, str]]:
    """Each word as it is shown and as it is looked up."""
    for whole in (part for word in text.split() for part in unspaced.split(word, speller.find)):
        one = speller.lookup(whole) or _WHOLE.fullmatch(whole) or whole.lower() in spelling.NON_WORDS
        yield from ((part, _word(part, speller)) for part in ([whole] if one else _PART.findall(whole)))


def _opens(mark: str) -> bool:
    return mark[0] in '"¿¡*_' or unicodedata.category(mark[0]) in ("Ps", "Pi")


def tokenise(words: Sequence[str], speller: spelling.Speller) -> list[Token]:
    """The tokens of a transcript. A mark that stands alone joins the word before it."""
    tokens: list[Token] = []
    text, opening = _PAUSE.sub(" ", " ".join(word for word in words if word.lower() not in spelling.NON_WORDS)), ""
    for i, stretch in enumerate(_BRACKETS.split(text)):
        aside = i % 2 and stretch[0] == "(" and stretch[1] != "(" and any(map(str.isalnum, stretch))
        if i % 2 and not aside and not speller.find(stretch):
            tokens.append(Token(stretch, ""))
            continue
        if aside:
            tokens.append(Token(stretch, "", i))  # Unless its words are said, it is a remark.
        for shown, word in _words(stretch, speller):
            if word:
                tokens.append(Token(opening + shown, word, i * aside))
                opening = ""
            elif tokens and not _opens(shown):
                tokens[-1] = tokens[-1]._replace(text=tokens[-1].text + shown)
            else:
                opening += shown
    for i, (first, second) in enumerate(itertools.pairwise(tokens)):
        if first.word[:1] in tuple("$£€¥") and first.word[1:] and _LARGE.match(second.word):  # $5 million
            tokens[i : i + 2] = (
                first._replace(word=first.word[1:]),
                second._replace(word=second.word.lower() + first.word[0]),
            )
    # One name before a colon may be a speaker's label, or may be said. The sound tells, if it is long enough to hear.
    if len(tokens) > 1 and re.fullmatch(r"\w{3,}:", tokens[0].text) and tokens[0].text[0].isupper():
        tokens[0] = tokens[0]._replace(aside=-1)
    return tokens
