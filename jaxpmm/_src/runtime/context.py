"""What every stage of a run can reach: the corpus, its features, and the cache."""

import contextlib
import dataclasses
import functools
import pathlib
import time
from collections.abc import Iterator

import numpy as np
from absl import logging

from jaxpmm._src import threads
from jaxpmm._src.data import archives
from jaxpmm._src.data.types import Corpus
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.features.cepstra import FeatureOptions
from jaxpmm._src.recogniser import vtln
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.front import Conditioning, FrontEnd, FrontOptions
from jaxpmm._src.recogniser.graphs import Graphs
from jaxpmm._src.runtime import extraction
from jaxpmm._src.runtime.workspace import Cache
from jaxpmm._src.training import cluster
from jaxpmm._src.training.chunks import Item

_MOST_WARPER_SPEAKERS = 100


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
        return {name: FORMAT.digest(extraction.stamp(members), given) for name, members in self.corpus.sets.items()}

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
        if options.vtln and external:
            logging.info("  the corpus holds features, not audio, so there is no VTLN")
        if external or not options.vtln:
            return front

        def train_warper(folder: pathlib.Path) -> None:
            speakers = extraction.by_speaker(train)
            speakers = speakers[:: -(-len(speakers) // _MOST_WARPER_SPEAKERS)]
            FORMAT.save(folder / "warper.safetensors", vtln.train_warper(list(threads.imap(front.warped, speakers))))

        with self.stopwatch():
            inputs, code = (front, self.fingerprints["train"]), (vtln.train_warper, FrontEnd.warped)
            folder = self.cache.made_by(
                "vtln", inputs, code, lambda folder: cluster.on_writer(lambda: train_warper(folder))
            )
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
                    self._items[key] = extraction.extract(
                        self.cache, key, front, self.corpus.sets[name], group, self.conditioning
                    )
            items += self._items[key]
        return items
