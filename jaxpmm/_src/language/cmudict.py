"""English pronunciations: CMUdict (Carnegie Mellon University), as the pocketsphinx package carries it."""

import collections
import functools
import importlib.metadata
import itertools
import pathlib
import re
from collections.abc import Iterable, Iterator

from jaxpmm._src.language import phonetics
from jaxpmm._src.records.types import LexiconView, Pronunciation
from jaxpmm._src.texts import spelling

_FILE = "pocketsphinx/model/en-us/cmudict-en-us.dict"
# Common words that few other languages have.
_COMMON = "the of and that it you was for with this have are but not they she what my his her were would at"


@functools.cache
def _lines() -> dict[str, str]:
    """The phones of each entry, by its word: `read`, `read(2)` and so on."""
    path = pathlib.Path(str(importlib.metadata.distribution("pocketsphinx").locate_file(_FILE)))
    return dict(line.partition(" ")[::2] for line in path.read_text(encoding="utf-8").splitlines())


class _Entries(LexiconView):
    """CMUdict's entries, but for some words. One is parsed when it is asked for, since a transcript needs few."""

    def __init__(self, hidden: set[str]):
        self._hidden = hidden

    def __contains__(self, word: object) -> bool:
        return word in _lines() and word not in self._hidden

    def __getitem__(self, word: str) -> tuple[Pronunciation, ...]:
        if word not in self:
            raise KeyError(word)
        names = itertools.chain([word], (f"{word}({number})" for number in itertools.count(2)))
        return tuple(Pronunciation(tuple(own.split())) for own in itertools.takewhile(bool, map(_lines().get, names)))  # type: ignore[union-attr]

    def __iter__(self) -> Iterator[str]:
        return (word for word in _lines() if word[-1] != ")" and word not in self._hidden)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def _shares(texts: Iterable[str]) -> tuple[float, float]:
    """That of the letters that are in CMUdict's words, and that of the words that are common English ones."""
    words = [word for text in texts for word in re.findall(r"[^\W\d_]+(?:'[^\W\d_]+)?", spelling.fold(text))]
    known, common = sum(len(word) for word in words if word in _lines()), set(_COMMON.split())
    return (known / sum(map(len, words)), sum(word in common for word in words) / len(words)) if words else (1.0, 0.0)


def is_english(texts: Iterable[str]) -> bool:
    """CMUdict has much of Italian or Spanish too. So it must have nearly all of a text that lacks the common words."""
    known, common = _shares(texts)
    return known >= (0.4 if common >= 0.25 else 0.6 if common >= 0.08 else 0.96)


def beneath(lexicon: LexiconView, phones: Iterable[str], language: str) -> LexiconView:
    """A model's lexicon and, if the model is English and has CMUdict's phones, CMUdict for all other words."""
    if set(phones).issuperset(phonetics.ENGLISH) and (language.startswith("en") or _shares(lexicon)[0] > 0.6):
        return collections.ChainMap(lexicon, _Entries(set(map(spelling.fold, lexicon))))  # type: ignore[arg-type]
    return lexicon
