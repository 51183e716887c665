"""What a system loses when it is not told who speaks: each clip alone, and all clips in one folder.

    python -m experiments.clips --model=WORKDIR/SYSTEM --speech=CORPUS/dev [--every=4] [--ways=alone,voices,one]

The baseline is the work folder's own hypotheses for the same clips, decoded with all of each speaker's speech.
"""

import pathlib
import tempfile

from absl import app, flags

import jaxpmm
from jaxpmm._src import work_folder
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.report.tables import text_table
from jaxpmm._src.scoring import significance

_MODEL = flags.DEFINE_string("model", None, "A system's folder, in its work folder.", required=True)
_SPEECH = flags.DEFINE_string("speech", None, "The folder of a set that it was scored on.", required=True)
_EVERY = flags.DEFINE_integer("every", 1, "Take one clip in so many.")
_WAYS = flags.DEFINE_list("ways", "alone,voices,one", "Each clip alone; one folder; one folder with --novoices.")


def main(_: list[str]) -> None:
    model, speech, read = pathlib.Path(_MODEL.value), pathlib.Path(_SPEECH.value), jaxpmm.io.read_transcripts
    clips, recogniser = read_inputs([speech])[:: _EVERY.value], jaxpmm.Recogniser(model)
    references, whole = (
        read(model.parent / "references" / f"{speech.name}.txt"),
        read(model.parent / work_folder.hypotheses(model.name, speech.name)),
    )
    found = {"by speaker": {clip.id: whole[clip.id] for clip in clips}}
    for way in _WAYS.value:
        with tempfile.TemporaryDirectory() as folder:
            for clip in clips:
                link = pathlib.Path(folder, clip.id if way == "alone" else "", pathlib.Path(clip.source).name)
                link.parent.mkdir(exist_ok=True)
                link.symlink_to(clip.source)
            found[way] = {
                t.id: tuple(t.text.split())
                for t in recogniser.decode(folder, voices=None if way == "voices" else False)
            }
    references, speakers = {c.id: references[c.id] for c in clips}, {c.id: c.speaker for c in clips}
    scores = {way: jaxpmm.score(references, own, speakers) for way, own in found.items()}
    errors = {way: [counts.errors for counts in score.by_speaker.values()] for way, score in scores.items()}
    rows = [
        {"way": way, "WER": score.wer, "change": significance.relative_change(errors[way], errors["by speaker"])}
        for way, score in scores.items()
    ]
    print(f"{len(clips)} clips, {scores['by speaker'].words} words\n{text_table(rows, {'WER': '.2f'})}", end="")


if __name__ == "__main__":
    app.run(main)
