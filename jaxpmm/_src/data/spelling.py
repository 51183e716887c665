"""Matches words to a lexicon across letter case, Unicode form and punctuation."""

import re
import unicodedata
from collections.abc import Callable, Iterable

# Marks of sentence ends and pauses. They are not words: the models allow silence anywhere.
NON_WORDS = frozenset({"<s>", "</s>", "<sil>", "!sil", "<eps>", "!enter", "!exit", "sent-start", "sent-end"})

_TYPOGRAPHY = str.maketrans("’‘ʼ`´‐‑", "'''''--")
_JOINERS = re.compile(r"[-–—/,;:.…!?]+")
_TAG = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")


def canonical(word: str) -> str:
    """One Unicode form, with plain apostrophes and hyphens."""
    return word if word.isascii() else unicodedata.normalize("NFC", word.translate(_TYPOGRAPHY))


def fold(word: str) -> str:
    """The form that all spellings of a word share, whatever their case, width or ligatures."""
    return word.lower() if word.isascii() else canonical(unicodedata.normalize("NFKC", canonical(word)).casefold())


def is_tag(word: str) -> bool:
    """Whether the word is a transcriber's note, such as `[noise]` or `<unk>`."""
    return _TAG.fullmatch(word) is not None


def strip_punctuation(word: str, keep: str = "") -> str:
    """Removes punctuation from both ends, but for the characters in `keep`. Tags keep their brackets."""
    marks = {c for c in word if unicodedata.category(c).startswith("P") and c not in keep}
    tag = word.strip("".join(marks - set("[]{}")))
    return tag if is_tag(tag) else word.strip("".join(marks))


def _by_form(words: set[str], form: Callable[[str], str]) -> dict[str, str | None]:
    """The word that has each form, or None if several do."""
    found: dict[str, str | None] = {}
    for key, word in zip(map(form, words), words):
        found[key] = None if key in found else word
    return found


class Speller:
    """Finds a vocabulary's spelling of a word. The closest form wins, so `US` and `us` may both be words."""

    def __init__(self, vocabulary: Iterable[str]):
        self._words = set(vocabulary)
        self._canonical, self._folded = (_by_form(self._words, form) for form in (canonical, fold))

    def find(self, word: str) -> str | None:
        """The one word that differs at most in case and Unicode form, if there is exactly one."""
        if word in self._words:
            return word
        return self._canonical.get(canonical(word), self._folded.get(fold(word)))

    def respell(self, words: Iterable[str]) -> tuple[str, ...]:
        """Respells a transcript. Words that the vocabulary lacks stay, less their punctuation."""
        return tuple(part for word in words for part in self._respell(word))

    def lookup(self, word: str) -> str | None:
        """`find`, with or without the punctuation about the word."""
        # Apostrophes and full stops may belong to the word ('EM, MR.), so they go last.
        forms = (strip_punctuation(canonical(word), keep) for keep in ("'.", "'", ".", ""))
        return self.find(word) or next(filter(None, map(self.find, forms)), None)

    def _respell(self, word: str) -> list[str]:
        if word.lower() in NON_WORDS and not self.find(word):
            return []
        if found := self.lookup(word):
            return [found]
        bare = strip_punctuation(canonical(word))
        parts = [self.find(strip_punctuation(part)) for part in _JOINERS.split(bare) if part]
        # Digits are left whole: 1.5 is not "1 5".
        if all(parts) and not any(character.isdigit() for character in bare):
            return [part for part in parts if part]
        return [bare]
