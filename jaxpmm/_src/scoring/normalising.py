"""Respells references and hypotheses, so that only the words themselves can differ."""

import collections
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from jaxpmm._src.texts import spelling

Texts = Mapping[str, Sequence[str]]
"""The words of each utterance, by id."""

_SENTENCE_ENDS = frozenset(".!?…。！？।؟\u037e։")
# Unicode counts these as punctuation, but they may stand for a word, or be part of its spelling or of a tag.
_SPELLING = frozenset("'-*%#&@_/\\[]{}§‰׳")
# Within a word these are spelling too, as in U.S., EU:n, col·legi and READ(2).
_INNER = frozenset('.:·"״()')
_IN_NUMBERS = frozenset(",．：٫٬")
_ARMENIAN_TONES = str.maketrans("", "", "՛՜՞")  # They stand over a vowel within the word.
_QUOTED = re.compile(r"(?<!\w)'(?=\S)(.{1,500}?)(?<=\S)'(?!\w)")
_DASHES = re.compile(r"-{2,}|\.{2,}")


def normalise(references: Texts, hypotheses: Texts) -> tuple[Texts, Texts]:
    """Respells both sides so that letter case, Unicode form, invisible marks and punctuation are not errors.

    A word keeps its case if the references tell its forms apart ("us" and "US") and the hypotheses use those same
    forms. A capital that only opens a sentence tells nothing apart.
    """
    sides = [{id: list(_bare_words(words)) for id, words in texts.items()} for texts in (references, hypotheses)]
    fold = spelling.folding(word for side in sides for words in side.values() for word, _ in words)
    written, recognised = (_spellings(side.values(), fold) for side in sides)
    cased = {key for key, forms in written.items() if len(forms) > 1 and recognised.get(key, set()) <= forms}

    def respell(word: str, opens_sentence: bool) -> str:
        key = fold(word)
        return key if key not in cased or (opens_sentence and key[0] + word[1:] in written[key]) else word

    first, second = ({id: tuple(respell(*word) for word in words) for id, words in side.items()} for side in sides)
    return first, second


def _bare_words(words: Sequence[str]) -> Iterator[tuple[str, bool]]:
    """Each word without its punctuation, and whether it has a capital that opens a sentence."""
    line = spelling.canonical(spelling.unshaped(" ".join(words))).translate(_ARMENIAN_TONES)
    tokens, first = _QUOTED.sub(r"\1", _DASHES.sub(lambda m: "…" if "." in m[0] else "—", line)).split(), True
    for token in tokens:
        for part in _parts(token, spaced=len(tokens) > 1):
            if _is_mark(part[0]) or not part.strip("-'"):
                first = first or part in _SENTENCE_ENDS
            else:
                yield part, first and part != part.lower() and part == part.capitalize()
                first = False


def _is_mark(character: str) -> bool:
    return unicodedata.category(character)[0] == "P" and character not in _SPELLING


def _parts(token: str, spaced: bool) -> Iterator[str]:
    """The token's words and marks. In text that is not `spaced` into words, a mark does not start a new one."""
    if token.isalnum() or spelling.is_tag(token):
        yield token
        return
    word = ""
    last = max((i for i, character in enumerate(token) if not _is_mark(character)), default=0)
    for i, character in enumerate(token):
        if _is_mark(character):
            around = word[-1] + token[i + 1] if word and i < last else ""
            caseless = any(unicodedata.category(letter) == "Lo" for letter in around) and character not in '"״'
            if caseless and not spaced:
                continue
            if not around or caseless or not (character in _INNER or (character in _IN_NUMBERS and around.isdigit())):
                yield from filter(None, (word, character))
                word = ""
                continue
        word += character
    yield from filter(None, [word])


def _spellings(utterances: Iterable[list[tuple[str, bool]]], fold: Callable[[str], str]) -> dict[str, set[str]]:
    """The forms in which each word is written, other than with a capital that opens a sentence."""
    forms = collections.defaultdict(set)
    for words in utterances:
        for word, opens_sentence in words:
            if not opens_sentence:
                forms[fold(word)].add(word)
    return dict(forms)
