"""What phones sound like, from their names: in ARPAbet, IPA or X-SAMPA, or the letters of any script."""

import functools
from collections.abc import Sequence
from typing import Any

import anyascii
import numpy as np

# CMUdict's phones by kind, each with its IPA.
_ARPABET = {
    "vowel": "AA ɑ AE æ AH ə AO ɔ AW aʊ AY aɪ EH ɛ ER əɹ EY eɪ IH ɪ IY i OW oʊ OY ɔɪ UH ʊ UW u",
    "stop": "P p T t K k B b D d G ɡ",
    "affricate": "CH tʃ JH dʒ",
    "fricative": "F f TH θ S s SH ʃ HH h V v DH ð Z z ZH ʒ",
    "nasal": "M m N n NG ŋ",
    "approximant": "L l R ɹ W w Y j",
}
_IPA = {name: ipa for own in _ARPABET.values() for name, ipa in zip(own.split()[::2], own.split()[1::2])}
_KINDS = {name: kind for kind, own in _ARPABET.items() for name in own.split()[::2]}
ENGLISH = tuple(sorted(_IPA))
PLACES = 3  # A phone is described at its start, its middle and its end.
_MOSTLY = 0.8


@functools.cache
def _table() -> Any:
    import panphon  # It takes two seconds, and English needs none of it.

    return panphon.FeatureTable()


def _as_arpabet(phones: Sequence[str]) -> list[str] | None:
    """The phones without their marks of stress, if they are ARPAbet's. Single letters may as well be anything."""
    bare = [phone.rstrip("012").upper() for phone in phones]
    known = [name for name, phone in zip(bare, phones) if name in _IPA and (len(name) > 1 or phone.isupper())]
    fits = sum(name in _IPA for name in bare) >= _MOSTLY * len(bare) and 3 * len(known) >= len(bare)
    return bare if fits else None


def _as_ipa(phones: Sequence[str]) -> Sequence[str]:
    return [_table().xsampa.convert(phone) for phone in phones] if "".join(phones).isascii() else phones


def _features(ipa: str) -> np.ndarray:
    """Weighted articulatory features [PLACES, F]. They are NaN for what names no sound, such as a tone."""
    table, weights = _table(), np.array(_table().weights)
    latin = "".join(c if table.seg_known(c) or not c.isalpha() else anyascii.anyascii(c).lower() for c in ipa)
    rows = [own[: len(weights)] for own in table.word_to_vector_list(latin.replace("g", "ɡ"), numeric=True) if own[0]]
    if not rows:
        return np.full((PLACES, len(weights)), np.nan)
    return np.array(rows)[[0, (len(rows) - 1) // 2, -1]] * weights / 2


def distances(phones: Sequence[str]) -> np.ndarray:
    """How unlike each place of each phone is to that of each of ENGLISH, [P, PLACES, E]; inf where it is not known."""
    if arpabet := _as_arpabet(phones):
        return np.where(np.equal.outer(arpabet, ENGLISH), 0.0, np.inf)[:, None].repeat(PLACES, 1)
    own, english = (
        np.array([_features(x) for x in names]) for names in (_as_ipa(phones), map(_IPA.__getitem__, ENGLISH))
    )
    apart = np.abs(own[:, :, None] - english.swapaxes(0, 1)).sum(-1)
    return np.nan_to_num(apart + apart.mean(1, keepdims=True), nan=np.inf)


def _kind(ipa: str) -> str:
    first, _, last = (dict(zip(_table().names, row > 0)) for row in _features(ipa))
    tests = {
        "other": not any(first.values()),
        "nasal": first["nas"] and first["cons"],
        "vowel": first["syl"] or last["syl"],
        "affricate": not first["cont"] and (first["delrel"] or (last["cont"] and not last["son"])),
        "stop": not first["cont"],
        "fricative": not first["son"] or ipa.startswith(("h", "ɦ")),
    }
    return next((kind for kind, holds in tests.items() if holds), "approximant")


def kinds(phones: Sequence[str]) -> dict[str, str]:
    """Whether each is a vowel, a stop, an affricate, a fricative, a nasal, an approximant or "other"."""
    arpabet = _as_arpabet(phones)
    return dict(zip(phones, [_KINDS.get(x, "other") for x in arpabet] if arpabet else map(_kind, _as_ipa(phones))))
