"""Splits the text of scripts that put no spaces between words, such as Chinese, Japanese and Thai."""

import re
import unicodedata
from collections.abc import Callable

# In these, a character that the lexicon lacks is taken for a word: Han, and the kana.
_SYLLABIC = "\u3005\u3007\u3041-\u30fa\u30fc-\u30ff\u3400-\u9fff\uf900-\ufaff\uff66-\uff9f\U00020000-\U0003ffff"
_ALPHABETIC = "\u0e01-\u0eff\u0f40-\u0fbc\u1000-\u1049\u1050-\u109f\u1780-\u17d3"  # Thai, Lao, Tibetan, Burmese, Khmer
LETTER = re.compile(f"[{_SYLLABIC}{_ALPHABETIC}]")
_UNIT = re.compile(rf"{LETTER.pattern}|(?:(?!{LETTER.pattern})[\w$£€¥%]|(?<=\w)['’.,:](?=[a-z\d]))+|.", re.DOTALL)
_LONGEST = 24  # Characters in a word
_UNKNOWN = 3  # The cost of a character that is in no word, against 1 for a word.


def _is_mark(unit: str) -> bool:
    return unicodedata.category(unit[0])[0] in "PSC" and len(unit) == 1


def split(text: str, is_word: Callable[[str], object]) -> list[str]:
    """The fewest words that spell the text. Punctuation stays with its neighbour, and nothing is left out."""
    if not LETTER.search(text):
        return [text]
    units: list[str] = []
    for unit in _UNIT.findall(text):
        if units and unicodedata.category(unit[0])[0] == "M":
            units[-1] += unit
        else:
            units.append(unit)
    best = [(0, len(units), True)] * (
        len(units) + 1
    )  # From each unit on: the cost, the first word's end, and if known.
    for i in reversed(range(len(units))):
        ends = [j for j in range(min(i + _LONGEST, len(units)), i, -1) if is_word("".join(units[i:j]))]
        choices = [*((best[j][0] + 1, j, True) for j in ends), (best[i + 1][0] + _UNKNOWN, i + 1, False)]
        best[i] = min(choices, key=lambda choice: choice[0])
    words, opening, i, open_ended = list[str](), "", 0, False
    while i < len(units):
        _, end, known = best[i]
        word = "".join(units[i:end])
        spelt = not known and re.match(f"[{_ALPHABETIC}]", word) is not None
        if _is_mark(word) and not known and (opening or not words or unicodedata.category(word) in ("Ps", "Pi")):
            opening += word
        elif (_is_mark(word) and not known) or (spelt and open_ended):
            words[-1] += word
        else:
            words.append(opening + word)
            opening = ""
        i, open_ended = end, spelt
    return words + [opening] * bool(opening)
