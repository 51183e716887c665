"""Monophones, or whole-word models, from transcripts alone."""

import dataclasses

import numpy as np
import scipy

from jaxpmm._src.errors import require_positive
from jaxpmm._src.features.context import delta_matrix
from jaxpmm._src.graphs.dictionary import Dictionary
from jaxpmm._src.hmm.tree import KINDS, SILENCE_UNIT, Tree
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.recogniser.system import Acoustics, Search, System
from jaxpmm._src.steps import growth
from jaxpmm._src.steps.report import Report
from jaxpmm._src.training import alignment, discriminant
from jaxpmm._src.training.chunks import Chunk, Item
from jaxpmm._src.training.data import Data


@dataclasses.dataclass(frozen=True)
class FlatStartOptions(growth.GrowthOptions):
    """Monophones or whole-word models, from transcripts alone.

    Attributes:
      steps: The length of each phone's model. With a lexicon of whole words, make it about 16.
      silence_steps: The length of the silence and garbage models.
      short_pause: Whether the one-state `sp` may stand between words.
      deltas: The highest order of deltas.
      max_frames: Only the shortest utterances, up to this many frames, are used until the last alignment.
      homophone_count: If positive, a word said this often that sounds like a commoner one gets its own
        copies of its phones. It is for a language model too flat to tell them apart.
    """

    iterations: int = 20
    realign_every: int = 1
    steps: int = 3
    silence_steps: int = 3
    short_pause: bool = False
    deltas: int = 2
    max_frames: int = 250_000
    homophone_count: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "steps", "silence_steps", "max_frames")


def delta_projection(data: Data, front: FrontEnd, order: int) -> Projection:
    """Statics and deltas, centred and scaled: squares in float32 cancel badly far from zero."""
    plain = discriminant.linear(2 * order, delta_matrix(front.dimension, order))

    def moments(chunk: Chunk) -> tuple[int, np.ndarray, np.ndarray]:
        frames = chunk.by_piece(lambda own: plain.apply(own.statics(), own.lengths))
        return len(frames), frames.sum(0, float), np.square(frames).sum(0, float)

    count, first, second = data.sum(moments)
    deviation = np.sqrt(np.maximum(second / count - (first / count) ** 2, 0))
    scale = 1 / np.where(deviation > 1e-3, deviation, 1)
    return dataclasses.replace(plain, bias=-first / count).then(np.diag(scale))


def _first_guess(system: System, item: Item) -> np.ndarray:
    """The state of each frame: quiet stretches are silence, and the rest is divided evenly among the steps."""
    dictionary = system.dictionary
    units = [unit for word in dictionary.encode(item.words) for unit in dictionary.spelling(dictionary.first[word])]
    silence, speech = (system.tree.expand(np.array(x, int).reshape(-1, 1)) // KINDS for x in ([SILENCE_UNIT], units))
    if len(speech) > item.length:
        return np.full(item.length, -1)
    level = scipy.ndimage.uniform_filter1d(item.statics()[:, 0], 11)
    low, high = np.quantile(level, [0.03, 0.97])
    loud = (level >= low + 0.3 * (high - low)) & (len(speech) > 0)
    states = silence[np.arange(item.length) // 3 % len(silence)]
    states[loud] = speech[np.arange(loud.sum()) * len(speech) // max(loud.sum(), 1)]
    return states


def flat_start(_: System, data: Data, options: FlatStartOptions) -> tuple[System, Report]:
    corpus, front = data.corpus, data.features.front_end()
    dictionary = Dictionary.of(corpus.lexicon, options.short_pause)
    if options.homophone_count > 0:
        counts = dictionary.count(utterance.words or () for utterance in corpus.sets["train"])
        dictionary = dictionary.with_homophones_apart(counts, options.homophone_count)
    tree = Tree.monophones(np.array([options.silence_steps] * 2 + [options.steps] * (len(dictionary.phones) - 2)))
    data = data.under(front)
    lengths = np.sort([item.length for item in data.items])
    longest = lengths[max(int(np.searchsorted(lengths.cumsum(), options.max_frames)) - 1, min(1, len(lengths) - 1))]
    short = data.of([item for item in data.items if item.length <= longest])
    projection = delta_projection(short, front, options.deltas)
    empty = System(front, (projection,), Acoustics(tree, np.full(tree.num_states, 0.7), None), Search(dictionary))  # type: ignore[arg-type]
    system = growth.start_single(
        empty, short, options.floor, lambda chunk: np.concatenate([_first_guess(empty, item) for item in chunk.items])
    )
    total = options.gaussians or min(round(8 * options.size * tree.num_states), short.num_frames // 100)
    system, _data, report = growth.grow(system, alignment.realigned(system, short), Report(), options, total)
    return system, report.leaving(alignment.realigned(system, data))
