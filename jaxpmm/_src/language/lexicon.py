"""Pronunciation lexicons in the formats of CMUdict, Sphinx, Kaldi, HTK and the Montreal Forced Aligner."""

import collections
import itertools
import math
import re
import unicodedata
from collections.abc import Iterable

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems, collecting, listing
from jaxpmm._src.records.types import Lexicon, PathLike, Pronunciation
from jaxpmm._src.texts import sheets, spelling, text

_VARIANT = re.compile(r"(?<=.)\(\d+\)$")
_DECIMAL = re.compile(r"[-+−]?(\d*[.,．]\d+([eE][-+]?\d+)?|\d+[eE][-+]\d+)")
_SPACED_CELL = re.compile(r"(?:^|\t)[^\s\d]\S* [^\t]*[^\s\d.]\d?\t+[^\s#]")
_NON_SPEECH_PHONES = frozenset({"sil", "sp", "spn", "nsn"})

_COLUMNS = (
    "word|words|headword|orthography|spelling|grapheme|graphemes",
    "probability|prob",
    "pronunciation|pronunciations|pron|phones|phonemes|ipa|transcription",
)

_FEW, _LONGEST_PHONE = 8, 4

_Rows = list[tuple[int, list[str]]]


def read_lexicon(path: PathLike, problems: Problems | None = None) -> Lexicon:
    """Reads `WORD [probability] PHONE ...` lines. Entries for silence and garbage are left to the trainer.

    Args:
      path: The file.
      problems: Where to record bad lines. Without it they are raised, as one InputError.
    """
    with collecting(problems) as problems:
        records = _records(path, problems)
        if len(records) > limits.PRONUNCIATIONS:
            raise InputError(f"more than the limit of {limits.PRONUNCIATIONS:,} pronunciations", path)
        rows = _without_comments([(line, record.split()) for line, record in records])
        rows = _under_headings(rows, path, problems)
        phrases = _phrases(records)
        one_is_probability = _one_is_probability(rows)
        entries: dict[str, dict[tuple[str, ...], float]] = collections.defaultdict(dict)
        non_speech = []
        uses: dict[str, list[int]] = collections.defaultdict(list)
        for line, (word, *fields) in rows:
            word = _VARIANT.sub("", word)
            phones, probability = _pronunciation(fields, one_is_probability)
            if word.lower() in spelling.NON_WORDS:
                continue
            if line in phrases:
                problems.warn(f"{phrases[line]!r} is left out, because a word cannot hold a space", path, line)
            elif number := next(filter(_DECIMAL.fullmatch, phones), None):
                problems.error(f"{word!r} has the number {number} among its phones", path, line)
            elif not phones:
                problems.error(f"the word {word!r} has no phones (spaces or tabs must part the fields)", path, line)
            elif len(phones) > limits.PHONES_IN_WORD:
                problems.error(f"{word!r} has more than the limit of {limits.PHONES_IN_WORD} phones", path, line)
            elif not 0 < probability <= 1:
                problems.error(f"the probability of {word!r} is {probability:g}, outside (0, 1]", path, line)
            elif word.lower() == "<unk>" or all(phone.lower() in _NON_SPEECH_PHONES for phone in phones):
                non_speech.append(word)
            else:
                entries[word][phones] = max(probability, entries[word].get(phones, 0.0))
                for phone in phones:
                    uses[phone].append(line)
        # In a lexicon of any size, a phone that is used once is most likely a slip.
        if len(entries) > 10 * len(uses) and (rare := [f"{p} (line {n[0]})" for p, n in uses.items() if len(n) == 1]):
            problems.warn(f"these phones are used only once: {listing(rare)}", path)
        if non_speech:
            problems.warn(f"the garbage model takes the place of the entries for {listing(non_speech)}", path)
        if not entries:
            raise InputError("the lexicon has no words", path)
    return {word: tuple(Pronunciation(*item) for item in entries[word].items()) for word in sorted(entries)}


def letter_lexicon(words: Iterable[str]) -> Lexicon:
    """Makes a lexicon whose phones are letters. Each word is listed in its commonest spelling."""
    lexicon: Lexicon = {}
    seen = set()
    counts = collections.Counter(spelling.Speller(()).respell(words))
    fold = spelling.folding(counts)
    for word, _ in counts.most_common():
        folded = fold(word)
        letters = tuple(letter for letter in folded if unicodedata.category(letter)[0] in "LMN")
        if folded not in seen and 0 < len(letters) <= limits.PHONES_IN_WORD and not spelling.is_tag(word):
            seen.add(folded)
            lexicon[word] = (Pronunciation(letters),)
    return dict(sorted(lexicon.items()))


def _records(path: PathLike, problems: Problems) -> list[tuple[int, str]]:
    """The lines that are not blank, with tabs between a spreadsheet's cells."""
    lines = list(map(spelling.undirected, text.read_lines(path, problems)))
    if (table := sheets.named_columns(lines, _COLUMNS, path, problems)) is not None:
        for line, (word, *probability, _) in table:
            if not word or any(cell and not math.isfinite(text.to_number(cell)) for cell in probability):
                raise InputError("this row has no word, or a probability that is not a number", path, line)
    else:
        table = sheets.rows(lines, path)
    records = text.records(lines) if table is None else [(line, "\t".join(cells).strip()) for line, cells in table]
    # Where spaces part the phones, their cell is the last.
    early = [line for line, record in records if _SPACED_CELL.search(record)]
    if len(early) > max(1, len(records) / 2):
        cause = "another column follows the phones; name the columns in a header, with 'word' and 'phones' among them"
        raise InputError(cause, path, early[0])
    return records


def _without_comments(rows: _Rows) -> _Rows:
    """Drops `;;;` lines and `#` comments. `#` may also begin a word, which then has ordinary phones."""
    rows = [(line, fields) for line, fields in rows if not fields[0].startswith(";;;")]
    rows = [(line, fields[: fields.index("#", 2)] if "#" in fields[2:-1] else fields) for line, fields in rows]
    phones = {phone for _, fields in rows if not fields[0].startswith("#") for phone in fields[1:]}
    return [(line, f) for line, f in rows if not f[0].startswith("#") or (f[1:] and phones.issuperset(f[2:] or f[1:]))]


def _under_headings(rows: _Rows, path: PathLike, problems: Problems) -> _Rows:
    """Drops a table's title and column names, and refuses a table whose last column cannot be phones.

    Both show as fields that no other line has. A lexicon of whole-word units has only such fields, and is let be.
    """
    uses = collections.Counter(field for _, fields in rows for field in set(fields[1:]))
    spelt = [(line, fields) for line, fields in rows if any(uses[field] > 1 for field in fields[1:])]
    if 2 * len(spelt) <= len(rows):
        return rows
    odd = [(line, fields) for line, fields in spelt if uses[fields[-1]] == 1]
    if len(odd) > max(_FEW, len(spelt) / 2):
        cause = f"most lines end in a field that no other has, such as {odd[0][1][-1]!r}"
        raise InputError(f"{cause}; each must be the word and then its phones, with no other column", path, odd[0][0])
    start = 0
    for line, fields in rows[:2]:
        if any(uses[field] > 1 for field in fields[1:]) or not any(len(field) > _LONGEST_PHONE for field in fields[1:]):
            break
        problems.warn(f"{' '.join(fields)!r} is left out, as it looks like a heading", path, line)
        start += 1
    return rows[start:]


def _phrases(records: list[tuple[int, str]]) -> dict[int, str]:
    """Where a tab ends the word on most lines, finds the lines on which several words come before it."""
    cells = {line: record.split("\t")[0].split() for line, record in records if "\t" in record}
    phrases = {line: " ".join(words) for line, words in cells.items() if len(words) > 1}
    return phrases if len(cells) - len(phrases) > len(records) / 2 else {}


def _one_is_probability(rows: _Rows) -> bool:
    """Whether a bare `1` after the word is a probability. In X-SAMPA it is a phone, as are `2` to `9`."""
    firsts = [fields[1] for _, fields in rows if len(fields) > 1]
    if all(first == "1" or _DECIMAL.fullmatch(first) for first in firsts):
        return True
    return any(map(_DECIMAL.fullmatch, firsts)) and not any("1" in fields[2:] for _, fields in rows)


def _pronunciation(fields: list[str], one_is_probability: bool) -> Pronunciation:
    if fields and fields[0].startswith("[") and fields[0].endswith("]"):  # HTK's output symbol
        fields = fields[1:]
    probability = 1.0
    if fields and (_DECIMAL.fullmatch(fields[0]) or (one_is_probability and fields[0] == "1")):
        probability = text.to_number(fields[0])
        fields = list(itertools.dropwhile(_DECIMAL.fullmatch, fields[1:]))  # the probabilities of silence
    if len(fields) > 1 and fields[-1] == "sp":  # HTK's optional pause
        fields = fields[:-1]
    return Pronunciation(tuple(unicodedata.normalize("NFC", phone) for phone in fields), probability)
