"""The steps that change how words are chosen, and leave the acoustic model alone."""

import dataclasses

from jaxpmm._src.errors import InputError
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training.data import Data


@dataclasses.dataclass(frozen=True)
class ConsensusOptions:
    """Outputs the consensus of each lattice's confusion network, in place of its best path."""


@dataclasses.dataclass(frozen=True)
class HomophoneOptions:
    """Where the language model cannot choose between homophones, takes the commoner in the training transcripts."""


@dataclasses.dataclass(frozen=True)
class LanguageOptions:
    """A further language model, which may be far too large for a graph, rescores the lattices of the last pass.

    Attributes:
      path: Its ARPA file. The system keeps the n-grams of its own words.
    """

    path: str = ""


def language(system: System, data: Data, options: LanguageOptions) -> tuple[System, Report]:
    if not options.path:
        raise InputError('a step of kind "language" needs the `path` of an ARPA file')
    return system.with_language(options.path), Report()


def consensus(system: System, data: Data, _: ConsensusOptions) -> tuple[System, Report]:
    return system.replace(consensus=True), Report()


def rank_homophones(system: System, data: Data, _: HomophoneOptions) -> tuple[System, Report]:
    counts = system.dictionary.count(utterance.words or () for utterance in data.corpus.sets["train"])
    return system.replace(dictionary=system.dictionary.with_homophones_ranked(counts)), Report()
