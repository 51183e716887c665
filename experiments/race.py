"""Races Kaldi from audio to a scored `test`: each side in turn, as whole processes, from cold caches.

    python -m experiments.race --root=LIBRISPEECH14 --workdir=NEW_DIR [--races=hlda_sat:sat,spam_sat_mpe:mmi]

The machine must be idle, and set up for `peers/kaldi.sh`. A leg that has finished is not run again: delete its file
in the work folder, with the folder of the same name, to repeat it.

Both sides' times include features, graphs and the tuning of the language-model weight on `dev`. Kaldi's leave out the
model size that lost on `dev`, because we try only one.
"""

import json
import pathlib
import re
import shutil
import tempfile
from collections.abc import Callable

from absl import app, flags

from experiments import compare, measure
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "Where each side gets a work folder.", required=True)
_CONFIG = flags.DEFINE_string("config", "librispeech14", "Our config.")
_RACES = flags.DEFINE_list("races", "hlda_sat:sat,spam_sat_mpe:mmi", "Pairs of our system and a goal of kaldi.sh.")

Cost = dict[str, float]


def _ours(folder: pathlib.Path, system: str) -> Cost:
    shutil.rmtree(folder, ignore_errors=True)  # A resumed run would be timed only in part.
    words = ["run", f"--config={_CONFIG.value}", f"--config.corpus.root={_ROOT.value}", f"--workdir={folder}"]
    with tempfile.TemporaryDirectory() as cache:
        run = measure.command([*words, f"--systems={system}"], {"XDG_CACHE_HOME": cache})
    return {"seconds": run.seconds, "gigabytes": run.peak_gigabytes}


def _kaldi(folder: pathlib.Path, goal: str) -> Cost:
    """The script prints the time of every stage that the goal needs, also of those that an earlier goal ran."""
    script = pathlib.Path(__file__).parent / "peers" / "kaldi.sh"
    run = measure.program([script, _ROOT.value, folder], {"GOAL": goal})
    size = "_".join((folder / goal).resolve().name.split("_")[:3])
    stages = re.findall(r"^(\w+): ([\d.]+) s$", run.output, re.MULTILINE)
    needed = [float(seconds) for name, seconds in stages if not name.startswith("sat_") or name.startswith(size)]
    return {"seconds": sum(needed), "gigabytes": run.peak_gigabytes}


def _once(record: pathlib.Path, leg: Callable[..., Cost], *arguments: object) -> Cost:
    if not record.exists():
        record.write_text(json.dumps(leg(*arguments)))
    return json.loads(record.read_text())


def main(_: list[str]) -> None:
    work, rows = pathlib.Path(_WORKDIR.value), []
    work.mkdir(parents=True, exist_ok=True)
    for system, goal in (race.split(":") for race in _RACES.value):
        theirs = _once(work / f"kaldi_{goal}.json", _kaldi, work / "kaldi", goal)
        ours = _once(work / f"{system}.json", _ours, work / system, system)
        peer, own = (compare.counts(folder, "test") for folder in (work / "kaldi" / goal, work / system / system))
        rows.append({"system": f"Kaldi's {goal}", **theirs, "WER": compare.wer(peer), "speed-up": None, "change": None})
        ratios = {"speed-up": theirs["seconds"] / ours["seconds"], "change": compare.change(own, peer)}
        rows.append({"system": system, **ours, "WER": compare.wer(own), **ratios})
    print(text_table(rows, {"seconds": ".0f", "gigabytes": ".1f", "WER": ".2f", "speed-up": ".1f"}), end="")


if __name__ == "__main__":
    app.run(main)
