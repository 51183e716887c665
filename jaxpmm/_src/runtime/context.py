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
from jaxpmm._src.recogniser.priors import train_priors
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
        if external and (options.vtln or options.priors):
            logging.info("  the corpus holds features, not audio, so there is no VTLN, and there are no priors")
        if external or not (options.vtln or options.priors):
            return front

        def train_parts(folder: pathlib.Path) -> None:
            speakers = extraction.by_speaker(train)
            warped = list(threads.imap(front.warped, speakers[:: -(-len(speakers) // _MOST_WARPER_SPEAKERS)]))
            warper = vtln.train_warper(warped) if options.vtln else None
            priors = train_priors(warped, warper) if options.priors else None
            FORMAT.save(folder / "parts.safetensors", {"warper": warper, "priors": priors})

        with self.stopwatch():
            inputs = front, self.fingerprints["train"]
            folder = self.cache.made_by("front", inputs, lambda folder: cluster.on_writer(lambda: train_parts(folder)))
        return dataclasses.replace(front, **FORMAT.load(folder / "parts.safetensors"))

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
