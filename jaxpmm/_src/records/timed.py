"""What decoding and alignment give for one utterance: words and phones with their times."""

import dataclasses
from collections.abc import Sequence

from jaxpmm._src.records.types import Utterance


@dataclasses.dataclass(frozen=True)
class Span:
    """A word or a phone. Times are seconds from the start of the recording, not of the utterance.

    In an alignment, `start_confidence` and `end_confidence` are the chances that each boundary is within 20 ms.
    """

    text: str
    start: float
    end: float
    confidence: float | None = None
    start_confidence: float | None = None
    end_confidence: float | None = None


@dataclasses.dataclass(frozen=True)
class Mismatch:
    """Where a transcript and its audio differ: its `kind` is "untranscribed" speech, or "unsaid" words, in `text`."""

    kind: str
    start: float
    end: float
    text: str


@dataclasses.dataclass(frozen=True)
class Transcript:
    """One decoded or aligned utterance.

    Attributes:
      id: The utterance's id.
      speaker: The speaker's id.
      words: The words, in order of time.
      phones: The phones, in order of time; empty if they were not traced.
      start: Where the utterance starts in its recording, in seconds.
      end: Where it ends.
      recording: The id of the recording, if the utterance is a segment of one.
      fit: How well the words fit the audio; higher is better.
      problem: Why the utterance could not be decoded or aligned, if so.
      mismatches: Where an aligned transcript and its audio differ.
      side: The file and the channel that a Kaldi data directory gives its recording, for a CTM.
    """

    id: str
    speaker: str
    words: tuple[Span, ...]
    phones: tuple[Span, ...]
    start: float
    end: float
    recording: str | None = None
    fit: float | None = None
    problem: str | None = None
    mismatches: tuple[Mismatch, ...] = ()
    side: tuple[str, str] | None = None

    @property
    def text(self) -> str:
        return " ".join(word.text for word in self.words)


Aligned = Sequence[tuple[Utterance, Transcript]]
