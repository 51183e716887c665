"""What every stage of a run can reach: the corpus, its features, and the cache."""

import contextlib
import dataclasses
import functools
import pathlib
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.data import archives
from jaxpmm._src.data.types import Corpus
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.recipes import cluster, dataset
from jaxpmm._src.recipes.dataset import Item
from jaxpmm._src.recipes.workspace import Cache
from jaxpmm._src.recogniser import vtln
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning, FrontEnd, FrontOptions
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.search.decoder import SearchOptions

_MOST_WARPER_SPEAKERS = 100


class Trained(NamedTuple):
    """A finished stage. Its folder also holds the training alignments.

    Attributes:
      folder: Its entry in the cache.
      system: What it made.
      speeds: The copies of the training audio.
      transforms: Each training speaker's SAT transform.
      origin: The entry whose lattices serve this system: the last to build a tree or change the data.
      smoothing: The frames of its state's covariance that each component's ML statistics get.
      seconds: The stage's wall time.
      curves: Its objectives, by iteration.
      diagonal_smoothing: The frames of its own diagonal that those statistics get.
    """

    folder: pathlib.Path
    system: System
    speeds: tuple[float, ...]
    transforms: dict[str, np.ndarray]
    origin: str
    smoothing: float
    seconds: float
    curves: dict[str, list[float]]
    diagonal_smoothing: float = 0.0

    @classmethod
    def load(cls, folder: pathlib.Path) -> "Trained":
        return cls(folder, **FORMAT.load(folder / "stage.safetensors"))

    def save(self) -> None:
        FORMAT.save(self.folder / "stage.safetensors", {k: v for k, v in self._asdict().items() if k != "folder"})


@dataclasses.dataclass(eq=False)
class Context:
    """`features` and `front` are the config's front end, which a stage may replace."""

    corpus: Corpus
    cache: Cache
    features: FeatureOptions
    front: FrontOptions
    search: SearchOptions
    conditioning: Conditioning | None = None
    feature_seconds: float = 0.0  # Spent on features so far, which no stage counts as its own.

    def __post_init__(self) -> None:
        self.graphs = Graphs(self.corpus.lm, self.cache.folder / "graphs")
        self._items: dict[str, list[Item]] = {}

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """A name for the audio of each set."""
        given = self.conditioning and dict(self.conditioning)
        return {name: FORMAT.digest(dataset.fingerprint(members), given) for name, members in self.corpus.sets.items()}

    def set_key(self, name: str) -> str:
        """A name for the audio and the transcripts of a set."""
        texts = [" ".join(utterance.words or ()) for utterance in self.corpus.sets[name]]
        return FORMAT.digest(self.fingerprints[name], texts, self.corpus.sample_rate)

    def front_end(self, features: FeatureOptions, options: FrontOptions) -> FrontEnd:
        train = self.corpus.sets["train"]
        external = archives.read_features(train[0]).shape[1] if train[0].kind == "features" else 0
        sample = np.asarray(next(iter(self.conditioning.values()))) if self.conditioning else None
        given = 0 if sample is None else sample.shape[1] if sample.ndim == 2 else 1
        front = FrontEnd(features, options, self.corpus.sample_rate, None, external, given)
        if options.vtln and external:
            logging.info("  the corpus holds features, not audio, so there is no VTLN")
        if external or not options.vtln:
            return front

        def train_warper(folder: pathlib.Path) -> None:
            speakers = dataset.by_speaker(train)
            speakers = speakers[:: -(-len(speakers) // _MOST_WARPER_SPEAKERS)]
            FORMAT.save(folder / "warper.safetensors", vtln.train_warper(list(threads.imap(front.warped, speakers))))

        with self.stopwatch():
            key = FORMAT.digest(front, self.fingerprints["train"])
            folder = self.cache.entry("vtln", key, lambda folder: cluster.on_writer(lambda: train_warper(folder)))
        return dataclasses.replace(front, warper=FORMAT.load(folder / "warper.safetensors"))

    @contextlib.contextmanager
    def stopwatch(self) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.feature_seconds += time.perf_counter() - start

    def clock(self) -> float:
        """Seconds, not counting those spent on features."""
        return time.perf_counter() - self.feature_seconds

    def items(self, front: FrontEnd, name: str, speeds: tuple[float, ...] = (1.0,)) -> list[Item]:
        """A set's utterances under a front end. The original speed has its own entry, which all stages share."""
        items = []
        for group in filter(None, ([s for s in speeds if s == 1], [s for s in speeds if s != 1])):
            key = FORMAT.digest(front, self.fingerprints[name], group)
            if key not in self._items:
                with self.stopwatch():
                    self._items[key] = dataset.extract(
                        self.cache, key, front, self.corpus.sets[name], group, self.conditioning
                    )
            items += self._items[key]
        return items
