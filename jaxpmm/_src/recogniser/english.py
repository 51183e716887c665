"""The English model that ships with the package, as the start of an aligner for any phones."""

from collections.abc import Iterable

import numpy as np

from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.hmm.tree import Tree
from jaxpmm._src.language import phonetics
from jaxpmm._src.recogniser import files
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.records.types import Lexicon

_LENDERS, _TEMPERATURE, _LEAST_SHARE, _MOST_COMPONENTS = 3, 0.25, 0.02, 24


def _shares(phones: tuple[str, ...]) -> np.ndarray:
    """What each step of each phone takes from that step of each English one, [2 + P, PLACES, 2 + E].

    Silence and garbage come first. A phone whose name tells nothing starts as garbage.
    """
    apart = phonetics.distances(phones)
    known = np.isfinite(nearest := apart.min(-1, keepdims=True))
    shares = np.exp((np.where(known, nearest, 0) - apart) / _TEMPERATURE)
    shares *= (shares > _LEAST_SHARE) & (np.argsort(np.argsort(apart, kind="stable")) < _LENDERS)
    shares = np.concatenate([np.zeros_like(nearest), ~known, shares], -1)
    shares = np.concatenate([np.eye(2, shares.shape[-1])[:, None].repeat(phonetics.PLACES, 1), shares])
    return shares / shares.sum(-1, keepdims=True)


def seeded(lexicon: Lexicon, more_phones: Iterable[str] = ()) -> System:
    """A system for a lexicon. Each state is a mixture of copies of the English states that are most like it."""
    english: System = FORMAT.load(files.ENGLISH / files.MODEL_FILE)["model"]
    dictionary, mixtures = Dictionary.of(lexicon, more_phones=more_phones), english.mixtures
    steps = np.eye(phonetics.PLACES)
    shares = np.einsum("pke,kl->pkel", _shares(dictionary.phones[2:]), steps).reshape(-1, mixtures.num_states)
    weights = shares[:, mixtures.states] * np.exp(mixtures.log_weights)
    weights *= weights >= np.sort(weights)[:, -_MOST_COMPONENTS, None]
    states, lent = np.nonzero(weights)
    log_weights = np.log(weights[states, lent] / weights.sum(1)[states], dtype=np.float32)
    tree = Tree.monophones(np.full(len(dictionary.phones), phonetics.PLACES))
    return english.replace(dictionary=dictionary, tree=tree, loops=shares @ english.loops).with_mixtures(
        gaussians=mixtures.gaussians.take(lent),
        log_weights=log_weights,
        states=states.astype(np.int32),
        num_states=tree.num_states,
    )
