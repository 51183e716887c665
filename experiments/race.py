"""Races Kaldi from audio to a scored `test`: each side in turn, as whole processes, from cold caches.

    python -m experiments.race --root=LIBRISPEECH14 --workdir=NEW_DIR [--races=features,hlda_sat:sat,spam_sat_mpe:mmi]

The machine must be idle, and set up for `peers/kaldi.sh`. A leg that has finished is not run again: delete its file
in the work folder, with the folder of the same name, to repeat it.

Both sides' times include features, graphs and the tuning of the language-model weight on `dev`. Kaldi's leave out the
model size that lost on `dev`, because we try only one. `features` races only those, of all three sets; ours have VTLN.
"""

import json
import pathlib
import re
import shutil
import sys
import tempfile
from collections.abc import Callable

from absl import app, flags

from experiments import compare, measure
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "Where each side gets a work folder.", required=True)
_CONFIG = flags.DEFINE_string("config", "librispeech14", "Our config.")
_RACES = flags.DEFINE_list(
    "races", "features,hlda_sat:sat,spam_sat_mpe:mmi", "`features`, or pairs of our system and a goal of kaldi.sh."
)

Cost = dict[str, float]


def _ours(folder: pathlib.Path, system: str) -> Cost:
    shutil.rmtree(folder, ignore_errors=True)  # A resumed run would be timed only in part.
    if system == "features":
        words = ["experiments.extract_features", _CONFIG.value, _ROOT.value, folder]
    else:
        options = {"config": _CONFIG.value, "config.corpus.root": _ROOT.value, "workdir": folder, "systems": system}
        words = ["jaxpmm", "run", *(f"--{name}={value}" for name, value in options.items())]
    with tempfile.TemporaryDirectory() as cache:
        run = measure.program([sys.executable, "-m", *words], {"XDG_CACHE_HOME": cache})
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
    for race in _RACES.value:
        system, goal = (race, race) if race == "features" else race.split(":")
        theirs = _once(work / f"kaldi_{goal}.json", _kaldi, work / "kaldi", goal)
        ours = _once(work / f"{system}.json", _ours, work / system, system)
        blank, ratio = dict[str, object].fromkeys(("WER", "speed-up", "change")), theirs["seconds"] / ours["seconds"]
        rows.append({"system": f"Kaldi's {goal}", **theirs, **blank})
        rows.append({"system": system, **ours, **blank, "speed-up": ratio})
        if race != "features":
            peer, own = (compare.counts(folder, "test") for folder in (work / "kaldi" / goal, work / system / system))
            rows[-2]["WER"] = compare.wer(peer)
            rows[-1] |= {"WER": compare.wer(own), "change": compare.change(own, peer)}
    print(text_table(rows, {"seconds": ".0f", "gigabytes": ".1f", "WER": ".2f", "speed-up": ".1f"}), end="")


if __name__ == "__main__":
    app.run(main)
