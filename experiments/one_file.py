"""How long a user waits for one short file: each command as a whole process, beside a bare import of JAX.

    python -m experiments.one_file --audio=FILE WORKDIR/SYSTEM...

The file needs a transcript that `jaxpmm align` can find. A system's first call has an empty compilation cache.
Of the later calls, which take turns so that the machine's drift falls on all alike, the median counts.
"""

import itertools
import pathlib
import statistics
import sys
import tempfile

from absl import app, flags

from experiments import measure
from jaxpmm._src.report.tables import text_table

_AUDIO = flags.DEFINE_string("audio", None, "A recording of about ten seconds.", required=True)
_CALLS = flags.DEFINE_integer("calls", 9, "How many follow the first.")


def main(arguments: list[str]) -> None:
    works: dict[str, list[object]] = {"import jax": [sys.executable, "-c", "import jax"]}
    if len({pathlib.Path(model).name for model in arguments[1:]}) < len(arguments[1:]):
        raise app.UsageError("the systems' folders name the rows, so no two may share a name")
    for model, command in itertools.product(arguments[1:], ("decode", "align")):
        works[f"{command} {pathlib.Path(model).name}"] = measure.module("jaxpmm", command, _AUDIO.value, model=model)
    with tempfile.TemporaryDirectory() as caches:
        first, *later = (
            {name: measure.program(words, {"XDG_CACHE_HOME": f"{caches}/{name}"}) for name, words in works.items()}
            for _ in range(1 + _CALLS.value)
        )
    seconds = {name: statistics.median(turn[name].seconds for turn in later) for name in works}
    rows = [
        {"work": name, "first": first[name].seconds, "later": own, "ratio": own / seconds["import jax"]}
        | {"gigabytes": later[-1][name].peak_gigabytes}
        for name, own in seconds.items()
    ]
    print(text_table(rows, {"first": ".1f", "later": ".2f", "ratio": ".2f", "gigabytes": ".1f"}), end="")


if __name__ == "__main__":
    app.run(main)
