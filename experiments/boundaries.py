"""The aligner on running speech, against boundaries that people placed.

    python -m experiments.boundaries CHECK... --sentences=DIR --workdir=DIR [--half=chosen] [-- FLAGS OF jaxpmm align]

The checks are english, clip, german, minute, corrections and slips, which needs `--librispeech`. Settings were chosen
on every other speaker. The rest are held out, and are what is scored by default. Intervals are 95%, over speakers.
"""

import csv
import json
import logging
import pathlib
import random
import shutil
import sys
from collections.abc import Iterable, Iterator

import numpy as np
import soundfile
from absl import app, flags

from jaxpmm._src.annotations import alignments, textgrid
from jaxpmm._src.cli.main import main as command
from jaxpmm._src.corpora.corpus import load_corpus
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.records.timed import Span
from jaxpmm._src.report.transcripts import intervals_of
from jaxpmm._src.scoring.boundaries import matched

_SENTENCES = flags.DEFINE_string("sentences", "", "Holds english/ and german/: train/, phones.ctm and lexicon.txt.")
_LIBRISPEECH = flags.DEFINE_string("librispeech", "", "For slips: a folder with LibriSpeech's dev and test.")
_WORKDIR = flags.DEFINE_string("workdir", None, "A new folder.", required=True)
_HALF = flags.DEFINE_enum("half", "held_out", ["chosen", "held_out"], "The speakers to score.")
_MORE = sys.argv[sys.argv.index("--") + 1 :] if "--" in sys.argv else []
Timed = dict[str, list[Span]]


class Corpus:
    """One language's recordings, and those of the speakers to score."""

    def __init__(self, language: str):
        self.root = pathlib.Path(_SENTENCES.value, language)
        folders = sorted((self.root / "train").iterdir())[_HALF.value == "held_out" :: 2]
        self.clips = {folder.name: sorted(folder.glob("*.flac")) for folder in folders}
        self.flags = [f"--lexicon={self.root / 'lexicon.txt'}"] * (language != "english")

    def right(self, tier: str, clips: Iterable[pathlib.Path]) -> Timed:
        whole = alignments.read(self.root / f"{tier}.ctm", tier)
        return {clip.stem: whole[clip.stem] for clip in clips}


def aligned(name: str, inputs: pathlib.Path, *more: str) -> dict[str, dict]:
    folder = pathlib.Path(_WORKDIR.value, name)
    if command(["align", str(inputs), f"--output={folder}", *more, *_MORE]):
        return {}
    return {own["id"]: own for own in json.loads((folder / "alignments.json").read_text())}


def measured(right: Timed, found: dict[str, dict], tier: str) -> np.ndarray:
    """The error in milliseconds and the confidence at each end of each matched span, [N, 2]."""
    rows = []
    for name, spans in right.items():
        ours = [Span(**span) for span in found.get(name, {tier: []})[tier]]
        for span, j in matched(spans, ours, tier == "words"):
            rows += [(1000 * abs(ours[j].start - span.start), ours[j].start_confidence)]
            rows += [(1000 * abs(ours[j].end - span.end), ours[j].end_confidence)]
    return np.array(rows).reshape(-1, 2)


def ratio(pairs: list[tuple[float, float]]) -> str:
    """That of two sums over speakers, with its interval."""
    parts = np.array(pairs, float)
    drawn = parts[np.random.default_rng(0).integers(len(parts), size=(10_000, len(parts)))].sum(1)
    low, high = np.percentile(drawn[:, 0] / drawn[:, 1], [2.5, 97.5])
    return f"{parts[:, 0].sum() / parts[:, 1].sum():.1f} ({low:.1f} to {high:.1f})"


def report(title: str, tier: str, speakers: list[tuple[Timed, dict[str, dict]]]) -> None:
    parts = [measured(right, found, tier) for right, found in speakers]
    errors, sure = np.concatenate(parts).T
    within, mean = (ratio([(f(x[:, 0]).sum(), len(x)) for x in parts]) for f in (lambda x: 100 * (x <= 20.05), np.abs))
    share = 50 * len(errors) / sum(len(spans) for right, _ in speakers for spans in right.values())
    print(f"{title}, {tier}: {within}% within 20 ms; mean {mean} ms; {share:.1f}% matched")
    bins = [own for low in range(5) if (own := np.minimum(5 * sure, 4.5) // 1 == low).any()]
    print(
        "  confidence:",
        "; ".join(f"{sure[x].mean():.2f} is {np.mean(errors[x] <= 20.05):.2f} of {x.sum()}" for x in bins),
    )


def whole(language: str) -> None:
    corpus = Corpus(language)
    found = aligned(language, corpus.root / "train", *corpus.flags)
    for tier in ("phones", "words")[: 1 + (language == "english")]:
        report(language, tier, [(corpus.right(tier, own), found) for own in corpus.clips.values()])
    right = corpus.right("phones", (clip for own in corpus.clips.values() for clip in own))
    pairs = [(found[name]["fit"], measured({name: own}, found, "phones")[:, 0].mean()) for name, own in right.items()]
    print(f"  a file's fit and its mean error correlate by {np.corrcoef(np.transpose(pairs))[0, 1]:.2f}")


def _first(clips: list[pathlib.Path], seconds: float) -> Iterator[tuple[pathlib.Path, float]]:
    start = 0.0
    for clip in clips:
        if start + (length := soundfile.info(clip).duration) / 2 < seconds:
            yield clip, start
            start += length


def alone(language: str, seconds: int, tier: str) -> None:
    """The start of each speaker's speech, joined into one recording, with nothing else to learn from."""
    corpus, speakers = Corpus(language), []
    for speaker, clips in corpus.clips.items():
        starts, path = dict(_first(clips, seconds)), pathlib.Path(_WORKDIR.value, f"{language}_{speaker}", "talk.wav")
        path.parent.mkdir(parents=True)
        soundfile.write(path, np.concatenate([soundfile.read(clip)[0] for clip in starts]), 16_000)
        path.with_suffix(".txt").write_text(" ".join(clip.with_suffix(".txt").read_text() for clip in starts))
        right = zip(corpus.right(tier, starts).values(), starts.values())
        spans = [Span(x.text, x.start + start, x.end + start) for own, start in right for x in own]
        speakers.append(({"talk": spans}, aligned(f"{path.parent.name}/out", path, *corpus.flags)))
    report(f"{language}, {seconds} s alone", tier, speakers)


def corrections() -> None:
    """Each speaker's TextGrids in turn are replaced by the reference, and the others of that half are scored."""
    corpus, counts = Corpus("english"), []
    before = aligned("uncorrected", corpus.root / "train", "--format=textgrid")
    for speaker, clips in corpus.clips.items():
        folder = shutil.copytree(pathlib.Path(_WORKDIR.value, "uncorrected"), pathlib.Path(_WORKDIR.value, speaker))
        for clip in clips:
            tiers = {tier: intervals_of(corpus.right(tier, [clip])[clip.stem]) for tier in ("words", "phones")}
            (folder / speaker / f"{clip.stem}.TextGrid").write_text(textgrid.new(tiers, soundfile.info(clip).duration))
        after = aligned(speaker, corpus.root / "train", "--format=textgrid")
        right = corpus.right("phones", (clip for name, own in corpus.clips.items() if name != speaker for clip in own))
        counts.append([np.mean(measured(right, own, "phones")[:, 0] > 20.05) for own in (before, after)])
    print(f"corrections: {ratio([(100 * (old - new), old) for old, new in counts])}% fewer misses at 20 ms")


def slips() -> None:
    """One word is replaced, left out or added in 20 of 200 sentences, five times over."""
    work, rng = pathlib.Path(_WORKDIR.value), random.Random(0)
    sets = load_corpus(CorpusOptions("librispeech", _LIBRISPEECH.value), work).sets
    clips = [own for own in sets["dev" if _HALF.value == "chosen" else "test"] if 4 < len(own.words or ()) < 20]
    for draw in range(5):
        chosen = rng.sample(clips, 200)
        words = [word for clip in chosen for word in clip.words or ()]
        for i, clip in enumerate(chosen):
            said, place = list(clip.words or ()), rng.randrange(len(clip.words or ()))
            if i < 20:
                said[place : place + (i % 3 < 2)] = [rng.choice([x for x in words if x != said[place]])] * (i % 3 != 1)
            link = work / f"slips{draw}" / "in" / clip.speaker / pathlib.Path(clip.source).name
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(clip.source)
            link.with_suffix(".txt").write_text(" ".join(said))
        found, wrong = aligned(f"slips{draw}", link.parents[1]), {clip.id for clip in chosen[:20]}
        worst = [row["utterance"] for row in csv.DictReader((work / f"slips{draw}" / "fit.csv").open())][:30]
        told = {name for name, own in found.items() if "mismatches" in own}
        print(f"slips: {len(wrong.intersection(worst))} of 20 among the 30 worst", end="; ")
        print(f"{len(told & wrong)} have a mismatch, as do {len(told - wrong)} of the 180 right ones", flush=True)


def main(arguments: list[str]) -> None:
    checks = {
        "english": lambda: whole("english"),
        "clip": lambda: alone("english", 20, "words"),
        "german": lambda: whole("german"),
        "minute": lambda: alone("german", 60, "phones"),
        "corrections": corrections,
        "slips": slips,
    }
    names = arguments[1 : len(arguments) - len(_MORE)]
    if not names or not checks.keys() >= set(names):
        raise app.UsageError(f"name some of {', '.join(checks)}")
    logging.getLogger("absl").addFilter(lambda _: False)
    for name in names:
        checks[name]()


if __name__ == "__main__":
    app.run(main)
