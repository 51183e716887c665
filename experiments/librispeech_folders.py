"""Lays out the two LibriSpeech benchmarks from the public downloads, as folders of links.

    python -m experiments.librispeech_folders --download=DIR --output=OUT [--lexicon=FILE --lm=FILE]

DIR holds the unpacked train-clean-5, test-other, dev-clean and test-clean, at any depth. OUT/14h and OUT/4h have the
same `dev` and `test`. Their lexicon and trigram are those given, or else those in DIR, or else come from DIR/books.
"""

import argparse
import itertools
import pathlib
import tempfile

import jaxpmm
from experiments import book_language
from jaxpmm._src.language import arpa_writer, guessing

_DEV = "84 251 777 1988 2412 2428 3170 3853 5694 6313 7850 8297"
_FOUR_HOURS = "19 32 118 163 332 460 669 1088 1737 1898 2416 3526 4640 4680 6848 7312 7367 7859 8629"
_SIZES = "14h", "4h"


def _sets(subset: str, speaker: str) -> list[str]:
    if subset == "test-clean" or speaker in _DEV.split():
        return [f"{size}/{'test' if subset == 'test-clean' else 'dev'}" for size in _SIZES]
    return ["14h/train", "4h/train"] if speaker in _FOUR_HOURS.split() else ["14h/train"]


def _link(source: pathlib.Path, target: pathlib.Path) -> None:
    source = source.resolve(strict=True)
    target.parent.mkdir(parents=True, exist_ok=True)
    if target.is_symlink():
        target.unlink()
    if target.resolve() != source:
        if target.exists():
            raise SystemExit(f"{target} is in the way of {source}: move it, or choose another --output")
        target.symlink_to(source)


def _find(folder: pathlib.Path, *names: str) -> pathlib.Path | None:
    return next((path for name in names for path in sorted(folder.rglob(name))), None)


def _said(*folders: pathlib.Path) -> list[book_language.Sentence]:
    paths = (path for folder in folders for path in sorted(folder.rglob("*.trans.txt")))
    return [words for path in paths for words in jaxpmm.io.read_transcripts(path).values()]


def _from_books(folder: pathlib.Path, output: pathlib.Path) -> None:
    """Each size also gets the words and the sentences of its own training transcripts."""
    if not (paths := sorted(folder.rglob("*.txt"))):
        raise SystemExit(f"there is no lexicon and trigram, and {folder} has no books: see docs/data.md")
    books = book_language.unread(paths, _said(output / "14h/dev", output / "14h/test"))
    read, spoken = book_language.vocabulary_of(books), {size: _said(output / size / "train") for size in _SIZES}
    everything = book_language.lexicon_of(read.union(*spoken["14h"]))
    with tempfile.TemporaryDirectory(dir=output) as unfinished:  # So a build that is cut off starts again.
        for size, sentences in spoken.items():
            words, built = read.union(*sentences), pathlib.Path(unfinished, size)
            lexicon = {word: own for word, own in everything.items() if word in words}
            built.mkdir()
            (built / "lexicon.txt").write_text(guessing.as_text(lexicon))
            lm = book_language.trigram_of(itertools.chain(*books, sentences), lexicon)
            arpa_writer.write_arpa(built / "trigram.arpa.gz", lm)
        for path in sorted(pathlib.Path(unfinished).glob("*/*")):
            path.replace(output / path.relative_to(unfinished))


def lay_out(download: pathlib.Path, output: pathlib.Path, lexicon: str | None = None, lm: str | None = None) -> None:
    """A lexicon and a trigram that `output` already has stay, unless others are named."""
    for subset in ("train-clean-5", "test-other", "dev-clean", "test-clean"):
        folders = [own for own in sorted(download.rglob(subset)) if any(own.glob("*/*/*.trans.txt"))]
        if not folders:
            raise SystemExit(f"{download} holds no folder {subset}")
        for path in folders[0].glob("*/*/*.*"):
            for name in _sets(subset, path.parts[-3]):
                _link(path, output / name / path.relative_to(folders[0]))
    sources = {
        "SPEAKERS.TXT": (None, "SPEAKERS.TXT"),
        "lexicon.txt": (lexicon, "lexicon.txt", "librispeech-lexicon.txt"),
        "trigram.arpa.gz": (lm, "trigram.arpa.gz", "3-gram.pruned.3e-7.arpa.gz"),
    }
    for name, (given, *usual) in sources.items():
        source = pathlib.Path(given) if given else _find(download, *usual)
        for target in (output / size / name for size in _SIZES):
            if source and (given or not target.exists()):
                _link(source, target)
    present = [(output / size / name).exists() for size in _SIZES for name in ("lexicon.txt", "trigram.arpa.gz")]
    if not any(present):
        _from_books(download / "books", output)
    elif not all(present):
        raise SystemExit(f"{output} has a lexicon or a trigram, but not both in both sizes: name the other")


def parser(description: str | None) -> argparse.ArgumentParser:
    """Of the arguments of `lay_out`."""
    made = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    made.add_argument("--download", type=pathlib.Path, required=True, help="The unpacked subsets, at any depth.")
    made.add_argument("--output", type=pathlib.Path, required=True, help="A folder for all that is made.")
    made.add_argument("--lexicon", help="A lexicon.")
    made.add_argument("--lm", help="An ARPA trigram, plain or gzipped.")
    return made


if __name__ == "__main__":
    lay_out(**vars(parser(__doc__).parse_args()))
