"""The names in a system's folder. This needs no JAX, so that a command can read those files while it imports JAX."""

import pathlib

from jaxpmm._src import sources

MODEL_FILE = "model.safetensors"
# The files that are made again from the model when they are missing, and the modules that make them.
_MAKERS = {
    "graph": ("graphs.decoding_graph", "graphs.grammar"),
    "grammar": ("graphs.grammar",),
    "spelling": ("language.pronouncing",),
}


def name_of(kind: str, key: str) -> str:
    """The name of such a file, given a `key` for its data."""
    return f"{kind}-{sources.digest(*_MAKERS[kind])}-{key}.safetensors"


def remade(folder: pathlib.Path) -> list[pathlib.Path]:
    """All such files in a folder, whatever code made them."""
    return [path for kind in _MAKERS for path in folder.glob(f"{kind}-*.safetensors")]


def own_graphs(folder: pathlib.Path) -> list[pathlib.Path]:
    """A guess at the graphs of a system's two passes: the oldest, since those for a user's lexicon come later."""
    graphs = filter(pathlib.Path.is_file, folder.glob(name_of("graph", "*")))
    return sorted(graphs, key=lambda path: path.stat().st_mtime)[:2]
