"""Each system's WER, and its change from a baseline's with a 95% paired bootstrap interval over speakers.

    python -m experiments.compare --set=test WORKDIR/BASELINE WORKDIR/SYSTEM...

The systems may be in different work folders, such as those of a sweep's points or of `peers/kaldi.sh`.
"""

import pathlib

from absl import app, flags

import jaxpmm
from jaxpmm._src.report.tables import text_table
from jaxpmm._src.scoring import significance

_SET = flags.DEFINE_string("set", "dev", "The set whose hypotheses are compared.")


def main(arguments: list[str]) -> None:
    if len(arguments) < 3:
        raise app.UsageError("name the folders of a baseline and of at least one other system")
    folders, read = [pathlib.Path(name) for name in arguments[1:]], jaxpmm.io.read_transcripts
    references, speakers = (
        read(folders[0].parent / "references" / f"{_SET.value}.{end}") for end in ("txt", "utt2spk")
    )
    speakers = {key: words[0] for key, words in speakers.items()}
    scores = [jaxpmm.score(references, read(folder / f"{_SET.value}.hyp"), speakers) for folder in folders]
    errors = [[counts.errors for counts in score.by_speaker.values()] for score in scores]
    rows = [
        {"system": folder, "WER": score.wer, "change": significance.relative_change(own, errors[0])}
        for folder, score, own in zip(folders, scores, errors)
    ]
    print(text_table([rows[0] | {"change": None}, *rows[1:]], {"WER": ".2f"}), end="")


if __name__ == "__main__":
    app.run(main)
