"""Decoding a development or test set, kept in the cache."""

import functools
import pathlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

from jaxpmm._src.caching import cluster
from jaxpmm._src.recogniser import finders, outputs, passes
from jaxpmm._src.recogniser.combination import Combination, Model, branches_of
from jaxpmm._src.recogniser.finders import Hypothesis
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.passes import Speakers, Speech
from jaxpmm._src.recogniser.speaker import Speaker
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.runtime.context import Context
from jaxpmm._src.scoring.calibration import Calibration
from jaxpmm._src.training.chunks import Chunk, Item, chunked
from jaxpmm._src.training.stores import ChunkStore


def _passes(model: Model) -> list[System]:
    return [s for branch in branches_of(model) for s in (branch, branch.adaptive and branch.adaptive.first) if s]


def _families(model: Model) -> list[type]:
    """The families of all a model's passes. They are found by name, and so no import leads to them."""
    return [type(system.mixtures.gaussians.family) for system in _passes(model)]


def chunks_of(context: Context, system: System, name: str, every: int = 1) -> list[Chunk]:
    """This process's share of a set, or of one in `every` of its utterances, in whole speakers."""
    return cluster.share(chunked(context.features.items(system.front, name)[::every], whole_speakers=True))


def speech_of(context: Context, name: str, chunk: Chunk) -> Speech:
    ids = {item.utterance.id for item in chunk.items}
    speakers = [item.speaker for item in chunk.items]
    return Speech(
        speakers,
        lambda front: [item.statics() for item in context.features.items(front, name) if item.utterance.id in ids],
    )


def build_graphs(context: Context, model: Model) -> list[str]:
    """Builds the graph of every pass, in one process, and returns their files' names."""
    names = [context.graphs.name(system) for system in _passes(model)]
    for system, name in zip(_passes(model), names):
        with context.cache.lock(name):
            cluster.on_writer(lambda system=system: context.graphs(system) and None)  # type: ignore[misc]
    return names


def graph_jobs(context: Context, model: Model) -> list[Callable[[], object]]:
    """`build_graphs`, for `threads.meanwhile`."""
    return [functools.partial(context.graphs, system) for system in _passes(model)]


def _untuned(context: Context, system: System) -> System:
    """The system without all that `dev` chose for it, as it was when it decoded `dev`."""
    if system.adaptive:
        system = system.with_part(system.adaptive.replace(fallback=None))
    return system.replace(calibration=Calibration()).configured(context.search)


def transforms(context: Context, system: System, name: str) -> tuple[dict[str, Speaker], float]:
    """A set's SAT transforms, which all the descendants of a SAT system share, and the time that they took."""
    if system.adaptive is None:
        return {utterance.speaker: Speaker() for utterance in context.corpus.sets[name]}, 0.0
    canonical = _untuned(context, system.canonical())

    def build(folder: pathlib.Path) -> None:
        build_graphs(context, canonical)
        start, speakers = context.features.clock(), dict[str, Speaker]()
        for chunk in chunks_of(context, system, name):
            speakers |= passes.estimate_transforms(
                canonical, speech_of(context, name, chunk), finders.decoding(context.graphs)
            )
        result = cluster.merged(speakers), context.features.clock() - start
        cluster.on_writer(lambda: FORMAT.save(folder / "speakers.safetensors", result))

    parts = canonical.front, canonical.transforms, canonical.dictionary, canonical.tree, canonical.loops
    inputs = parts, context.search, context.graphs.key, context.features.fingerprints[name]
    return FORMAT.load(
        context.cache.made_by("transforms", inputs, build, *_families(canonical)) / "speakers.safetensors"
    )


class Decoded(NamedTuple):
    """A set's lattices under a model, which may be another system's, `rescored`.

    `seconds` covers every pass, but not the features or the graphs.
    """

    folder: pathlib.Path
    model: Model
    chunks: list[Chunk]
    seconds: float
    rescored: bool = False

    def hypotheses(self, *chunks: Chunk) -> Iterator[tuple[Item, tuple[Hypothesis, ...], Speaker]]:
        """The utterances of these chunks, or of this process's, with what the first branch learnt of their speakers."""
        for chunk in chunks or self.chunks:
            lattices, speakers = ChunkStore(self.folder)[chunk]
            for item, row in zip(chunk.items, lattices):
                systems = [
                    b.adaptive.unadapted if b.adaptive and back else b
                    for b, (_, back) in zip(branches_of(self.model), row)
                ]
                yield (
                    item,
                    tuple(Hypothesis(lattice, s) for (lattice, _), s in zip(row, systems)),
                    speakers[item.speaker],
                )


def _can_rescore(context: Context, model: Model, maker: System) -> bool:
    same_words = isinstance(model, System) and not (model.search.language or maker.search.language)
    return same_words and context.graphs.name(branches_of(model)[0]) == context.graphs.name(maker)


def _alone(context: Context, model: Combination, name: str, every: int) -> list[Decoded]:
    """The decodes of those branches that need no other. On `dev` they are the ones that the branches were tuned on."""
    return [
        decode(context, _untuned(context, own) if name == "dev" else own, name, every)._replace(model=own)
        for own in model.branches[: 1 if model.supervise or model.rescore else None]
    ]


def decode(context: Context, model: Model, name: str, every: int = 1, maker: System | None = None) -> Decoded:
    """Searches a set. A system with the graph of `maker` rescores that one's lattices instead."""
    branches, searching = branches_of(model), finders.decoding(context.graphs)
    chunks = chunks_of(context, branches[0], name, every)
    earlier = decode(context, maker, name, every) if maker and _can_rescore(context, model, maker) else None

    def search(chunk: Chunk, known: Speakers, alone: list[Decoded]) -> tuple[list[tuple[Hypothesis, ...]], Speakers]:
        speech, finder = speech_of(context, name, chunk), searching
        if alone:
            each = [list(own.hypotheses(chunk)) for own in alone]
            found = outputs.later_passes(model, speech, finder, [[row[0] for _, row, _ in own] for own in each])
            return found, {item.speaker: speaker for item, _, speaker in each[0]}
        if earlier:
            finder = finders.rescoring([row[0] for _, row, _ in earlier.hypotheses(chunk)], searching)
        speakers = passes.refine(branches[0], speech, {s: known[s] for s in speech.by_speaker}, finder)
        return outputs.search(model, speech, finder, speakers), speakers

    def build(folder: pathlib.Path) -> None:
        build_graphs(context, model)
        alone = _alone(context, model, name, every) if isinstance(model, Combination) else []
        known, seconds = ({}, sum(own.seconds for own in alone)) if alone else transforms(context, branches[0], name)
        start = context.features.clock()
        for chunk in chunks:
            found, speakers = search(chunk, known, alone)
            ChunkStore(folder)[chunk] = (
                [[(h.lattice, h.system is not b) for h, b in zip(row, branches)] for row in found],
                speakers,
            )
        seconds += max(cluster.gather(context.features.clock() - start))
        cluster.on_writer(lambda: FORMAT.save(folder / "seconds.safetensors", seconds))

    inputs = model, context.graphs.key, context.features.fingerprints[name], every
    more = [earlier.folder.name] if earlier else []
    more += [f"{cluster.size()} processes"] if cluster.size() > 1 else []  # Their number decides the chunks.
    folder = context.cache.made_by("decode", (*inputs, *more), build, *_families(model))
    return Decoded(folder, model, chunks, FORMAT.load(folder / "seconds.safetensors"), earlier is not None)
