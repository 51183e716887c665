"""The names in a system's folder. This needs no JAX, so that a command can read those files while it imports JAX."""

import os
import pathlib

from jaxpmm._src import sources

MODEL_FILE = "model.safetensors"
ENGLISH = pathlib.Path(__file__).parents[2] / "english"  # The folder of the model that ships with the package
# The files that are made again from the model when they are missing, and the modules that make them.
_MAKERS = {
    "graph": ("graphs.decoding_graph", "graphs.grammar"),
    "grammar": ("graphs.grammar",),
}


def folder_of(model: str | os.PathLike[str]) -> pathlib.Path:
    """The name `english` stands for our own model, unless the user has a system's folder of that name."""
    folder = pathlib.Path(model)
    return ENGLISH if model == "english" and not (folder / MODEL_FILE).exists() else folder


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
