"""Matches words to a lexicon across letter case, Unicode form and punctuation."""

import functools
import re
import unicodedata
from collections.abc import Callable, Iterable

# Marks of sentence ends and pauses. They are not words: the models allow silence anywhere.
NON_WORDS = frozenset({"<s>", "</s>", "<sil>", "!sil", "<eps>", "!enter", "!exit", "sent-start", "sent-end"})

# Editors of right-to-left text leave these anywhere.
DIRECTION_MARKS = "\u061c\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"

_DIRECTION = re.compile(f"[{DIRECTION_MARKS}]")
_TYPOGRAPHY = str.maketrans("’‘ʼ`´‐‑", "'''''--", DIRECTION_MARKS)
# Joiners, variation selectors and Arabic's stretching stroke.
_SHAPING = re.compile(
    "[\u00ad\u034f\u0640\u180b-\u180f\u200b-\u200d\u2060-\u2064\ufe00-\ufe0f\ufeff\U000e0100-\U000e01ef]"
)
_TURKISH = re.compile("[ıİ]|I\u0307")
_JOINERS = re.compile(r"[-–—/,;:.…!?，、。；：！？،؛؟।]+")
_TAG = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+.+\+\+")


def canonical(word: str) -> str:
    """One Unicode form, with plain apostrophes and hyphens."""
    return word if word.isascii() else unicodedata.normalize("NFC", word.translate(_TYPOGRAPHY))


def undirected(text: str) -> str:
    """The text without marks of its direction."""
    return text if text.isascii() else _DIRECTION.sub("", text)


def unshaped(text: str) -> str:
    """The text without the marks that change only how it is drawn."""
    return _SHAPING.sub("", text)


def fold(word: str) -> str:
    """The form that all spellings of a word share, whatever their case, width, ligatures or invisible marks."""
    if word.isascii():
        return word.lower()
    folded = unicodedata.normalize("NFKC", unshaped(canonical(word))).casefold()
    return canonical(folded.replace("i\u0307", "i"))


def _fold_turkish(word: str) -> str:
    """In Turkish and Azerbaijani, I is the capital of ı, and İ that of i."""
    return fold(canonical(word).replace("I", "ı"))


def folding(words: Iterable[str]) -> Callable[[str], str]:
    """`fold` for the words of one text, which show whether its I is the capital of i or of ı."""
    words = set(words)
    if not (turkish := set(filter(_TURKISH.search, words))):
        return fold
    known = {_fold_turkish(word) for word in words if "I" not in word or word in turkish}
    mostly = len(turkish) > len(words) / 20  # About a third of Turkish words have one of those letters.

    def folded(word: str) -> str:
        dotless, dotted = _fold_turkish(word), fold(word)
        return dotless if dotless in known or (mostly and dotted not in known) else dotted

    return folded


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
        self._is_turkish = bool(_TURKISH.search(" ".join(self._words)))

    def find(self, word: str) -> str | None:
        """The one word that differs at most in case and Unicode form, if there is exactly one."""
        if word in self._words:
            return word
        turkish = self._turkish.get(_fold_turkish(word)) if self._is_turkish or _TURKISH.search(word) else None
        return self._canonical.get(canonical(word), turkish or self._folded.get(fold(word)))

    @functools.cached_property
    def _turkish(self) -> dict[str, str | None]:
        return _by_form(self._words, _fold_turkish)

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
