"""A corpus's static features, made when they are first needed and kept in the cache."""

import contextlib
import dataclasses
import functools
import itertools
import os
import pathlib
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from absl import logging

from jaxpmm._src import progress, threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.caching.workspace import Cache
from jaxpmm._src.corpora import archives
from jaxpmm._src.errors import naming
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.recogniser import vtln
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning, FrontEnd, FrontOptions
from jaxpmm._src.recogniser.priors import train_priors
from jaxpmm._src.records.types import Corpus, Utterance
from jaxpmm._src.training.chunks import Item

_MOST_WARPER_SPEAKERS = 100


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
    early: bool = False,
) -> list[Item]:
    """The items of a set, by speed and then speaker, from the cache entry for `key`. Unreadable ones have no frames.

    An `early` call only fills the cache, and shows nothing.
    """
    speakers = by_speaker(utterances)

    def build(folder: pathlib.Path) -> None:
        index, mine, name = {}, cluster.share(speakers), f"{cluster.rank()}.f32"
        # The threads take a speaker each, unless a few speakers say it all: then they share one.
        each = threads.imap if len(mine) >= 4 * threads.count() or len(utterances) < 4 * len(speakers) else map
        with naming(folder / name), (folder / name).open("wb") as file:
            results = each(lambda group: front.extract(group, speeds, conditioning), mine)
            for group, copies in zip(mine, results if early else progress.bar(results, "features", len(mine))):
                for speed, (_, copy) in zip(speeds, copies):
                    for utterance, (frames, problem, *_) in zip(group, copy):
                        index[f"{speed} {utterance.id}"] = [name, file.tell(), len(frames), problem]
                        file.write(frames.tobytes())
        index = cluster.merged(index)
        cluster.on_writer(lambda: FORMAT.save(folder / "index.safetensors", index))

    folder = cache.made_by("features", key, build)
    if early:
        return []
    index, items = FORMAT.load(folder / "index.safetensors"), []
    for speed, utterance in itertools.product(speeds, itertools.chain(*speakers)):
        name, offset, length, problem = index[f"{speed} {utterance.id}"]
        if problem and speed == speeds[0]:
            logging.warning("%s is left out: %s", utterance.id, problem)
        speaker = utterance.speaker if speed == 1 else f"{utterance.speaker} x{speed}"
        items.append(Item(utterance, speed, speaker, folder / name, offset, length, front.width))
    return items


@dataclasses.dataclass(eq=False)
class Features:
    """A corpus under any front end. `features` and `front` are the config's, which a step may replace."""

    corpus: Corpus
    cache: Cache
    features: FeatureOptions
    front: FrontOptions
    conditioning: Conditioning | None = None
    seconds: float = 0.0  # Spent on features so far, which no stage counts as its own.

    def __post_init__(self) -> None:
        self._items: dict[str, list[Item]] = {}

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """A name for the audio of each set."""
        given = self.conditioning and dict(self.conditioning)
        return {name: FORMAT.digest(stamp(members), given) for name, members in self.corpus.sets.items()}

    def set_key(self, name: str) -> str:
        """A name for the audio and the transcripts of a set."""
        texts = [" ".join(utterance.words or ()) for utterance in self.corpus.sets[name]]
        return FORMAT.digest(self.fingerprints[name], texts, self.corpus.sample_rate)

    def front_end(self, features: FeatureOptions | None = None, options: FrontOptions | None = None) -> FrontEnd:
        train, features, options = self.corpus.sets["train"], features or self.features, options or self.front
        external = archives.read_features(train[0]).shape[1] if train[0].kind == "features" else 0
        sample = np.asarray(next(iter(self.conditioning.values()))) if self.conditioning else None
        given = 0 if sample is None else sample.shape[1] if sample.ndim == 2 else 1
        front = FrontEnd(features, options, self.corpus.sample_rate, None, external, given)
        if external:
            logging.info("  the corpus holds features, not audio, so there is no VTLN, and there are no priors")
            return front

        def train_parts(folder: pathlib.Path) -> None:
            speakers = by_speaker(train)
            warped = list(threads.imap(front.warped, speakers[:: -(-len(speakers) // _MOST_WARPER_SPEAKERS)]))
            warper = vtln.train_warper(warped) if options.vtln else None
            FORMAT.save(folder / "parts.safetensors", {"warper": warper, "priors": train_priors(warped, warper)})

        with self.stopwatch():
            inputs = front, self.fingerprints["train"]
            folder = self.cache.made_by("front", inputs, lambda folder: cluster.on_writer(lambda: train_parts(folder)))
        return dataclasses.replace(front, **FORMAT.load(folder / "parts.safetensors"))

    @contextlib.contextmanager
    def stopwatch(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds += time.perf_counter() - start

    def clock(self) -> float:
        """Seconds, not counting those spent on features."""
        return time.perf_counter() - self.seconds

    def hours(self) -> float:
        """Of the training speech, to a tenth."""
        front = self.front_end()
        return round(sum(item.length for item in self.items(front, "train")) * front.frame_shift / 3600, 1)

    def _extraction(self, front: FrontEnd, name: str, speeds: list[float]) -> tuple[str, Callable[..., list[Item]]]:
        key, members = FORMAT.digest(front, self.fingerprints[name], speeds), self.corpus.sets[name]
        return key, functools.partial(extract, self.cache, key, front, members, speeds, self.conditioning)

    def job(self, front: FrontEnd, name: str) -> Callable[[], object]:
        """Making a set's features, for `threads.meanwhile`."""
        return functools.partial(self._extraction(front, name, [1.0])[1], early=True)

    def items(self, front: FrontEnd, name: str, speeds: tuple[float, ...] = (1.0,)) -> list[Item]:
        """A set's utterances under a front end. The original speed has its own entry, which all stages share."""
        items = []
        for group in filter(None, ([s for s in speeds if s == 1], [s for s in speeds if s != 1])):
            key, make = self._extraction(front, name, group)
            if key not in self._items:
                with self.stopwatch():
                    self._items[key] = make()
            items += self._items[key]
        return items
