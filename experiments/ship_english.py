"""Puts a model of the `english` config into the package, without its words and its language model.

python -m experiments.ship_english WORK/english
"""

import pathlib

from absl import app

import jaxpmm
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.language import ngram, phonetics
from jaxpmm._src.recogniser import files
from jaxpmm._src.recogniser.formats import FORMAT


def main(arguments: list[str]) -> None:
    if len(arguments) != 2:
        raise app.UsageError("name the system's folder")
    model, empty = jaxpmm.Recogniser(pathlib.Path(arguments[1])).model, Dictionary.of({}, more_phones=phonetics.ENGLISH)
    if model.dictionary.phones != empty.phones or model.tree.reach or set(model.tree.steps) != {phonetics.PLACES}:
        raise app.UsageError("other languages borrow its states, so it must be CMUdict's monophones, of three steps")
    FORMAT.save(
        files.ENGLISH / files.MODEL_FILE, {"model": model.replace(dictionary=empty), "lm": ngram.uniform_loop(())}
    )


if __name__ == "__main__":
    app.run(main)
