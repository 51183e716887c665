"""Back-off language models in the ARPA format. The file is read once, as a stream."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxpmm._src.errors import InputError
from jaxpmm._src.language import ngram
from jaxpmm._src.language.arpa_lines import Entries, LineReader
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems, collecting, listing
from jaxpmm._src.records.types import Lexicon, NGram, PathLike
from jaxpmm._src.texts import spelling, text

_COUNT = re.compile(r"ngram\s*(\d{1,3})\s*=\s*(\d{1,18})", re.IGNORECASE)
_MOST_WARNINGS = 1000


class _Piece(NamedTuple):
    """Whole lines from `line` on, under the `mark` on line `heading`, after so many `starts` of a model."""

    starts: int
    mark: str
    heading: int
    line: int
    block: bytes

    def lines(self) -> Iterator[tuple[int, str]]:
        numbered = enumerate(self.block.decode().split("\n"), self.line)
        return ((n, line.strip()) for n, line in numbered if line.strip())


def _pieces(blocks: Iterable[bytes]) -> Iterator[_Piece]:
    """Cuts blocks at their marks, the lines that start with a backslash. Each mark has at least one piece."""
    piece = _Piece(0, "", 0, 1, b"")
    for block in blocks:
        done = end = 0
        while (found := block.find(b"\\", end)) >= 0:
            start, end = block.rfind(b"\n", 0, found) + 1, block.index(b"\n", found) + 1
            if (mark := block[start:end].decode().strip().lower()).startswith("\\"):
                yield piece._replace(block=block[done:start])
                line, done = piece.line + block.count(b"\n", done, start), end
                piece = _Piece(piece.starts + (mark == "\\data\\"), mark, line, line + 1, b"")
        yield piece._replace(block=block[done:])
        piece = piece._replace(line=piece.line + block.count(b"\n", done))


def read_arpa(
    path: PathLike, lexicon: Lexicon | None = None, problems: Problems | None = None, rescoring: bool = False
) -> NGram:
    """Reads an ARPA file, plain or gzipped.

    Args:
      path: The file.
      lexicon: If given, words take its spelling, and n-grams with words that it lacks are skipped.
      problems: Where to record warnings. Without it they are logged.
      rescoring: Whether it is only for rescoring lattices, which allows far more n-grams than a graph does.
    """
    with collecting(problems) as problems:
        result: NGram | InputError = InputError("not an ARPA language model: no line reads \\data\\", path)
        # The last start counts, since some toolkits describe the format in a comment.
        for starts, pieces in itertools.groupby(_pieces(text.read_blocks(path, problems)), lambda piece: piece.starts):
            if starts:
                most = limits.RESCORING_NGRAMS if rescoring else limits.NGRAMS
                result = _attempt(pieces, lexicon, most, path, problems)
        if isinstance(result, InputError):
            raise result
    return result


def _attempt(
    pieces: Iterator[_Piece], lexicon: Lexicon | None, most: int, path: PathLike, problems: Problems
) -> NGram | InputError:
    """The model, or its fault. That the file is cut short explains any other."""
    ended, last, damage = False, 0, None

    def watched() -> Iterator[_Piece]:
        nonlocal ended, last, damage
        try:
            for piece in pieces:
                ended, last = ended or piece.mark == "\\end\\", piece.line + piece.block.count(b"\n") - 1
                yield piece
        except InputError as error:
            damage = error

    stream = watched()
    try:
        result: NGram | InputError = _model(stream, lexicon, most, path, problems)
    except InputError as error:
        result = error
    for _ in stream:
        pass
    return damage or (result if ended else InputError("the file is cut short: no line reads \\end\\", path, last))


def _counts(header: list[_Piece], most: int, path: PathLike) -> list[tuple[int, int]]:
    """The number of n-grams of each order, with the line that promises it."""
    counts: list[tuple[int, int]] = []
    for n, line in itertools.chain.from_iterable(piece.lines() for piece in header):
        match = _COUNT.fullmatch(line)
        if not match or int(match[1]) != len(counts) + 1:
            raise InputError(f"expected 'ngram {len(counts) + 1}=COUNT'", path, n)
        counts.append((int(match[2]), n))
    if not 1 <= len(counts) <= limits.NGRAM_ORDER:
        raise InputError(f"the order is {len(counts)}; it must be 1 to {limits.NGRAM_ORDER}", path, header[0].heading)
    if sum(count for count, _ in counts) > most:
        remedy = "prune the model" + ", or rescore lattices with it" * (most < limits.RESCORING_NGRAMS)
        raise InputError(f"more than the limit of {most:,} n-grams; {remedy}", path, counts[0][1])
    return counts


def _model(pieces: Iterator[_Piece], lexicon: Lexicon | None, most: int, path: PathLike, problems: Problems) -> NGram:
    sections = itertools.groupby(pieces, lambda piece: (piece.mark, piece.heading))
    counts = _counts(list(next(sections)[1]), most, path)

    def section(expected: str) -> Iterator[_Piece]:
        (mark, heading), own = next(sections, (("", None), iter(())))
        if mark != expected:
            raise InputError(f"expected {expected} here, to agree with the header", path, heading)
        return own

    def entries(own: Iterable[_Piece], order: int) -> Entries:
        (promised, line), parts, found = counts[order - 1], [], 0
        for piece in own:
            part, size = read(piece.block, piece.line, order)
            found += size
            parts += [part] * (found <= promised)
        if found != promised:
            raise InputError(f"the header promises {promised} {order}-grams, but there are {found}", path, line)
        return Entries(*map(np.concatenate, zip(*parts)))

    first = list(section("\\1-grams:"))
    unigrams = [fields[1] for piece in first for _, line in piece.lines() if len(fields := line.split()) > 1]
    words, index = _vocabulary(unigrams, lexicon, path, problems)
    read, builder = LineReader(index, path), ngram.Builder(words)
    for order in range(1, len(counts) + 1):
        grams, weights, lines = entries(first if order == 1 else section(f"\\{order}-grams:"), order)
        if order == 1 and 1 not in grams:
            raise InputError("there is no unigram for </s>, so no sentence could end", path)
        if order == 1 and 0 not in grams:
            grams, weights = np.append(grams, [[0]], 0), np.append(weights, [[-math.inf, 0]], 0)
        if any(count for count, _ in counts[order - 1 :]):
            for repeat in builder.add(grams, weights)[:_MOST_WARNINGS]:
                problems.warn("this n-gram is listed twice; the first is kept", path, int(lines[repeat]))
    section("\\end\\")
    return builder.lm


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
