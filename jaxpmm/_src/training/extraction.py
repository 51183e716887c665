"""A corpus's static features, made when they are first needed and kept in the cache."""

import contextlib
import dataclasses
import functools
import itertools
import os
import pathlib
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from absl import logging

from jaxpmm._src import progress, threads
from jaxpmm._src.caching import cluster
from jaxpmm._src.caching.workspace import Cache
from jaxpmm._src.corpora import archives
from jaxpmm._src.encoders.encoder import Encoder
from jaxpmm._src.errors import InputError, naming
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
        # The warper and the priors know nothing of an encoder.
        plain = dataclasses.replace(features, encoder="", encoder_layer=0)
        front = FrontEnd(plain, options, self.corpus.sample_rate, None, external, given)
        if external and features.encoder:
            raise InputError("features.encoder needs audio, but the corpus holds features")
        if external:
            logging.info("  the corpus holds features, not audio, so there is no VTLN, and there are no priors")
            return front
        encoder = Encoder.named(features.encoder, features.encoder_layer) if features.encoder else None

        def train_parts(folder: pathlib.Path) -> None:
            speakers = by_speaker(train)
            warped = list(threads.imap(front.warped, speakers[:: -(-len(speakers) // _MOST_WARPER_SPEAKERS)]))
            warper = vtln.train_warper(warped) if options.vtln else None
            FORMAT.save(folder / "parts.safetensors", {"warper": warper, "priors": train_priors(warped, warper)})

        with self.stopwatch():
            inputs = front, self.fingerprints["train"]
            folder = self.cache.made_by("front", inputs, lambda folder: cluster.on_writer(lambda: train_parts(folder)))
        parts = FORMAT.load(folder / "parts.safetensors")
        return dataclasses.replace(front, features=features, encoder=encoder, **parts)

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

    def _made(self, front: FrontEnd, name: str, speeds: Sequence[float], shown: bool = True) -> pathlib.Path:
        """The cache's folder of a set's features. An utterance that cannot be read has none."""
        speakers = cluster.share(by_speaker(self.corpus.sets[name]))

        def build(folder: pathlib.Path) -> None:
            index, path = {}, folder / f"{cluster.rank()}.f32"
            # The threads take a speaker each. They share one if a few say it all.
            many = len(speakers) >= 4 * threads.count() or sum(map(len, speakers)) < 4 * len(speakers)
            each = threads.imap if many else map
            results = each(lambda group: front.normalised(group, speeds, self.conditioning), speakers)
            with naming(path), path.open("wb") as file:
                for group, copies in zip(
                    speakers, progress.bar(results, "features", len(speakers)) if shown else results
                ):
                    for speed, (_, copy) in zip(speeds, copies):
                        for utterance, (frames, problem, *_) in zip(group, front.completed(group, speed, copy)):
                            index[f"{speed} {utterance.id}"] = [path.name, file.tell(), len(frames), problem]
                            file.write(frames.tobytes())
            index = cluster.merged(index)
            cluster.on_writer(lambda: FORMAT.save(folder / "index.safetensors", index))

        return self.cache.made_by("features", self._key(front, name, speeds), build)

    def _key(self, front: FrontEnd, name: str, speeds: Sequence[float]) -> str:
        return FORMAT.digest(front, self.fingerprints[name], list(speeds))

    def _read(self, front: FrontEnd, name: str, speeds: Sequence[float]) -> Iterator[Item]:
        folder = self._made(front, name, speeds)
        index = FORMAT.load(folder / "index.safetensors")
        for speed, utterance in itertools.product(speeds, itertools.chain(*by_speaker(self.corpus.sets[name]))):
            file, offset, length, problem = index[f"{speed} {utterance.id}"]
            if problem and speed == speeds[0]:
                logging.warning("%s is left out: %s", utterance.id, problem)
            speaker = utterance.speaker if speed == 1 else f"{utterance.speaker} x{speed}"
            yield Item(utterance, speed, speaker, folder / file, offset, length, front.width)

    def job(self, front: FrontEnd, name: str) -> Callable[[], object]:
        """Making a set's features, for `threads.meanwhile`."""
        return functools.partial(self._made, front, name, [1.0], shown=False)

    def items(self, front: FrontEnd, name: str, speeds: tuple[float, ...] = (1.0,)) -> list[Item]:
        """A set's utterances, by speed and then speaker. The original speed has its own entry, which stages share."""
        items = []
        for group in filter(None, ([s for s in speeds if s == 1], [s for s in speeds if s != 1])):
            if (key := self._key(front, name, group)) not in self._items:
                with self.stopwatch():
                    self._items[key] = list(self._read(front, name, group))
            items += self._items[key]
        return items
