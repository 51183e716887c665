"""Making a set's static features, and keeping them in the cache."""

import dataclasses
import itertools
import os
import pathlib
from collections.abc import Sequence
from typing import Any

from absl import logging

from jaxpmm._src import progress, threads
from jaxpmm._src.data.types import Utterance
from jaxpmm._src.errors import naming
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning, FrontEnd
from jaxpmm._src.runtime.workspace import Cache
from jaxpmm._src.training import cluster
from jaxpmm._src.training.chunks import Item


def by_speaker(utterances: Sequence[Utterance]) -> list[list[Utterance]]:
    groups: dict[str, list[Utterance]] = {}
    for utterance in utterances:
        groups.setdefault(utterance.speaker, []).append(utterance)
    return list(groups.values())


def stamps(source: str) -> list[tuple[int, ...]]:
    """The size and times of a file, of an archive whose path has an offset, or of the files that a command names."""
    names = [source] if os.path.exists(source) else [source.rpartition(":")[0], *source.replace("|", " ").split()]
    found = [os.stat(name.strip("'\"")) for name in names if os.path.isfile(name.strip("'\""))]
    return [(status.st_size, status.st_mtime_ns, status.st_ctime_ns) for status in found]


def stamp(utterances: Sequence[Utterance]) -> str:
    """Changes when the speech does. The files are not read."""
    return FORMAT.digest([str((dataclasses.replace(u, words=None), stamps(u.source))) for u in utterances])


def extract(
    cache: Cache,
    key: Any,
    front: FrontEnd,
    utterances: Sequence[Utterance],
    speeds: Sequence[float],
    conditioning: Conditioning | None,
) -> list[Item]:
    """The items of a set, by speed and then speaker, from the cache entry for `key`. Unreadable ones have no frames."""
    speakers = by_speaker(utterances)

    def build(folder: pathlib.Path) -> None:
        index, mine, name = {}, cluster.share(speakers), f"{cluster.rank()}.f32"
        # With a few utterances a speaker, the threads take a speaker each; with many, they share one.
        each = threads.imap if len(utterances) < 4 * len(speakers) else map
        with naming(folder / name), (folder / name).open("wb") as file:
            results = each(lambda group: front.extract(group, speeds, conditioning), mine)
            for group, copies in zip(mine, progress.bar(results, "features", len(mine))):
                for speed, (_, copy) in zip(speeds, copies):
                    for utterance, (frames, problem, *_) in zip(group, copy):
                        index[f"{speed} {utterance.id}"] = [name, file.tell(), len(frames), problem]
                        file.write(frames.tobytes())
        index = cluster.merged(index)
        cluster.on_writer(lambda: FORMAT.save(folder / "index.safetensors", index))

    folder = cache.made_by("features", key, build)
    index, items = FORMAT.load(folder / "index.safetensors"), []
    for speed, utterance in itertools.product(speeds, itertools.chain(*speakers)):
        name, offset, length, problem = index[f"{speed} {utterance.id}"]
        if problem and speed == speeds[0]:
            logging.warning("%s is left out: %s", utterance.id, problem)
        speaker = utterance.speaker if speed == 1 else f"{utterance.speaker} x{speed}"
        items.append(Item(utterance, speed, speaker, folder / name, offset, length, front.width))
    return items
