"""A system's passes over a batch of speakers: adapt to each, then find the lattices."""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from absl import logging

from jaxpmm._src import progress, ragged, threads
from jaxpmm._src.adaptation import basis, stack
from jaxpmm._src.adaptation import speakers as cmllr
from jaxpmm._src.cascade import cascade_ascent
from jaxpmm._src.cascade.scoring import CascadeScorer
from jaxpmm._src.decoding.decoder import SearchOptions
from jaxpmm._src.decoding.scorer import Scorer
from jaxpmm._src.gaussians import pairs as kernels
from jaxpmm._src.gaussians.blocks import Pairs
from jaxpmm._src.gaussians.linear import linearise
from jaxpmm._src.hmm.alignment import Alignment
from jaxpmm._src.lattices import paths, rescore
from jaxpmm._src.lattices.lattice import Lattice
from jaxpmm._src.lattices.pair_index import lattice_pairs
from jaxpmm._src.recogniser.finders import Find, Finder, Hypothesis, rescored_by
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.refinements import Adaptation, Genders
from jaxpmm._src.recogniser.speaker import PassOptions, Speaker
from jaxpmm._src.recogniser.system import Adaptive, System
from jaxpmm._src.subspace.passes import Subspace

Speakers = Mapping[str, Speaker]
_NO_PAIRS = Pairs.aligned(np.zeros(0, np.int32))


class Speech:
    """Utterances of the given `speakers`, whose static features `read` makes for any front end."""

    def __init__(self, speakers: Sequence[str], read: Callable[[FrontEnd], list[np.ndarray]]):
        self.speakers, self.statics = speakers, functools.cache(read)
        self.by_speaker: dict[str, list[int]] = {}
        for i, speaker in enumerate(speakers):
            self.by_speaker.setdefault(speaker, []).append(i)

    def _visiting(self, by_speaker: dict[str, list[int]]) -> "Speech":
        part = copy.copy(self)
        part.by_speaker = by_speaker
        return part

    def of_speakers(self, names: Sequence[str]) -> "Speech":
        """The same utterances under the same numbers, but passes visit only these speakers."""
        return self._visiting({name: self.by_speaker[name] for name in names})

    def of_at_least(self, front: FrontEnd, frames: float) -> "Speech":
        """The same, but passes visit only the speakers who have so many frames."""
        sizes = {name: sum(len(self.statics(front)[i]) for i in own) for name, own in self.by_speaker.items()}
        return self.of_speakers([name for name, size in sizes.items() if size >= frames])

    def thinned(self, most: int) -> "Speech":
        """The same, but passes visit at most so many utterances of each speaker."""
        return self._visiting({name: own[:: -(-len(own) // most)] for name, own in self.by_speaker.items()})

    def sampled(self, front: FrontEnd, most_frames: int) -> "Speech":
        """The same, but passes visit about so many frames of each speaker, evenly spread."""
        statics = self.statics(front)

        def sample(own: list[int]) -> list[int]:
            total, spoken = sum(len(statics[i]) for i in own), [i for i in own if len(statics[i])]
            if total <= most_frames:
                return own
            count = math.ceil(len(spoken) * most_frames / total)
            return [spoken[k * len(spoken) // count] for k in range(count)]

        return self._visiting({name: sample(own) for name, own in self.by_speaker.items()})


def rows_of(system: System, statics: np.ndarray, speaker: Speaker) -> np.ndarray:
    return system.rows(statics, None, [speaker])


def _with_subspace(lattice: Lattice | None, system: System, rows: np.ndarray) -> Lattice | None:
    subspace = system.part(Subspace)
    if lattice is None or subspace is None or len(lattice.source) < len(lattice.times):  # It has one path.
        return lattice
    score = functools.partial(subspace.scores, rows[:, : system.dimension])
    second, weight = rescored_by(lattice, system, score).acoustic, np.float32(subspace.weight)
    return lattice._replace(acoustic=weight * second + (1 - weight) * lattice.acoustic)


def _search(system: System, speech: Speech, speakers: Speakers, find: Find) -> dict[int, Hypothesis]:
    statics = speech.statics(system.front)
    shared = functools.cache(lambda gender: system.scoring(Speaker(gender=gender)))

    def tasks() -> Iterator[tuple[int, Speaker, Callable[[np.ndarray], Scorer]]]:
        for name, speaker in speakers.items():
            scoring = shared(speaker.gender) if speaker.adaptation is None else system.scoring(speaker)
            yield from ((i, speaker, scoring) for i in speech.by_speaker[name] if len(statics[i]))

    def one(task: tuple[int, Speaker, Callable[[np.ndarray], Scorer]]) -> tuple[int, Hypothesis]:
        i, speaker, scoring = task
        rows = rows_of(system, statics[i], speaker)
        return i, Hypothesis(_with_subspace(find(i, scoring(rows)), system, rows), system)

    total = sum(len(speech.by_speaker[name]) for name in speakers)
    return dict(progress.bar(threads.imap(one, tasks()), "search", total))


def run(
    system: System, speech: Speech, speakers: Speakers, finder: Finder, options: SearchOptions, fall_back: bool = True
) -> list[Hypothesis]:
    """One pass. With `fall_back`, a speaker who lacks a SAT transform goes to the first-pass system."""
    ready = {
        name: speakers[name]
        for name in speech.by_speaker
        if not system.adaptive or speakers[name].transform is not None
    }
    found = _search(system, speech, ready, finder(system, options)) if ready else {}
    if system.adaptive and fall_back and len(ready) < len(speech.by_speaker):
        first = system.adaptive.unadapted.replace(language=system.search.language)
        others = {name: Speaker() for name in speech.by_speaker if name not in ready}
        found |= _search(first, speech, others, finder(first, first.search.options))
    return [found.get(i, Hypothesis(None, system)) for i in range(len(speech.speakers))]


def _occupancies(hypothesis: Hypothesis, system: System, options: PassOptions) -> Pairs:
    """What a hypothesis says of the states of `system`, which may have another tree."""
    lattice, source = hypothesis
    if lattice is None:
        return _NO_PAIRS
    if options.supervision == "lattice" and source.tree.equals(system.tree):
        index = lattice_pairs(lattice, system.tree.labels)
        posteriors, _ = paths.arc_posteriors(lattice, source.search.scales.of(lattice))
        unused = np.zeros(len(index.pairs.frames), np.float32)
        weights = rescore.pair_weights(lattice, system.tree.labels, index, posteriors, unused, system.loops)
        pairs = index.pairs._replace(weights=weights).where(weights > 0.02)
    else:
        path = paths.path_lattice(lattice, paths.best_path(lattice, source.search.scales))
        alignment = Alignment.whole_phones(path.labels, path.durations, source.tree)
        pairs = Pairs.aligned(alignment.converted(source.tree, system.tree).states())
    return pairs.weighted(np.where(system.tree.silence, options.silence_weight, 1))


def _supervised(
    system: System,
    speech: Speech,
    name: str,
    hypotheses: Sequence[Hypothesis],
    options: PassOptions,
    speaker: Speaker,
    whole: bool = False,
) -> tuple[np.ndarray, Pairs]:
    """A speaker's frames, shifted if the system has fMPE, or else their `whole` rows; and their occupancies."""
    statics, end = speech.statics(system.front), None if whole else system.dimension
    members = [i for i in speech.by_speaker[name] if len(statics[i])]

    def one(i: int) -> tuple[np.ndarray, Pairs]:
        return rows_of(system, statics[i], speaker)[:, :end], _occupancies(hypotheses[i], system, options)

    if not members:
        return np.zeros((0, system.dimension), np.float32), _NO_PAIRS
    frames, pairs = zip(*threads.imap(one, members))
    return np.concatenate(frames), Pairs.joined(pairs, ragged.offsets_of([len(x) for x in frames]))


def _quick(system: System, options: PassOptions) -> SearchOptions:
    lattice_beam = min(4.0, system.search.options.lattice_beam) if options.supervision == "lattice" else 0.0
    return dataclasses.replace(
        system.search.options, beam=options.beam, max_active=options.max_active, lattice_beam=lattice_beam
    )


def _transform(adaptive: Adaptive, frames: np.ndarray, pairs: Pairs, current: np.ndarray | None) -> np.ndarray:
    mixtures, form, tau = adaptive.mixtures, adaptive.transform, adaptive.passes.clip_tau
    if pairs.weights.sum() < 5 * tau:
        form = dataclasses.replace(form, tau=tau)
        current = basis.estimate(mixtures, frames, pairs, adaptive.basis, form, current, adaptive.approximate)
    else:
        for _ in range(2):  # The components' posteriors improve with the transform.
            stats = cmllr.gather_cmllr(mixtures, frames, pairs, current, adaptive.approximate)
            current = cmllr.estimate_cmllr(mixtures, [stats], form, None if current is None else current[None])[0][0]
    return np.asarray(current, np.float32)


def estimate_transforms(
    system: System, speech: Speech, finder: Finder, supervision: Sequence[Hypothesis] | None = None
) -> dict[str, Speaker]:
    """The SAT transform of each speaker, from the given hypotheses or else from passes of its own."""
    speakers = dict.fromkeys(speech.by_speaker, Speaker())
    if system.adaptive is None:
        return speakers
    first, options = system.adaptive.first, system.adaptive.passes
    canonical = system.canonical().replace(options=first.search.options)
    speech, adaptive = speech.of_at_least(system.front, options.min_frames), system.adaptive
    # The threads take a speaker each, unless there are too few: then they share one.
    each = threads.imap if len(speech.by_speaker) >= threads.count() else map

    def estimate(heard: Speech, hypotheses: Sequence[Hypothesis], name: str) -> tuple[str, Speaker]:
        frames, pairs = _supervised(canonical, heard, name, hypotheses, options, Speaker())
        if pairs.weights.sum() < options.min_frames:
            return name, speakers[name]
        return name, Speaker(_transform(adaptive, frames, pairs, speakers[name].transform))

    for done in range(1 if supervision else options.passes):
        last = supervision or done == options.passes - 1
        heard = speech.sampled(system.front, options.most_frames if last else -(-options.most_frames // 3))
        decoder = canonical if done else first
        hypotheses = supervision or run(decoder, heard, speakers, finder, _quick(decoder, options), fall_back=False)
        speakers |= dict(each(functools.partial(estimate, heard, hypotheses), speech.by_speaker))
    if few := [name for name, speaker in speakers.items() if speaker.transform is None]:
        logging.info(
            "too little speech to adapt to %d speaker(s), such as %s: using the unadapted system", len(few), few[0]
        )
    return speakers


def labelled(system: System, speech: Speech, finder: Finder, options: PassOptions) -> list[tuple[np.ndarray, Pairs]]:
    """The rows of each speaker who says enough for any SAT transform, and the occupancies that a pass finds."""
    speakers = estimate_transforms(system, speech, finder)
    found = run(system, speech, speakers, finder, _quick(system, options), fall_back=False)
    ready = {name: own for name, own in speakers.items() if not system.adaptive or own.transform is not None}
    return [_supervised(system, speech, name, found, options, own, whole=True) for name, own in ready.items()]


def _with_cascades(
    system: System, speech: Speech, speakers: Speakers, hypotheses: Sequence[Hypothesis]
) -> dict[str, Speaker]:
    """Those who have said enough for transforms over the tree, each with a cascade trained on their hypotheses."""
    scorer, adaptation = system.part(CascadeScorer), system.part(Adaptation)
    if not scorer or not adaptation or not (options := adaptation.cascade):
        return {}

    def one(name: str) -> tuple[str, Speaker]:
        frames, pairs = _supervised(
            system, speech, name, hypotheses, PassOptions(silence_weight=1.0), speakers[name], whole=True
        )
        return name, speakers[name]._replace(cascade=cascade_ascent.adapted(scorer, frames, pairs, options))

    return dict(threads.imap(one, (name for name in speech.by_speaker if speakers[name].adaptation is not None)))


def refine(
    system: System, speech: Speech, speakers: Speakers, finder: Finder, supervision: Sequence[Hypothesis] | None = None
) -> dict[str, Speaker]:
    """Chooses each speaker's gender, and estimates their transforms over the tree and their cascade, if any."""
    speakers, genders, adaptation = dict(speakers), system.part(Genders), system.part(Adaptation)
    if not genders and not adaptation:
        return speakers
    if adaptation and adaptation.search:
        system = system.replace(options=adaptation.search)
    options = adaptation.passes if adaptation else PassOptions(passes=1, min_frames=1)
    speech = speech.of_at_least(system.front, options.min_frames).sampled(system.front, options.most_frames)
    for _ in range(1 if supervision else options.passes):
        hypotheses = supervision or run(system, speech, speakers, finder, _quick(system, options), fall_back=False)
        for name in speech.by_speaker:
            speaker = speakers[name]
            if system.adaptive and speaker.transform is None:
                continue
            frames, pairs = _supervised(system, speech, name, hypotheses, options, speaker)
            if pairs.weights.sum() < options.min_frames:
                continue
            mixtures = system.mixtures
            if genders:
                fits = {
                    gender: kernels.pair_scoring(linearise(own.selector))(frames, pairs) @ pairs.weights
                    for gender, own in genders.models.items()
                }
                gender = max(fits, key=fits.__getitem__)
                speaker, mixtures = speaker._replace(gender=gender), genders.models[gender].mixtures
            if adaptation:
                (transforms,) = stack.adapt(mixtures, adaptation.tree, [(frames, pairs)], adaptation.options)
                speaker = speaker._replace(adaptation=transforms)
            speakers[name] = speaker
        speakers |= _with_cascades(system, speech, speakers, hypotheses)
    return speakers


def adapt(
    system: System, speech: Speech, finder: Finder, supervision: Sequence[Hypothesis] | None = None
) -> dict[str, Speaker]:
    """Everything that the system can learn of each speaker."""
    return refine(system, speech, estimate_transforms(system, speech, finder, supervision), finder, supervision)
