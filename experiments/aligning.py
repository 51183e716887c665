"""Long recordings, and words outside the lexicon, on real speech.

python -m experiments.aligning joined --an4=AN4 --workdir=DIR
python -m experiments.aligning hours  --librispeech=LIBRISPEECH --workdir=DIR [--model=WORK/hlda] [--hours=1,3]
python -m experiments.aligning words  --librispeech=LIBRISPEECH
"""

import json
import pathlib
import random
import shutil
from collections.abc import Iterator

import numpy as np
import soundfile
from absl import app, flags

import jaxpmm
from experiments import measure
from jaxpmm._src.corpora.corpus import load_corpus
from jaxpmm._src.corpora.options import CorpusOptions
from jaxpmm._src.language.lexicon import read_lexicon
from jaxpmm._src.language.pronouncing import Pronouncer, learn
from jaxpmm._src.records.types import Utterance

_AN4 = flags.DEFINE_string("an4", "", "The AN4 corpus.")
_LIBRISPEECH = flags.DEFINE_string("librispeech", "", "The 14-hour LibriSpeech folder.")
_WORKDIR = flags.DEFINE_string("workdir", "", "A new folder.")
_MODEL = flags.DEFINE_string("model", "", "For hours: a system. Without one, the English model.")
_HOURS = flags.DEFINE_list("hours", ["1", "3"], "For hours: the lengths of the recordings.")


def _join(utterances: Iterator[Utterance], seconds: float, path: pathlib.Path) -> np.ndarray:
    """Writes utterances as one recording and one transcript. Gives, for each word, the span of its utterance."""
    path.parent.mkdir(parents=True, exist_ok=True)
    words, spans = list[str](), list[tuple[float, float]]()
    with soundfile.SoundFile(path, "w", 16000, 1) as file:
        while (start := file.frames / 16000) < seconds and (utterance := next(utterances, None)):
            file.write(soundfile.read(utterance.source)[0])
            words += utterance.words or ()
            spans += [(start, file.frames / 16000)] * len(utterance.words or ())
    path.with_suffix(".txt").write_text(" ".join(words))
    return np.array(spans)


def joined(work: pathlib.Path) -> None:
    """Trains AN4's `tri` from its training speech in 5-minute recordings, each of several unmarked speakers."""
    sets, etc = load_corpus(CorpusOptions("an4", _AN4.value), work).sets, pathlib.Path(_AN4.value, "etc")
    train, number = iter(sets["train"]), 0
    while len(_join(train, 300, work / "train" / str(number) / f"{number}.wav")):
        number += 1
    shutil.rmtree(work / "train" / str(number))
    for name in ("dev", "test"):
        for utterance in sets[name]:
            _join(iter([utterance]), 1, work / name / utterance.speaker / f"{utterance.id}.wav")
    corpus = {"kind": "custom", "root": work, "lexicon": etc / "an4.dic", "lm": etc / "an4.lm"}
    for name, keys in (("joined", corpus), ("clips", {"root": _AN4.value})):
        words = [f"--config.corpus.{key}={value}" for key, value in keys.items()]
        run = measure.command(["run", "--config=an4", f"--workdir={work / name}", "--systems=tri", *words])
        print(name, run.output, sep="\n", flush=True)


def hours(work: pathlib.Path) -> None:
    """Aligns the test speech in one file, and counts the words whose middles lie in their own utterances."""
    test = load_corpus(CorpusOptions("librispeech", _LIBRISPEECH.value), work).sets["test"]
    for length in _HOURS.value:
        spans, output = _join(iter(test), 3600 * float(length), work / length / "all.wav"), work / f"{length}.out"
        how = f"--model={_MODEL.value}" if _MODEL.value else f"--lexicon={_LIBRISPEECH.value}/lexicon.txt"
        run = measure.command(["align", work / length, how, f"--output={output}"])
        timed = json.loads((output / "alignments.json").read_text())[0]["words"]
        middles, right = np.array([(word["start"] + word["end"]) / 2 for word in timed]), 0
        written, said = np.array((work / length / "all.txt").read_text().split()), np.array([w["text"] for w in timed])
        for start, end in np.unique(spans, axis=0):
            texts = written[spans[:, 0] == start], said[(start <= middles) & (middles < end)]
            score = jaxpmm.score(*({"": own.tolist()} for own in texts))
            right += len(texts[0]) - score.substitutions - score.deletions
        print(f"{length} h: {run.seconds:.0f} s, {run.peak_gigabytes:.2f} GB, {right} of {len(spans)} words in place")


def words(_: pathlib.Path) -> None:
    """The phone error of guesses for a random tenth of the lexicon, against each word's first pronunciation."""
    lexicon = read_lexicon(f"{_LIBRISPEECH.value}/lexicon.txt")
    held = set(random.Random(0).sample(sorted(lexicon), len(lexicon) // 10))
    pronouncer = Pronouncer(learn({word: own for word, own in lexicon.items() if word not in held}, held))
    score = jaxpmm.score({word: lexicon[word][0].phones for word in held}, {word: pronouncer(word) for word in held})
    print(f"phone error on {len(held)} words: {score.wer:.2f}%")


def main(arguments: list[str]) -> None:
    checks = {check.__name__: check for check in (joined, hours, words)}
    if len(arguments) != 2 or arguments[1] not in checks:
        raise app.UsageError(f"name one of {', '.join(checks)}")
    checks[arguments[1]](pathlib.Path(_WORKDIR.value))


if __name__ == "__main__":
    app.run(main)
