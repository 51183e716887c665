"""Each system's WER, and its change from a baseline's with a 95% paired bootstrap interval over speakers.

    python -m experiments.compare --set=test WORKDIR/BASELINE WORKDIR/SYSTEM...

The systems may be in different work folders, such as those of a sweep's points or of `peers/kaldi.sh`. In place of a
folder, give a record of each speaker's errors, as in `peers/recorded`. `--record=FILE` writes the baseline's.
"""

import json
import pathlib

from absl import app, flags

import jaxpmm
from jaxpmm._src import work_folder
from jaxpmm._src.report.tables import text_table
from jaxpmm._src.scoring import significance

_SET = flags.DEFINE_string("set", "dev", "The set whose hypotheses are compared.")
_RECORD = flags.DEFINE_string("record", None, "A JSON file that gains the baseline's counts for this set.")
_BY = flags.DEFINE_enum("by", "speaker", ["speaker", "utterance"], "What is resampled: utterances if speakers are few.")

Counts = dict[str, list[int]]  # Each speaker's errors and words.


def counts(path: pathlib.Path, subset: str, by: str = "speaker", hypotheses: pathlib.Path | None = None) -> Counts:
    """Of a record, or of a system's folder, in which other `hypotheses` may stand for its own."""
    if path.is_file():
        return json.loads(path.read_text())[subset]
    read, references = jaxpmm.io.read_transcripts, path.parent / "references"
    owners = read(references / f"{subset}.utt2spk")
    speakers = {key: words[0] if by == "speaker" else key for key, words in owners.items()}
    score = jaxpmm.score(
        read(references / f"{subset}.txt"),
        read(hypotheses or path.parent / work_folder.hypotheses(path.name, subset)),
        speakers,
    )
    return {speaker: [own.errors, own.words] for speaker, own in sorted(score.by_speaker.items())}


def wer(own: Counts) -> float:
    errors, words = map(sum, zip(*own.values()))
    return 100 * errors / words


def change(own: Counts, baseline: Counts) -> significance.Change:
    if {key: words for key, (_, words) in own.items()} != {key: words for key, (_, words) in baseline.items()}:
        raise ValueError("the systems were scored on different speakers or words")
    return significance.relative_change([own[key][0] for key in baseline], [errors for errors, _ in baseline.values()])


def main(arguments: list[str]) -> None:
    if len(arguments) < (2 if _RECORD.value else 3):
        raise app.UsageError("name the folders of a baseline and of at least one other system")
    systems = [counts(pathlib.Path(name), _SET.value, _BY.value) for name in arguments[1:]]
    if _RECORD.value:
        record = pathlib.Path(_RECORD.value)
        sets = json.loads(record.read_text()) if record.exists() else {}
        record.write_text(json.dumps(sets | {_SET.value: systems[0]}) + "\n")
    rows = [
        {"system": name, "WER": wer(own), "change": change(own, systems[0])}
        for name, own in zip(arguments[1:], systems)
    ]
    print(text_table([rows[0] | {"change": None}, *rows[1:]], {"WER": ".2f"}), end="")


if __name__ == "__main__":
    app.run(main)
