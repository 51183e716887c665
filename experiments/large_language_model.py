"""The time and memory that a large ARPA file adds to `decode`. The n-grams are synthetic, so no WER is given.

    python -m experiments.large_language_model --model=WORKDIR/SYSTEM --audio=FILE [--millions=40,50]

The default is the size of LibriSpeech's unpruned trigram. All the n-grams are of the system's own words, so none is
skipped, which is the worst case.
"""

import pathlib
import tempfile

import numpy as np
from absl import app, flags

import jaxpmm
from experiments import measure

_MODEL = flags.DEFINE_string("model", None, "A system's folder.", required=True)
_AUDIO = flags.DEFINE_string("audio", None, "A short file.", required=True)
_MILLIONS = flags.DEFINE_list("millions", "40,50", "The numbers of bigrams, of trigrams, and so on.")
_AT_ONCE = 1_000_000


def _write(path: pathlib.Path, words: list[str], sizes: list[int]) -> None:
    """Each order extends random n-grams of the one before. The words are shuffled, so the reader must sort."""
    rng = np.random.default_rng(0)
    names = np.array([f" {word}".encode() for word in rng.permutation([*words, "</s>"])])
    orders = [np.arange(len(names), dtype=np.int32)[:, None]]
    for size in sizes:
        keys = np.cumsum(rng.integers(1, 2 * len(orders[-1]) * len(names) // size, size))
        histories, last = np.divmod(keys[keys < len(orders[-1]) * len(names)], len(names))
        orders.append(np.column_stack([orders[-1][histories], last.astype(np.int32)]))
    with path.open("wb") as file:
        file.write(b"\\data\\\n" + b"".join(b"ngram %d=%d\n" % (k, len(own)) for k, own in enumerate(orders, 1)))
        for k, grams in enumerate(orders, 1):
            file.write(b"\\%d-grams:\n" % k)
            for part in np.split(grams, range(_AT_ONCE, len(grams), _AT_ONCE)):
                ends = (np.full((len(part), 1), x) for x in (b"-3.141593", b"\t-0.271828" * (k < len(orders)) + b"\n"))
                file.write(np.hstack([next(ends), names[part], next(ends)]).tobytes().replace(b"\0", b""))
        file.write(b"\\end\\\n")


def main(_: list[str]) -> None:
    words = ["decode", f"--model={_MODEL.value}", _AUDIO.value]
    sizes = [round(1e6 * float(millions)) for millions in _MILLIONS.value]
    print(f"without the model: {measure.command(words).seconds:.0f} s")
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "large.arpa")
        _write(path, list(jaxpmm.Recogniser(_MODEL.value).vocabulary[2:]), sizes)
        run = measure.command([*words, f"--lm={path}"])
        print(f"with {sum(sizes):,} n-grams, in a file of {path.stat().st_size / 1e9:.1f} GB:", end=" ")
        print(f"{run.seconds:.0f} s, {run.peak_gigabytes:.1f} GB")


if __name__ == "__main__":
    app.run(main)
