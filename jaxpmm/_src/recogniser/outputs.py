"""From speech to words, through all the passes of a system or of a combination."""

from collections.abc import Sequence

from jaxpmm._src.lattices import combination, confusion, paths
from jaxpmm._src.lattices.confusion import Word
from jaxpmm._src.recogniser import passes
from jaxpmm._src.recogniser.combination import Combination, Model, branches_of
from jaxpmm._src.recogniser.finders import Finder, Hypothesis, rescoring
from jaxpmm._src.recogniser.passes import Speakers, Speech


def search(model: Model, speech: Speech, finder: Finder, speakers: Speakers) -> list[tuple[Hypothesis, ...]]:
    """Each utterance's hypothesis from every branch. `speakers` are adapted to the first branch."""
    first = branches_of(model)[0]
    return later_passes(model, speech, finder, [passes.run(first, speech, speakers, finder, first.search.options)])


def later_passes(
    model: Model, speech: Speech, finder: Finder, heard: Sequence[Sequence[Hypothesis]]
) -> list[tuple[Hypothesis, ...]]:
    """`search`, given what one or more of the first branches have `heard` by themselves."""
    first, found = branches_of(model)[0], list(heard)
    if isinstance(model, Combination):
        later = rescoring(found[0], finder) if model.rescore else finder
        for branch in model.branches[len(heard) :]:
            speakers = passes.adapt(branch, speech, finder, found[0] if model.supervise else None)
            found.append(passes.run(branch, speech, speakers, later, branch.search.options))
        if model.cross_adapt:
            # A system adapted to its own errors learns them. Another's errors are different ones.
            found[0] = passes.run(
                first, speech, passes.adapt(first, speech, finder, found[1]), later, first.search.options
            )
    return list(zip(*found))


def best_words(hypothesis: Hypothesis, posteriors: bool) -> list[Word]:
    """The words of the best path, with their posteriors if asked, and otherwise with 1."""
    lattice, system = hypothesis
    if lattice is None:
        return []
    arcs = paths.best_path(lattice, system.search.scales)
    said = arcs[lattice.word[arcs] > 0]
    chances = confusion.word_confidences(lattice, system.search.scales, arcs) if posteriors else [1.0] * len(said)
    columns = lattice.word[said], lattice.times[lattice.source[said]], lattice.times[lattice.target[said]]
    return [Word(int(word), int(start), int(end), float(chance)) for word, start, end, chance in zip(*columns, chances)]


def words(model: Model, hypotheses: Sequence[Hypothesis], posteriors: bool = True) -> list[Word]:
    """One utterance's output."""
    if isinstance(model, Combination) and model.method == "rover":
        return combination.rover([best_words(hypothesis, True) for hypothesis in hypotheses])
    if not isinstance(model, Combination) and not model.search.consensus:
        return best_words(hypotheses[0], posteriors)
    networks = [
        confusion.confusion_network(lattice, system.search.scales) if lattice else [] for lattice, system in hypotheses
    ]
    return confusion.consensus(
        combination.combine_networks(networks, model.weights) if isinstance(model, Combination) else networks[0]
    )
