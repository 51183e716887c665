"""How long a user waits for one short file: each command as a whole process, beside a bare import of JAX.

    python -m experiments.one_file --audio=FILE WORKDIR/SYSTEM...

The file needs a transcript that `jaxpmm align` can find. A system's first call has an empty compilation cache.
Of the later calls, the median counts.
"""

import pathlib
import statistics
import sys
import tempfile

from absl import app, flags

from experiments import measure
from jaxpmm._src.report.tables import text_table

_AUDIO = flags.DEFINE_string("audio", None, "A recording of about ten seconds.", required=True)
_CALLS = flags.DEFINE_integer("calls", 5, "How many follow the first.")


def _timed(name: str, words: list[object]) -> dict[str, object]:
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (measure.program(words, {"XDG_CACHE_HOME": cache}) for _ in range(1 + _CALLS.value))
    seconds = statistics.median(run.seconds for run in later)
    return {"work": name, "first": first.seconds, "later": seconds, "gigabytes": later[-1].peak_gigabytes}


def main(arguments: list[str]) -> None:
    rows = [_timed("import jax", [sys.executable, "-c", "import jax"])]
    for model in arguments[1:]:
        for command in ("decode", "align"):
            words = measure.module("jaxpmm", command, _AUDIO.value, model=model)
            rows.append(_timed(f"{command} {pathlib.Path(model).name}", words))
    print(text_table(rows, {"first": ".1f", "later": ".2f", "gigabytes": ".1f"}), end="")


if __name__ == "__main__":
    app.run(main)
