"""Back-off language models in the ARPA format."""

import itertools
import math
import re

from jaxpmm._src.data import limits, ngram, spelling, text
from jaxpmm._src.data.problems import Problems, collecting, listing
from jaxpmm._src.data.types import Lexicon, NGram, PathLike
from jaxpmm._src.errors import InputError

_LOG_TEN = math.log(10)
_NEVER = -99.0  # the format's stand-in for the logarithm of zero
_COUNT = re.compile(r"ngram\s*(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)


def read_arpa(path: PathLike, lexicon: Lexicon | None = None, problems: Problems | None = None) -> NGram:
    """Reads an ARPA file, plain or gzipped.

    Args:
      path: The file.
      lexicon: If given, words take its spelling, and n-grams with words that it lacks are skipped.
      problems: Where to record warnings. Without it they are logged.
    """
    with collecting(problems) as problems:
        lines = [line.strip() for line in text.read_lines(path, problems)]
        sections = _sections(lines, path)
        unigrams = [fields[1] for n in sections[0] if len(fields := lines[n].split()) > 1]
        words, index = _vocabulary(unigrams, lexicon, path, problems)
        tables = [_table(lines, section, order, index, path, problems) for order, section in enumerate(sections, 1)]
        if (1,) not in tables[0]:
            raise InputError("there is no unigram for </s>, so no sentence could end", path)
        tables[0].setdefault((0,), (-math.inf, 0.0))
    return ngram.from_tables(words, tables)


def _sections(lines: list[str], path: PathLike) -> list[list[int]]:
    """Checks the file's outline against its header, and returns the indices of each order's lines."""
    marks = [(n, line.lower()) for n, line in enumerate(lines) if line.startswith("\\")]
    starts = [i for i, (_, mark) in enumerate(marks) if mark == "\\data\\"]
    if not starts:
        raise InputError("not an ARPA language model: no line reads \\data\\", path)
    marks = marks[starts[-1] :]
    if not any(mark == "\\end\\" for _, mark in marks):
        raise InputError("the file is cut short: no line reads \\end\\", path, len(lines) - (not lines[-1]))
    header, *sections = ([n for n in range(a + 1, b) if lines[n]] for (a, _), (b, _) in itertools.pairwise(marks))
    counts: list[int] = []
    for n in header:
        match = _COUNT.fullmatch(lines[n])
        if not match or int(match[1]) != len(counts) + 1:
            raise InputError(f"expected 'ngram {len(counts) + 1}=COUNT'", path, n + 1)
        counts.append(int(match[2]))
    if not 1 <= len(counts) <= limits.NGRAM_ORDER:
        raise InputError(f"the order is {len(counts)}; it must be 1 to {limits.NGRAM_ORDER}", path, marks[0][0] + 1)
    if sum(counts) > limits.NGRAMS:
        raise InputError(f"more than the limit of {limits.NGRAMS:,} n-grams; prune the model", path, header[0] + 1)
    for (n, mark), expected in zip(marks[1:], [f"\\{k + 1}-grams:" for k in range(len(counts))] + ["\\end\\"]):
        if mark != expected:
            raise InputError(f"expected {expected} here, to agree with the header", path, n + 1)
    for order, (n, count, section) in enumerate(zip(header, counts, sections), 1):
        if count != len(section):
            raise InputError(f"the header promises {count} {order}-grams, but there are {len(section)}", path, n + 1)
    return sections[: max(order for order, count in enumerate(counts, 1) if count or order == 1)]


def _vocabulary(
    unigrams: list[str], lexicon: Lexicon | None, path: PathLike, problems: Problems
) -> tuple[tuple[str, ...], dict[str, int]]:
    """Returns the model's words, and the index among them of each word of the file (-1 to skip it)."""
    index = {word: ngram.ENDS.index(word.lower()) if word.lower() in ngram.ENDS else -1 for word in unigrams}
    ordinary = [word for word in index if index[word] < 0]
    speller = spelling.Speller(ordinary if lexicon is None else lexicon)
    source: dict[str, str] = {}
    for word in ordinary:
        found = speller.find(word)
        if found and (found == word or found not in source):
            source[found] = word
    if not source:
        lacking = "" if lexicon is None else " that the lexicon has"
        raise InputError(f"the language model has no words{lacking}", path)
    words = ngram.ENDS + tuple(sorted(source))
    index.update({source[word]: i for i, word in enumerate(words) if i > 1})
    if skipped := [word for word in ordinary if index[word] < 0 and word.lower() != "<unk>"]:
        problems.warn(f"skipped {len(skipped)} words that the lexicon lacks: {listing(skipped)}", path)
    if absent := [word for word in lexicon or () if word not in source]:
        problems.warn(f"lacks {len(absent)} words of the lexicon, which cannot be decoded: {listing(absent)}", path)
    return words, index


def _table(
    lines: list[str], section: list[int], order: int, index: dict[str, int], path: PathLike, problems: Problems
) -> ngram.Table:
    table: ngram.Table = {}
    for n in section:
        fields = lines[n].split()
        score = text.to_number(fields[0])
        backoff = text.to_number(fields[-1]) if len(fields) == order + 2 else 0.0
        if not (order < len(fields) <= order + 2 and score < -_NEVER and backoff < -_NEVER):  # NaN fails too
            raise InputError(f"expected a log probability, {order} word(s) and perhaps a back-off weight", path, n + 1)
        if score > 1e-3:  # some toolkits round a little past zero
            raise InputError(f"the log probability {fields[0]} is above zero", path, n + 1)
        try:
            gram = tuple([index[word] for word in fields[1 : order + 1]])
        except KeyError as error:
            raise InputError(f"the word {error} has no unigram", path, n + 1) from None
        if gram in table:
            problems.warn("this n-gram is listed twice; the first is kept", path, n + 1)
        elif -1 not in gram:
            table[gram] = score * _LOG_TEN if score > _NEVER else -math.inf, max(backoff, _NEVER) * _LOG_TEN
    return table
