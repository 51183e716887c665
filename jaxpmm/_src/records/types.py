"""What the readers return."""

import dataclasses
import os
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

UNTRANSCRIBED = "untranscribed"  # A corpus's folder and set of speech that has no transcripts.

PathLike = str | os.PathLike[str]


@dataclasses.dataclass(frozen=True)
class Utterance:
    """A stretch of speech.

    Attributes:
      id: Unique in its set, and free of white space.
      speaker: The unit of normalisation and adaptation.
      source: An audio file; a shell command if `kind` is "pipe"; a feature matrix, as a Kaldi
        `scp` entry or an HTK file, if `kind` is "features".
      words: The transcript, in the lexicon's spelling where it has the word; None if unknown.
      start: Seconds into the recording.
      end: Seconds into the recording; None runs to its end.
      channel: The channel to read; None mixes them.
      kind: "audio", "pipe" or "features".
      recording: The id of the recording, where the utterance is a segment of one.
      raw_rate: The sample rate, if `source` is 16-bit audio with no header; otherwise 0.
      transcript: The text or the subtitles that the words came from, if they have a file to themselves.
      annotation: The TextGrid or ELAN file that they came from, if one.
      tier: The speaker's tier in it, where the utterance is one of that tier's intervals.
      rivals: While it is not known which tiers hold speech: this tier, its parents and its dependents.
      offset: The recording's time less the annotation's, in seconds.
      name: Where its own output goes within a folder, without a suffix, if it was found as a file.
      pooled: Whether nothing says who speaks, so that its `speaker` may be several people.
      side: The file and the channel by which a CTM knows it, if a Kaldi data directory gives them.
    """

    id: str
    speaker: str
    source: str
    words: tuple[str, ...] | None = None
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    kind: str = "audio"
    recording: str | None = None
    raw_rate: int = 0
    transcript: str | None = None
    annotation: str | None = None
    tier: str | None = None
    rivals: tuple[str, ...] = ()
    offset: float = 0.0
    name: str = ""
    pooled: bool = False
    side: tuple[str, str] | None = None


class Pronunciation(NamedTuple):
    phones: tuple[str, ...]
    probability: float = 1.0


Lexicon = dict[str, tuple[Pronunciation, ...]]
LexiconView = Mapping[str, tuple[Pronunciation, ...]]


class NGram(NamedTuple):
    """A back-off language model. Entry k of each list describes the n-grams of order k + 1.

    Attributes:
      words: The vocabulary. `words[0]` is "<s>" and `words[1]` is "</s>".
      grams: int32 [n, k + 1], indices into `words`, in lexicographic order. Every word has a
        unigram, and every n-gram's history is itself an n-gram.
      log_probabilities: float32 [n], natural logarithms; -inf for what cannot occur.
      backoffs: float32 [n], natural logarithms; 0 where the file gave none.
    """

    words: tuple[str, ...]
    grams: list[np.ndarray]
    log_probabilities: list[np.ndarray]
    backoffs: list[np.ndarray]


@dataclasses.dataclass(frozen=True)
class Corpus:
    """Everything that a run reads.

    Attributes:
      sets: "train", "dev" and the test sets, each sorted by speaker and then by id; and any UNTRANSCRIBED speech.
      lexicon: Without silence or garbage entries, which the trainer adds.
      lm: Restricted to the words of the lexicon.
      sample_rate: The rate at which to read the audio.
      genders: "f" or "m" for the speakers whose sex the corpus records.
      held_out: Whether "dev" was taken out of the corpus's own training set.
      synthetic: What is synthetic about the speech, or "" if nothing is.
      guessed: Those of the lexicon's entries that were guessed, for words of "train".
    """

    sets: dict[str, list[Utterance]]
    lexicon: Lexicon
    lm: NGram
    sample_rate: int
    genders: dict[str, str] = dataclasses.field(default_factory=dict)
    held_out: bool = False
    synthetic: str = ""
    guessed: Lexicon = dataclasses.field(default_factory=dict)

    @property
    def scored(self) -> tuple[str, ...]:
        """The sets that are not for training."""
        return tuple(name for name in self.sets if name not in ("train", UNTRANSCRIBED))
