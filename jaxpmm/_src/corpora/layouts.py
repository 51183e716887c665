"""Finds the parts of AN4, LibriSpeech and a user's own corpus on disk."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from jaxpmm._src.corpora import folders, inputs, kaldi_dir
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.errors import InputError
from jaxpmm._src.records.problems import Problems, listing
from jaxpmm._src.records.types import UNTRANSCRIBED, Lexicon, NGram, Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.texts import text, transcripts

_AN4_RATE = 16_000


@dataclasses.dataclass(frozen=True)
class Layout:
    """A corpus as found, before it is checked.

    Attributes:
      sets: The utterances, with their words as the transcripts spell them.
      lexicon: The lexicon or its file; None to use letters as phones.
      lm: The language model or its file; None to estimate one.
      genders: As in `Corpus`.
      synthetic: As in `Corpus`.
      dev_share: The share of the training speakers to hold out, if there is no "dev".
    """

    sets: dict[str, list[Utterance]]
    lexicon: Lexicon | Path | None
    lm: NGram | Path | None
    genders: dict[str, str] = dataclasses.field(default_factory=dict)
    synthetic: str = ""
    dev_share: float = 0.1


def find_root(options: CorpusOptions, *inner: str) -> Path:
    """The corpus's folder. An archive may have unpacked into one of the `inner` folders."""
    if not options.root:
        raise InputError(f"say where the {options.kind} corpus is, with --config.corpus.root=DIR")
    root = Path(os.path.abspath(os.path.expanduser(options.root)))
    if not os.path.isdir(root):
        raise InputError("there is no such folder; set --config.corpus.root", root)
    return next((root / name for name in inner if (root / name).is_dir()), root)


def an4(options: CorpusOptions, problems: Problems) -> Layout:
    """The CMU census database, with audio in any format. Ten of its 74 training speakers become "dev"."""
    root = find_root(options, "an4")
    if not (root / "etc").is_dir():
        raise InputError("not the AN4 corpus, which has the folders etc and wav", root)
    files = [file for file in folders.walk(root / "wav", problems) if file.suffix.lower() in audio.SUFFIXES | {".raw"}]
    recordings = {file.stem: file for file in sorted(files, key=lambda file: file.suffix.lower() != ".raw")}
    sets: dict[str, list[Utterance]] = {"train": [], "test": []}
    for name, utterances in sets.items():
        path = root / "etc" / f"an4_{name}.transcription"
        with problems.catching():
            table = transcripts.read_transcripts(path, problems)
            for key, words in table.items():
                if file := recordings.get(key):
                    raw_rate = _AN4_RATE if file.suffix.lower() == ".raw" else 0
                    utterances.append(Utterance(key, file.parent.name, str(file), words, raw_rate=raw_rate))
            if unpaired := [key for key in table if key not in recordings]:
                severity = "warning" if utterances else "error"
                problems.add(severity, f"{len(unpaired)} transcripts have no audio: {listing(unpaired)}", path)
    genders = {u.speaker: u.speaker[0] for part in sets.values() for u in part if u.speaker[0] in "fm"}
    lm = _first(root / "etc", "an4.lm", "an4.ug.lm")
    return Layout(sets, root / "etc" / "an4.dic", lm, genders, dev_share=10 / 74)


def librispeech(options: CorpusOptions, problems: Problems) -> Layout:
    """LibriSpeech: the folders train, dev and test, or the publisher's train-clean-*, dev-clean and test-clean."""
    root = find_root(options, "LibriSpeech")
    sets = {}
    for name in ("train", "dev", "test"):
        paths = sorted(filter(Path.is_dir, root.glob(name))) or sorted(filter(Path.is_dir, root.glob(f"{name}-clean*")))
        if paths:
            sets[name] = inputs.read_inputs(paths, transcripts=True, problems=problems)
        elif name == "train":
            raise InputError("not the LibriSpeech corpus: there is no folder train or train-clean-*", root)
    sets |= _untranscribed(root, options, problems)
    genders = {}
    if table := _first(root, "SPEAKERS.TXT"):
        for row in ([field.strip().lower() for field in line.split("|")] for line in text.read_lines(table, problems)):
            if row[1:2] in (["f"], ["m"]):
                genders[row[0]] = row[1]
    lexicon = _first(root, "lexicon.txt", "librispeech-lexicon.txt")
    if not (lexicon or options.lexicon):
        raise InputError("there is no lexicon.txt; name a lexicon with --config.corpus.lexicon=FILE", root)
    return Layout(sets, lexicon, _first(root, "trigram.arpa.gz", "3-gram.pruned.3e-7.arpa.gz"), genders)


def custom(options: CorpusOptions, problems: Problems) -> Layout:
    """A folder with train and, if the user has them, dev, test, untranscribed, lexicon.txt and lm.arpa."""
    root = find_root(options)
    paths = {name: path for name in ("train", "dev", "test") if (path := _first(root, name))}
    if "train" not in paths:
        raise InputError("there is no folder train (a Kaldi data directory, or audio with transcripts)", root)
    sets, genders = {}, {}
    for name, path in paths.items():
        sets[name] = inputs.read_inputs([path], transcripts=True, allow_pipes=options.allow_pipes, problems=problems)
        with problems.catching():
            genders.update(kaldi_dir.read_genders(path, problems))
    lexicon = _first(root, "lexicon.txt", "lexiconp.txt")
    return Layout(
        sets | _untranscribed(root, options, problems), lexicon, _first(root, "lm.arpa", "lm.arpa.gz"), genders
    )


def _untranscribed(root: Path, options: CorpusOptions, problems: Problems) -> dict[str, list[Utterance]]:
    path = _first(root, UNTRANSCRIBED)
    return (
        {UNTRANSCRIBED: inputs.read_inputs([path], allow_pipes=options.allow_pipes, problems=problems)} if path else {}
    )


def hold_out(
    train: list[Utterance], genders: dict[str, str], share: float, seed: int
) -> tuple[list[Utterance], list[Utterance]]:
    """Splits off a development set: whole speakers of each sex if five or more speak, or else utterances."""
    rng = np.random.default_rng(seed)
    speakers = sorted({utterance.speaker for utterance in train})
    speakers = sorted((speakers[i] for i in rng.permutation(len(speakers))), key=lambda name: genders.get(name, ""))
    chosen = {speakers[i] for i in _spread(len(speakers), share)}
    held = {i for i, utterance in enumerate(train) if utterance.speaker in chosen}
    # Speakers may be so uneven that these would take much of the corpus, or next to none of it.
    if len(speakers) < 5 or not share / 4 <= len(held) / len(train) <= 3 * share:
        held = set(_spread(len(train), share))
    return [u for i, u in enumerate(train) if i not in held], [u for i, u in enumerate(train) if i in held]


def _spread(total: int, share: float) -> list[int]:
    """A share of the indices below `total`, at least one, evenly spaced."""
    count = max(1, round(share * total))
    return [int((i + 0.5) * total / count) for i in range(count)]


def _first(folder: Path, *names: str) -> Path | None:
    """The first of the names that the folder holds, in any letter case."""
    present = {path.name.lower(): path for path in sorted(folder.glob("*"))}
    return next((present[name.lower()] for name in names if name.lower() in present), None)
