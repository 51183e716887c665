"""Pronunciations from the rules of a language's spelling, as Epitran has them (Mortensen, Dalmia and Littell, 2018)."""

import functools
import importlib.metadata
import unicodedata
from collections.abc import Iterable
from typing import Any

import langcodes

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.types import Lexicon, Pronunciation
from jaxpmm._src.texts import readings, spelling


@functools.cache
def _schemes() -> list[str]:
    """Such as deu-Latn and deu-Latn-nar."""
    files = importlib.metadata.files("epitran") or ()
    return sorted(file.stem for file in files if file.parent.name == "map" and file.suffix == ".csv")


def _parsed(language: str) -> langcodes.Language:
    """The language that a code such as de, deu, de_AT or deu-Latn names."""
    if not langcodes.tag_is_valid(code := language.replace("_", "-").split("-")[0]):
        raise InputError(f"the language must be an ISO 639 code, such as de, swa or srp-Cyrl, not {language!r}")
    return langcodes.Language.get(code)


def of_numbers(language: str) -> str:
    """The code under which a language's numbers are read, or "" if they cannot be."""
    if not language or language in readings.LANGUAGES:
        return language
    return code if (code := _parsed(language).language or "") in readings.LANGUAGES else ""


def lexicon(words: Iterable[str], language: str) -> Lexicon:
    """In IPA, for the words that the language's rules cover. Of several scripts, the one that covers most is taken."""
    from epitran.simple import SimpleEpitran  # It takes a second. Epitran's other classes would download dictionaries.

    names = [name for name in _schemes() if name == language and "-" in name] or [
        name for name in _schemes() if name.count("-") == 1 and name.startswith(f"{_parsed(language).to_alpha3()}-")
    ]
    distinct = sorted(set(map(spelling.fold, words)))

    def entries(rules: Any) -> Lexicon:
        covered = (word for word in distinct if rules.regexp.search(unicodedata.normalize("NFD", word)))
        said = {word: rules.ft.ipa_segs(rules.transliterate(word)) for word in covered}
        return {
            word: (Pronunciation(tuple(unicodedata.normalize("NFC", phone) for phone in phones)),)
            for word, phones in said.items()
            if 0 < len(phones) <= limits.PHONES_IN_WORD
        }

    return max((entries(SimpleEpitran(name)) for name in names), key=len, default={})
