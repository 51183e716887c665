"""Reads a corpus and makes the features of all its sets, as a run does: our side of the race for features.

python -m experiments.extract_features CONFIG CORPUS CACHE
"""

import pathlib
import sys

from jaxpmm._src.cli import launch


def main(name: str, root: str, cache: str) -> None:
    launch.prepare()
    from jaxpmm._src.runtime import config, run
    from jaxpmm._src.runtime.plan import plan_of

    context = run.context_of(plan_of(config.load_config(name, {"corpus.root": root})), pathlib.Path(cache))
    front = context.features.front_end()
    for subset in context.corpus.sets:
        print(f"{subset}: {sum(item.length for item in context.features.items(front, subset))} frames")


if __name__ == "__main__":
    main(*sys.argv[1:])
