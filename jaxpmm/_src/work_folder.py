"""The layout of a work folder, its version, and the migration of older ones. This needs no JAX."""

import json
import pathlib
import shutil

from absl import logging

from jaxpmm._src import storage
from jaxpmm._src.errors import InputError
from jaxpmm._src.writer import Writer

VERSION = 2
_ORIGINALS = "format-1"
RESERVED = ("cache", "hypotheses", "points", "references", "tensorboard", _ORIGINALS)  # No system has these names.


def hypotheses(system: str, set_name: str) -> pathlib.PurePath:
    return pathlib.PurePath("hypotheses", system, f"{set_name}.hyp")


def _version(folder: pathlib.Path) -> int:
    path = folder / "workdir.json"
    if not path.exists():  # In format 1, a sweep's folder had none, nor had a point that failed at once.
        return 1 if any(folder.glob("points/*/point.json")) or (folder / "point.json").exists() else VERSION
    try:
        version = int(json.loads(path.read_bytes())["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"is damaged, or is not jaxpmm's ({error})", path) from error
    if version > VERSION:
        raise InputError(f"has format {version}, but this jaxpmm reads up to {VERSION}; upgrade jaxpmm", path)
    return version


def _from_format_1(folder: pathlib.Path) -> None:
    """Format 1 kept the hypotheses in each system's folder, and no record of what it wrote.

    Its files are known by their names. Since any may have been edited, a copy is kept of each that a run may replace.
    """
    sets, writer = [path.stem for path in folder.glob("references/*.utt2spk")], Writer()
    names = ["results.json", "report.html", "sweep.csv", "sweep.txt", "point.json", "*/model.safetensors"]
    names += [f"references/{name}.{kind}" for name in sets for kind in ("txt", "utt2spk")]
    names += [f"*/{name}.hyp" for name in sets]
    for path in [path for name in names for path in folder.glob(name)]:
        copy = folder / _ORIGINALS / path.relative_to(folder)
        copy.parent.mkdir(parents=True, exist_ok=True)
        with storage.replacing(copy) as partial:
            shutil.copyfile(path, partial)
        if path.suffix == ".hyp":
            writer.link(path, folder / hypotheses(path.parent.name, path.stem))
            path.unlink()
        else:
            writer.adopt(path)
    remade = [f"*/{kind}-{'[0-9a-f]' * 16}.safetensors" for kind in ("graph", "grammar", "spelling")]
    for path in [path for name in (*remade, "tensorboard/*/events.*.jaxpmm") for path in folder.glob(name)]:
        writer.adopt(path)
    logging.info("%s is now of format %d. Its files as they were are in %s, if you want them", folder, 2, _ORIGINALS)


def upgrade(folder: pathlib.Path) -> None:
    """Brings a folder to the present format, or marks a new one with it. After a kill it may be called again."""
    if (old := _version(folder)) == 1:
        _from_format_1(folder)
    if old < VERSION or not (folder / "workdir.json").exists():
        storage.write_bytes(folder / "workdir.json", json.dumps({"format": VERSION}).encode() + b"\n")
