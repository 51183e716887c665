"""The names in a system's folder. This needs no JAX, so that a command can read those files while it imports JAX."""

import pathlib

MODEL_FILE = "model.safetensors"


def graph_file(key: str) -> str:
    return f"graph-{key}.safetensors"


def own_graphs(folder: pathlib.Path) -> list[pathlib.Path]:
    """A guess at the graphs of a system's two passes: the oldest, since those for a user's lexicon come later."""
    graphs = filter(pathlib.Path.is_file, folder.glob(graph_file("*")))
    return sorted(graphs, key=lambda path: path.stat().st_mtime)[:2]
