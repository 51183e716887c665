"""The ways to say what is not written as it is said: numbers, amounts, dates, times and initials.

Plain numbers and amounts are read in any language that num2words knows. The other forms have English's own readings,
and elsewhere are read part by part.
"""

import contextlib
import itertools
import re
from collections.abc import Iterator

import num2words

LANGUAGES = tuple(sorted(num2words.CONVERTER_CLASSES))
SYMBOLS = "$£€¥%&"

_NUMBER = r"\d{1,3}(?:[,.]\d{3}){1,4}(?:[.,]\d\d)?|\d{1,9}[.,]\d{1,6}|\d{1,15}"
_AMOUNT = re.compile(rf"([$£€¥]?)({_NUMBER})(k|m|bn)?([$£€¥%]?)", re.IGNORECASE)
_TIME = re.compile(r"([012]?\d):([0-5]\d)")
_DATE = re.compile(r"(\d{4}|\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)")
_FRACTION = re.compile(r"([1-9])/([2-9])")
_INITIALS = re.compile(r"(?:[^\W\d_]\.){2,}|(?:[^\W\d_]\.)+[^\W\d_]")
# What is one word, though it holds the marks at which words are otherwise parted.
WHOLE = "|".join(
    [
        rf"[$£€¥](?:{_NUMBER})(?:k|m|bn)?|(?:{_NUMBER})[$£€¥%]|[{SYMBOLS}]",
        r"[012]?\d:[0-5]\d(?:[ap]m)?|\d\d?/\d\d?/(?:\d\d){1,2}|\d\d?[.-]\d\d?[.-]\d{4}|\d{4}-\d\d-\d\d|[1-9]/[2-9]",
        _INITIALS.pattern,
    ]
)

_CURRENCIES = {"$": ("USD", "dollar"), "£": ("GBP", "pound"), "€": ("EUR", "euro"), "¥": ("JPY", "yen")}
_SCALES = {"k": "thousand", "m": "million", "bn": "billion"}
_PERCENT = {"en": "per cent", "de": "prozent", "fr": "pour cent", "es": "por ciento", "it": "per cento"}
_PERCENT |= {"pt": "por cento", "nl": "procent", "pl": "procent", "sv": "procent", "da": "procent"}
_MONTHS = "january february march april may june july august september october november december"
_LETTERS = "ay bee see dee ee eff gee aitch eye jay kay ell em en oh pea cue are ess tea you vee double-you ex why zee"
LETTER_NAMES = dict(zip("abcdefghijklmnopqrstuvwxyz", _LETTERS.split()))  # English's, for a lexicon that lacks them.
_MOST = 24


def is_figure(word: str) -> bool:
    """Whether a word holds a digit or a symbol, and so cannot be said without knowing the language."""
    return any(character.isdecimal() or character in SYMBOLS for character in word)


def is_initials(word: str) -> bool:
    """Whether it may be said a letter at a time, as `u.s.` and `BBC` are."""
    return bool(_INITIALS.fullmatch(word)) or (word.isalpha() and word.isupper() and 1 < len(word) <= 5)


def _words(value: float, language: str, to: str = "cardinal", **more: str) -> list[str]:
    with contextlib.suppress(NotImplementedError, ArithmeticError, LookupError, TypeError, ValueError, AttributeError):
        return [num2words.num2words(value, lang=language, to=to, **more)]
    return []  # Not every language has every kind.


def _value(number: str) -> float:
    whole, fraction = re.fullmatch(r"(\d{1,3}(?:[,.]\d{3})+|\d+)(?:[.,](\d+))?", number).groups()  # type: ignore[union-attr]
    units = int(re.sub(r"\D", "", whole))
    return float(f"{units}.{fraction}") if fraction else units


def _joined(*choices: list[str]) -> list[str]:
    return [" ".join(parts) for parts in itertools.islice(itertools.product(*choices), _MOST)]


def _cardinal(value: float, language: str) -> list[str]:
    found = _words(value, language)
    if language.startswith("en"):
        found += (
            _joined(_words(value // 100, language), ["hundred"]) if 1000 < value < 10_000 and not value % 100 else []
        )
        found += [re.sub(r"^one(?= (hundred|thousand|\w+illion))", "a", text) for text in found]
    return found


def _number(number: str, language: str) -> list[str]:
    """As an amount, a year, a day of the month, or a digit at a time."""
    found = _cardinal(value := _value(number), language)
    if number.isdecimal():
        found += _words(value, language, "year") if len(number) == 4 else []
        found += _words(value, language, "ordinal") if 1 <= value <= 31 else []
        found += _joined(*(_words(int(digit), language) for digit in number))
    return found


def _unit(symbol: str, language: str, one: bool = False) -> list[str]:
    if symbol == "%":
        return [_PERCENT[language[:2]]] if language[:2] in _PERCENT else []
    if symbol == "&" or not language.startswith("en"):
        # num2words says the whole amount, so the unit is what follows the number.
        amounts = (
            [] if symbol == "&" else _words(2.0, language, "currency", currency=_CURRENCIES[symbol][0], separator="|")
        )
        return [text.split("|")[0].split(None, 1)[-1] for text in amounts] or ["and"] * (
            symbol == "&" and language[:2] == "en"
        )
    return [_CURRENCIES[symbol][1] + "s" * (not one and symbol != "¥")]


def _amount(symbol: str, number: str, scale: str | None, language: str) -> list[str]:
    value = _value(number)
    if scale:
        return _joined(_cardinal(value, language), [_SCALES[scale.lower()]], _unit(symbol, language))
    if symbol == "%" or not re.search(r"[.,]\d\d$", number) or value == int(value):
        return _joined(
            _cardinal(int(value) if value == int(value) else value, language), _unit(symbol, language, value == 1)
        )
    units, cents = _cardinal(int(value), language), _words(int(number[-2:]), language)
    small = ["pence" if symbol == "£" else "cents"] * language.startswith("en")
    named = _joined(units, _unit(symbol, language, int(value) == 1))
    return (
        _joined(named, cents)
        + _joined(named, ["and"], cents, small)
        + (_joined(units, cents) if value >= 1 else _joined(cents, small))
    )


def _english(word: str) -> Iterator[str]:
    if time := _TIME.fullmatch(word):
        hour, minute = int(time[1]), int(time[2])
        this, following = (_words((own - 1) % 12 + 1, "en") for own in (hour, hour + 1))
        minutes = (
            _joined(["oh"] if minute < 10 else [""], _words(minute, "en")) if minute else ["o'clock", "", "hundred"]
        )
        yield from _joined(_words(hour, "en") + this, minutes)
        part = {15: ["quarter", "a quarter"], 30: ["half"]}.get(
            min(minute, 60 - minute), _words(min(minute, 60 - minute), "en")
        )
        yield from _joined(part, *((["past"], this) if minute <= 30 else (["to"], following))) if minute else ()
    elif date := _DATE.fullmatch(word):
        year, *rest = (date[1], date[3], date[4]) if len(date[1]) == 4 else (date[4], date[1], date[3])
        years = _words(int(year), "en", "year") + _words(int(year), "en")
        for month, day in itertools.permutations(map(int, rest)):
            if 1 <= month <= 12:
                names, days = [_MONTHS.split()[month - 1]], _words(day, "en", "ordinal")
                yield from _joined(names, days, years) + _joined(["the"], days, ["of"], names, years)
    elif decade := re.fullmatch(r"(\d\d?\d?0)'?s", word):
        years = _words(int(decade[1]), "en", "year" if len(decade[1]) == 4 else "cardinal")
        yield from (f"{text.removesuffix('y')}{'ie' * text.endswith('y')}s" for text in years)
    elif ordinal := re.fullmatch(rf"({_NUMBER})(st|nd|rd|th)", word):
        yield from _words(_value(ordinal[1]), "en", "ordinal")
    elif fraction := _FRACTION.fullmatch(word):
        parts = {"2": ["half"], "4": ["quarter"]}.get(fraction[2], _words(int(fraction[2]), "en", "ordinal"))
        yield from (
            _joined(["a", "one"], parts)
            if fraction[1] == "1"
            else (f"{x}s" for x in _joined(_words(int(fraction[1]), "en"), parts))
        )


def _figure(word: str, language: str) -> list[str]:
    if language.startswith("en") and (found := list(_english(word))):
        return found
    if (amount := _AMOUNT.fullmatch(word)) and (symbol := amount[1] or amount[4]):
        return _amount(symbol, amount[2], amount[3], language)
    if re.fullmatch(_NUMBER, word):
        return _number(word, language)
    if len(word) == 1:
        return _unit(word, language)
    parts = re.findall(rf"{_TIME.pattern.replace('(', '(?:')}(?=[ap]m)|{_NUMBER}|[{SYMBOLS}]|[^\W\d_]+", word)
    if len(parts) > 8 or parts == [word]:
        return []
    return _joined(*(_figure(x, language) if is_figure(x) else [" ".join(x), x] if len(x) <= 3 else [x] for x in parts))


def readings(word: str, language: str) -> list[list[str]]:
    """Each way to say a word, as ordinary words and single letters. A figure in no known `language` has none."""
    if is_figure(word):
        found = _figure(word, language) if language else []
        found += [text.replace(" and ", " ") for text in found]
    elif is_initials(word):
        sayable = word.isalpha() and (re.search("[AEIOUY]|[^A-Z]", word) or set(word) <= set("HMS"))
        found = [" ".join(word.replace(".", "")), *[word] * bool(sayable)]
    else:
        return [[word]]
    return [re.findall(r"[^\s,-]+", text) for text in dict.fromkeys(found)][:_MOST]
