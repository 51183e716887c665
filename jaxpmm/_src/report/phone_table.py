"""A table to measure from, with a row for each phone."""

from collections.abc import Iterator

from jaxpmm._src.records.timed import Aligned, Span, Transcript
from jaxpmm._src.report import tables

_PAUSE = "sil"
_TOUCHING = 0.002  # Seconds
_COLUMNS = (
    *("file", "speaker", "utterance", "word_number", "word", "word_start", "word_end", "phone_number", "phone"),
    *("previous", "next", "start", "end", "duration", "confidence", "start_confidence", "end_confidence"),
)


def _rows(file: str, transcript: Transcript) -> Iterator[tuple[object, ...]]:
    phones: list[Span | None] = [None, *transcript.phones, None]
    number = 0
    for before, phone, after in zip(phones, transcript.phones, phones[2:]):
        number = number + 1 if before and before.word == phone.word else 1
        word: tuple[object, ...] = (None,) * 5
        if phone.word is not None:
            own = transcript.words[phone.word]
            word = phone.word + 1, own.text, own.start, own.end, number
        previous = before.text if before and phone.start - before.end < _TOUCHING else _PAUSE
        following = after.text if after and after.start - phone.end < _TOUCHING else _PAUSE
        times = phone.start, phone.end, round(phone.end - phone.start, 6)
        sure = phone.confidence, phone.start_confidence, phone.end_confidence
        yield file, transcript.speaker, transcript.id, *word, phone.text, previous, following, *times, *sure


def phone_table(aligned: Aligned) -> str:
    """As CSV. It starts with the mark without which Excel would not read it as UTF-8."""
    files = [(utterance.name or utterance.recording or utterance.id, own) for utterance, own in aligned]
    files.sort(key=lambda pair: (pair[0], pair[1].start))
    rows = [dict(zip(_COLUMNS, row)) for file, own in files for row in _rows(file, own)]
    return "\ufeff" + tables.csv_table(rows)
