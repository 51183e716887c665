"""What users' own data goes through, on real speech.

python -m experiments.robustness layouts --an4=AN4 --workdir=DIR
python -m experiments.robustness codings --an4=AN4 --workdir=DIR --model=AN4_WORK/schedule
python -m experiments.robustness kills   --an4=AN4 --workdir=DIR
python -m experiments.robustness hour    --librispeech=LIBRISPEECH --workdir=DIR --model=WORK/hlda_sat
"""

import os
import pathlib
import random
import shutil
import subprocess
import sys

import numpy as np
import soundfile
import soxr
from absl import app, flags

import jaxpmm
from experiments import measure
from jaxpmm._src.corpora.corpus import load_corpus
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.records.types import Corpus

_AN4 = flags.DEFINE_string("an4", None, "The AN4 corpus.")
_LIBRISPEECH = flags.DEFINE_string("librispeech", None, "The LibriSpeech corpus.")
_WORKDIR = flags.DEFINE_string("workdir", None, "A new folder.", required=True)
_MODEL = flags.DEFINE_string("model", None, "A system trained on that corpus.")
_SYSTEMS = flags.DEFINE_string("systems", "tri,schedule", "For layouts: the systems to train.")


def _an4(work: pathlib.Path) -> Corpus:
    return load_corpus(CorpusOptions("an4", _AN4.value or ""), work)


def _words(text: str) -> dict[str, list[str]]:
    return {line.split()[0]: line.split()[1:] for line in text.splitlines()}


def layouts(work: pathlib.Path) -> None:
    """Trains AN4 through `custom`, as a Kaldi data directory and as plain folders."""
    corpus, etc = _an4(work), pathlib.Path(_AN4.value or "", "etc")
    for layout in ("kaldi", "folders"):
        root = work / layout
        for name, utterances in {
            "train": corpus.sets["train"] + corpus.sets["dev"],
            "test": corpus.sets["test"],
        }.items():
            (root / name).mkdir(parents=True)
            rows = {u.id: (os.path.abspath(u.source), " ".join(u.words or ()), u.speaker) for u in utterances}
            for column, table in enumerate(("wav.scp", "text", "utt2spk") if layout == "kaldi" else ()):
                (root / name / table).write_text("".join(f"{key} {row[column]}\n" for key, row in rows.items()))
            for source, text, speaker in rows.values() if layout == "folders" else ():
                (root / name / speaker).mkdir(exist_ok=True)
                pathlib.Path(shutil.copy(source, root / name / speaker)).with_suffix(".txt").write_text(text)
        shutil.copyfile(etc / "an4.dic", root / "lexicon.txt")
        shutil.copyfile(etc / "an4.lm", root / "lm.arpa")
        words = [
            "run",
            "--config=custom",
            f"--config.corpus.root={root}",
            f"--workdir={root}/work",
            f"--systems={_SYSTEMS.value}",
        ]
        print(layout, measure.command(words).output, sep="\n")


def codings(work: pathlib.Path) -> None:
    """Decodes one test speaker's files as they are, as 44.1 kHz 24-bit stereo, and with a pipe's lengths."""
    test = _an4(work).sets["test"]
    for name in ("original", "stereo", "piped"):
        (work / name).mkdir(parents=True)
    for utterance in (u for u in test if u.speaker == test[0].speaker):
        samples, rate = soundfile.read(shutil.copy(utterance.source, work / "original"))
        soundfile.write(
            work / "stereo" / f"{utterance.id}.WAV",
            np.tile(soxr.resample(samples, rate, 44100)[:, None], 2),
            44100,
            "PCM_24",
        )
        soundfile.write(path := work / "piped" / f"{utterance.id}.wav", samples, rate, "PCM_16")
        data = bytearray(path.read_bytes())
        data[4:8] = data[data.index(b"data") + 4 : data.index(b"data") + 8] = b"\xff" * 4
        path.write_bytes(data)
    found = {
        n: _words(measure.command(["decode", f"--model={_MODEL.value}", work / n]).output)
        for n in ("original", "stereo", "piped")
    }
    for name in ("stereo", "piped"):
        same = found[name].keys() == found["original"].keys()
        print(
            f"{name}: same ids: {same}; {100 - jaxpmm.score(found['original'], found[name]).wer:.1f}% of the same words"
        )


def kills(work: pathlib.Path) -> None:
    """Kills a run at 20 random moments, and compares its hypotheses with those of an unbroken one."""
    words = ["run", "--config=an4", f"--config.corpus.root={_AN4.value}", "--systems=tri,hlda,hlda_mpe"]
    seconds, rng, killed, rounds = (
        measure.command([*words, f"--workdir={work}/unbroken"]).seconds,
        random.Random(0),
        0,
        0,
    )
    while killed < 20:
        rounds, finished = rounds + 1, False
        while not finished:
            command = [sys.executable, "-m", "jaxpmm", *words, f"--workdir={work}/broken{rounds}"]
            try:
                subprocess.run(
                    command,
                    capture_output=True,
                    check=True,
                    timeout=rng.uniform(1, seconds / 4) if killed < 20 else None,
                )
                finished = True
            except subprocess.TimeoutExpired:  # Which has sent SIGKILL.
                killed += 1
        paths = [path.relative_to(work / "unbroken") for path in work.glob("unbroken/hypotheses/*/*.hyp")]
        same = sum((work / "unbroken" / p).read_bytes() == (work / f"broken{rounds}" / p).read_bytes() for p in paths)
        print(f"after {killed} kills in all: {same} of {len(paths)} hypothesis files are identical")


def hour(work: pathlib.Path) -> None:
    """Joins the test and development speech into one recording of an hour, and decodes it."""
    sets, words = load_corpus(CorpusOptions("librispeech", _LIBRISPEECH.value or ""), work).sets, list[str]()
    (work / "hour").mkdir(parents=True)
    with soundfile.SoundFile(work / "hour" / "hour.wav", "w", 16000, 1) as file:
        for utterance in (sets["test"] + sets["dev"]) * 2:
            if file.frames < 3600 * 16000:
                file.write(soundfile.read(utterance.source)[0])
                words += utterance.words or ()
    run = measure.command(["decode", f"--model={_MODEL.value}", work / "hour"])
    wer = jaxpmm.score({"hour": words}, _words(run.output)).wer
    print(f"decode: {run.seconds:.0f} s, {run.peak_gigabytes:.1f} GB, WER {wer:.1f}%")


def main(arguments: list[str]) -> None:
    checks = {check.__name__: check for check in (layouts, codings, kills, hour)}
    if len(arguments) != 2 or arguments[1] not in checks:
        raise app.UsageError(f"name one of {', '.join(checks)}")
    checks[arguments[1]](pathlib.Path(_WORKDIR.value))


if __name__ == "__main__":
    app.run(main)
