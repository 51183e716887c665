"""One recording's transcript, as people keep it: plain text with speakers' labels and time stamps, or subtitles."""

import html
import os
import re
from collections.abc import Sequence

from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import PathLike
from jaxpmm._src.texts import text, transcripts

SUBTITLES = (".srt", ".vtt", ".ass", ".ssa")

_CLOCK = r"\d{1,3}(?::\d\d){1,2}(?:[.,-]\d{1,3})?"
_SPAN = rf"{_CLOCK}(?:\s*(?:-->|[-–,])\s*{_CLOCK})?"
_MARKED_STAMP = re.compile(rf"[\[(<#]\s*{_SPAN}\s*[\])>#]")
_STAMP = re.compile(rf"{_SPAN}(?:\s*[-–:|])?(?:\s+|$)")
_HOUR_OF_DAY = re.compile(r"(?:0?[1-9]|1\d|2[0-4]):[0-5]\d\W*\s\S")  # With words after it, it may be said.
_LABEL = re.compile(r"(?:[-–*]|>>)?\s*(?P<name>[^\W\d_][\w.'’-]{0,24}(?: [\w.'’-]{1,24}){0,2})\s?(?::(?:\s+|$)|：)")
_CODE = re.compile(r"[^\W\d_]|[^\W\d_]+[ _]?\d+")  # Such as A, SP1 or Speaker 2
_HEADING = re.compile(rf"([^\W\d_][\w.'’-]*(?: [\w.'’-]+){{0,2}})\s+{_CLOCK}")  # A name and a time, above the words


def _without_stamps(lines: list[str]) -> list[str]:
    """One line that opens with an hour of the day may be speech, but several are a clock."""
    stamped = [line for line in lines if _STAMP.match(line)]
    if len(stamped) == 1 and _HOUR_OF_DAY.match(stamped[0]):
        return lines
    return [line[stamp.end() :] if (stamp := _STAMP.match(line)) else line for line in lines]


def _is_name(name: str) -> bool:
    return not any(word[0].islower() for word in name.split())


def _without_labels(lines: list[str]) -> list[str]:
    """Labels are told from words before a colon by their number, or by their form."""
    labels = [_LABEL.match(line) for line in lines]
    names = [label["name"] for label in labels if label]
    labels = [
        x if x and (_is_name(x["name"]) or names.count(x["name"]) > 1 or _CODE.fullmatch(x["name"])) else None
        for x in labels
    ]
    count = sum(map(bool, labels))
    labelled = count > 1 and (any(labels[:2]) or 2 * count >= len(lines))
    return [
        line[x.end() :] if x and (labelled or _CODE.fullmatch(x["name"])) else line for line, x in zip(lines, labels)
    ]


def spoken_words(lines: Sequence[str]) -> tuple[str, ...]:
    """The words of some lines, without the time stamps and the speakers' labels."""
    lines = [own for line in lines if (own := _MARKED_STAMP.sub(" ", line).strip())]
    if lines and (first := _HEADING.fullmatch(lines[0])) and _is_name(first[1]) and len(lines) > 1:
        lines = [line for line in lines if not ((heading := _HEADING.fullmatch(line)) and _is_name(heading[1]))]
    lines = _without_stamps(_without_labels(list(filter(None, _without_stamps(lines)))))
    return tuple(word for line in lines for word in line.split())


def read_sentence(path: PathLike, problems: Problems) -> tuple[str, ...]:
    """Reads plain text, subtitles, or HTK's `start end label` lines."""
    if os.path.isfile(path) and os.path.getsize(path) > limits.TRANSCRIPT_BYTES:
        raise InputError(f"is over the limit of {limits.TRANSCRIPT_BYTES:,} bytes for one recording's transcript", path)
    lines = text.read_lines(path, problems)
    if os.fspath(path).lower().endswith(SUBTITLES):
        import pysubs2  # Few runs need it.

        try:
            cues = sorted(pysubs2.SSAFile.from_string("\n".join(lines) + "\n"))
        except (pysubs2.Pysubs2Error, ValueError, LookupError) as error:
            raise InputError(f"cannot be read as subtitles: {error}", path) from None
        # After a blank line come WebVTT's notes and the next cue's name, which pysubs2 leaves in the text.
        texts = (html.unescape(cue.plaintext.partition("\n\n")[0]) for cue in cues if not cue.is_comment)
        lines = [line.lstrip("-–> ") for own in texts for line in own.splitlines()]
    labels = transcripts.timed_labels(lines)
    return spoken_words(lines) if labels is None else labels
