"""Races Kaldi: each side in turn, on the same files, as whole processes and from cold caches.

    python -m experiments.race --root=LIBRISPEECH14 --workdir=NEW_DIR [--races=sat,mmi,...]

The machine must be idle, and set up for `peers/kaldi.sh`. A leg that has finished is not run again: delete its JSON
file in the work folder, with the folder of the same name, to repeat it. Kaldi's legs share the stages that they have in
common, and each counts their time.

`sat` and `mmi` go from audio to a scored `test`, through graphs and the tuning of weights on `dev`. `features` makes
only those, of all three sets; ours have VTLN. `decoding` gives `dev` to the two SAT systems at several widths.
Our times there include the features, and Kaldi's do not; we keep the compilation cache that training left.
"""

import functools
import json
import pathlib
import re
import shutil
from collections.abc import Callable
from typing import Any

from absl import app, flags

from experiments import compare, measure
from jaxpmm._src.report.tables import text_table

_ROOT = flags.DEFINE_string("root", None, "The corpus.", required=True)
_WORKDIR = flags.DEFINE_string("workdir", None, "Where each side gets a work folder.", required=True)
_CONFIG = flags.DEFINE_string("config", "librispeech14_fast", "Our config.")
_SIZES = flags.DEFINE_list("sizes", "2500:15000,4200:40000", "Kaldi's leaves and Gaussians, before SAT and with it.")
_RACES = flags.DEFINE_list("races", "features,sat,mmi,decoding", "Which to run.")
_OUR_WIDTHS = (10, 150), (11, 300), (13, 600), (15, 1200), (16, 2400)  # The beam, and the most active states.

Row = dict[str, Any]


def _folder(*names: str) -> pathlib.Path:
    return pathlib.Path(_WORKDIR.value, *names)


def _once(name: str, leg: Callable[[], Row]) -> Row:
    record = _folder(f"{name}.json")
    if not record.exists():
        record.write_text(json.dumps(leg()))
    return json.loads(record.read_text())


def _ours(name: str, words: list[object], compiled: str = "") -> Row:
    """A leg whose folder is `name`. Its compilation cache is empty, or that of the leg `compiled`."""

    def leg() -> Row:
        shutil.rmtree(_folder(name), ignore_errors=True)  # A resumed run would be timed only in part.
        run = measure.program(words, {"XDG_CACHE_HOME": str(_folder(compiled or name, "compiled").resolve())})
        return {"system": name, "seconds": run.seconds, "gigabytes": run.peak_gigabytes}

    return _once(name, leg)


def _trained(system: str) -> Row:
    options = {"config": _CONFIG.value, "config.corpus.root": _ROOT.value, "workdir": _folder(system)}
    return _ours(system, measure.module("jaxpmm", "run", systems=system, **options))


def _kaldi(goal: str) -> tuple[Row, dict[str, float]]:
    """A leg, and the seconds of each of its stages. Its peak covers the earlier legs, which ran some of those."""

    def leg() -> Row:
        script, (unadapted, size) = pathlib.Path(__file__).parent / "peers" / "kaldi.sh", _SIZES.value
        run = measure.program([script, _ROOT.value, _folder("kaldi"), size], {"GOAL": goal, "UNADAPTED": unadapted})
        peaks = [json.loads(path.read_text())["gigabytes"] for path in _folder().glob("kaldi_*.json")]
        stages = {name: float(seconds) for name, seconds in re.findall(r"^(\w+): ([\d.]+) s$", run.output, re.M)}
        return {"gigabytes": max([run.peak_gigabytes, *peaks]), "stages": stages}

    found = _once(f"kaldi_{goal}", leg)
    cost = {"seconds": sum(found["stages"].values()), "gigabytes": found["gigabytes"]}
    return {"system": f"Kaldi's {goal}", **cost}, found["stages"]


def _features() -> list[Row]:
    theirs = _kaldi("features")[0]
    words = measure.module("experiments.extract_features", _CONFIG.value, _ROOT.value, _folder("features"))
    ours = _ours("features", words)
    return [theirs, ours | {"speed-up": theirs["seconds"] / ours["seconds"]}]


def _to_test(system: str, goal: str) -> list[Row]:
    theirs, ours = _kaldi(goal)[0], _trained(system)
    peer, own = (compare.counts(folder, "test") for folder in (_folder("kaldi", goal), _folder(system, system)))
    ratios = {"speed-up": theirs["seconds"] / ours["seconds"], "change": compare.change(own, peer)}
    return [theirs | {"WER": compare.wer(peer)}, ours | {"WER": compare.wer(own), **ratios}]


def _curve(system: str, lowest: float) -> list[Row]:
    """Decodes `dev` at one width after another, until the WER is down to `lowest`."""
    _trained(system)
    model, rows = _folder(system, system), []
    for beam, most in _OUR_WIDTHS:
        name = f"{system}_{beam}_{most}"
        options = {"model": model, "beam": beam, "max_active": most, "output": _folder(name)}
        row = _ours(name, measure.module("jaxpmm", "decode", pathlib.Path(_ROOT.value, "dev"), **options), system)
        wer = compare.wer(compare.counts(model, "dev", hypotheses=_folder(name, "hypotheses.txt")))
        rows.append(row | {"WER": wer})
        if wer <= lowest:
            break
    return rows


def _decoding(system: str) -> list[Row]:
    theirs = [
        {"system": f"Kaldi's {name}", "seconds": x, "WER": compare.wer(compare.counts(_folder("kaldi", name), "dev"))}
        for name, x in _kaldi("widths")[1].items()
        if name.startswith("width_")
    ]
    ours = _curve(system, min(row["WER"] for row in theirs))
    for row in theirs:
        equal = measure.seconds_at(row["WER"], [(own["seconds"], own["WER"]) for own in ours])
        row |= {"our seconds": equal, "speed-up": equal and row["seconds"] / equal}
    return theirs + ours


RACES: dict[str, Callable[[], list[Row]]] = {
    "features": _features,
    "sat": functools.partial(_to_test, "fast", "sat"),
    "mmi": functools.partial(_to_test, "spam_sat_mpe", "rescored_mmi"),
    "decoding": functools.partial(_decoding, "fast"),
}


def main(_: list[str]) -> None:
    if not set(_RACES.value) <= set(RACES) or len(_SIZES.value) != 2:
        raise app.UsageError(f"choose --races from {', '.join(RACES)}, and give two --sizes")
    _folder().mkdir(parents=True, exist_ok=True)
    formats = {"seconds": ".0f", "our seconds": ".0f", "gigabytes": ".1f", "WER": ".2f", "speed-up": ".1f"}
    for name in _RACES.value:
        print(text_table(RACES[name](), formats), flush=True)


if __name__ == "__main__":
    app.run(main)
