"""The figures behind `align`'s refusals: how well right and wrong transcripts fit.

    python -m experiments.refusals --corpus=DIR --workdir=DIR [--lexicon=FILE|--model=DIR]

Each transcript is tried with its own recording, and then with the one before.
"""

import logging
import pathlib
import re
from collections.abc import Sequence

from absl import app, flags

from jaxpmm._src.cli.main import main as command
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.records.types import Utterance

_CORPUS = flags.DEFINE_string("corpus", None, "Recordings with their transcripts.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "A new folder.", required=True)
_LEXICON = flags.DEFINE_string("lexicon", "", "As for align.")
_MODEL = flags.DEFINE_string("model", "", "As for align.")
_EVERY = flags.DEFINE_integer("every", 1, "Take one recording in so many.")


class _Fits(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[str] = []

    def filter(self, record: logging.LogRecord) -> bool:
        self.found += re.findall(r"fit is (\S+)", record.getMessage())
        return False


def _align(name: str, clips: Sequence[Utterance], shift: int) -> None:
    folder = pathlib.Path(_WORKDIR.value, name)
    for i, clip in enumerate(clips):
        link = folder / "in" / clip.speaker / pathlib.Path(clip.source).name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(clip.source)
        link.with_suffix(".txt").write_text(" ".join(clips[(i + shift) % len(clips)].words or ()))
    logging.getLogger("absl").filters = [fits := _Fits()]
    status = command(
        [
            "align",
            str(folder / "in"),
            f"--output={folder}",
            *(f"--{x.name}={x.value}" for x in (_LEXICON, _MODEL) if x.value),
        ]
    )
    print(f"{name}: {'refused' if status else 'aligned'}; fit {', then '.join(fits.found)}", flush=True)


def main(_: list[str]) -> None:
    clips = read_inputs([_CORPUS.value], transcripts=True)[:: _EVERY.value]
    _align("right", clips, 0)
    _align("shifted", clips, 1)


if __name__ == "__main__":
    app.run(main)
