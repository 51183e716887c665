"""What decoding and alignment give for one utterance: words and phones with their times."""

import bisect
import dataclasses
from collections.abc import Sequence

from jaxpmm._src.records.types import Utterance


@dataclasses.dataclass(frozen=True)
class Span:
    """A word or a phone. Times are seconds from the start of the recording, not of the utterance.

    In an alignment, `start_confidence` and `end_confidence` are the chances that each boundary is within 20 ms,
    and `confidence` is their mean. A phone's `word` is that word's place in its transcript's `words`, from 0.
    """

    text: str
    start: float
    end: float
    confidence: float | None = None
    start_confidence: float | None = None
    end_confidence: float | None = None
    word: int | None = None


@dataclasses.dataclass(frozen=True)
class Mismatch:
    """Where a transcript and its audio differ.

    Its `kind` is "untranscribed" speech; "unsaid" words, in `text`; or "doubtful" ones, which fit their sound badly.
    """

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
      fit: How far an alignment can be trusted, from 0 to 1.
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


def linked(words: Sequence[Span], phones: Sequence[Span]) -> tuple[Span, ...]:
    """The phones, each with the word in which its middle lies, if one."""
    ends = [word.end for word in words]

    def owner(middle: float) -> int | None:
        place = bisect.bisect_left(ends, middle)
        return place if place < len(words) and words[place].start <= middle else None

    return tuple(dataclasses.replace(phone, word=owner((phone.start + phone.end) / 2)) for phone in phones)


Aligned = Sequence[tuple[Utterance, Transcript]]
