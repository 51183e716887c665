"""Monophones, or whole-word models, from transcripts alone."""

import dataclasses

import numpy as np
import scipy.ndimage

from jaxpmm._src.errors import require_positive
from jaxpmm._src.features.context import delta_matrix
from jaxpmm._src.hmm.tree import KINDS, SILENCE_UNIT, Tree
from jaxpmm._src.recipes import cluster, growth
from jaxpmm._src.recipes.dataset import Chunk, Item
from jaxpmm._src.recipes.trainer import Trainer
from jaxpmm._src.recogniser.front import FrontEnd
from jaxpmm._src.recogniser.projection import Projection
from jaxpmm._src.recogniser.system import System
from jaxpmm._src.search.dictionary import Dictionary


@dataclasses.dataclass(frozen=True)
class FlatStartOptions(growth.GrowthOptions):
    """Also:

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


def delta_projection(chunks: list[Chunk], front: FrontEnd, order: int) -> Projection:
    """Statics and deltas, centred and scaled: squares in float32 cancel badly far from zero."""
    matrix = delta_matrix(front.dimension, order)
    plain = Projection(2 * order, matrix, np.zeros(len(matrix), np.float32), len(matrix))
    sums = np.zeros((3, len(matrix)))
    for chunk in chunks:
        frames = plain(chunk.statics()[:, : front.dimension], chunk.lengths)
        sums += np.full(len(matrix), len(frames)), frames.sum(0, float), np.square(frames).sum(0, float)
    count, first, second = cluster.total(sums)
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


def flat_start(trainer: Trainer, options: FlatStartOptions) -> None:
    context = trainer.context
    front = context.front_end(context.features, context.front)
    dictionary = Dictionary.of(context.corpus.lexicon, options.short_pause)
    if options.homophone_count > 0:
        counts = dictionary.count(utterance.words or () for utterance in context.corpus.sets["train"])
        dictionary = dictionary.with_homophones_apart(counts, options.homophone_count)
    tree = Tree.monophones(np.array([options.silence_steps] * 2 + [options.steps] * (len(dictionary.phones) - 2)))
    # The projection and the mixtures come from the data, which the trainer reads through this system.
    trainer.system = System(front, None, dictionary, tree, np.full(tree.num_states, 0.7), None)  # type: ignore[arg-type]
    items = trainer.items()
    lengths = np.sort([item.length for item in items])
    longest = lengths[max(int(np.searchsorted(lengths.cumsum(), options.max_frames)) - 1, min(1, len(lengths) - 1))]
    trainer.use([item for item in items if item.length <= longest])
    trainer.change(projection=delta_projection(trainer.chunks, front, options.deltas))

    def guess(chunk: Chunk) -> np.ndarray:
        return np.concatenate([_first_guess(trainer.system, item) for item in chunk.items])

    trainer.change(mixtures=growth.start_single(trainer, tree.num_states, options.floor, guess))
    trainer.realign()
    growth.grow(trainer, options, options.gaussians or min(8 * tree.num_states, trainer.num_frames // 100))
    trainer.use(items)
    trainer.realign()
