"""The page on which a user checks an alignment: the doubtful stretches first, each to be seen and heard."""

import base64
import dataclasses
import heapq
import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import soundfile

from jaxpmm._src.errors import InputError
from jaxpmm._src.records.timed import Aligned, Transcript
from jaxpmm._src.records.types import Lexicon, Utterance
from jaxpmm._src.report.page import templates
from jaxpmm._src.sound import audio

_SHOWN, _CONTEXT_SECONDS, _LONGEST_SECONDS, _APART_SECONDS = 40, 0.6, 6.0, 2.0
_RATE, _WINDOW, _COLUMNS, _RANGE_DB = 16_000, 128, 600, 60


class _Doubt(NamedTuple):
    confidence: float  # A mismatch has a negative one: the longer, the lower.
    start: float
    end: float
    kind: str
    text: str


def _doubts(transcript: Transcript) -> Iterator[_Doubt]:
    for own in transcript.mismatches:
        size = 0.5 if own.kind == "doubtful" else 1 + own.end - own.start + len(own.text.split())
        yield _Doubt(-size, own.start, own.end, own.kind, own.text)
    for word in transcript.words:
        if word.confidence is not None and word.confidence < 1:  # A corrected word has 1.
            yield _Doubt(word.confidence, word.start, word.end, "word", word.text)


def _png(pixels: np.ndarray) -> bytes:
    def chunk(name: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))

    header, rows = struct.pack(">IIB4x", *pixels.shape[::-1], 8), np.pad(pixels, ((0, 0), (1, 0))).tobytes()
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


def _spectrogram(samples: np.ndarray) -> bytes:
    """Wide-band, up to 8 kHz, darker where there is more energy."""
    emphasised = np.pad(np.diff(samples, prepend=0), _WINDOW // 2)
    centres = ((np.arange(_COLUMNS) + 0.5) * len(samples) / _COLUMNS).astype(int)
    spectrum = np.fft.rfft(emphasised[centres[:, None] + np.arange(_WINDOW)] * np.hanning(_WINDOW), 2 * _WINDOW)
    level = 20 * np.log10(np.abs(spectrum.T[::-1]) + 1e-3)
    return _png((((level.max() - level) / _RANGE_DB).clip(0, 1) * 31).astype(np.uint8) * 8 + 7)


def _card(doubt: _Doubt, utterance: Utterance, transcript: Transcript) -> dict[str, Any]:
    start = max(transcript.start, doubt.start - _CONTEXT_SECONDS)
    end = max(min(transcript.end, doubt.end + _CONTEXT_SECONDS, start + _LONGEST_SECONDS), start + 0.01)
    media = {}
    try:
        if utterance.kind != "features":
            samples = audio.read_audio(dataclasses.replace(utterance, start=start, end=end), _RATE, quietly=True)
            soundfile.write(sound := io.BytesIO(), (samples / audio.FULL_SCALE).clip(-1, 1), _RATE, format="FLAC")
            media = {"image": _spectrogram(samples), "sound": sound.getvalue()}
    except InputError:
        pass  # The boundaries can still be shown.

    def placed(tier: str) -> list[tuple[float, float, Any]]:
        inside = [span for span in getattr(transcript, tier) if span.end > start and span.start < end]
        return [(*(100 * (np.clip([s.start, s.end], start, end) - start) / (end - start)).round(2), s) for s in inside]

    encoded = {name: base64.b64encode(data).decode() for name, data in media.items()}
    return {
        "doubt": doubt,
        "transcript": transcript,
        "start": start,
        "end": end,
        "words": placed("words"),
        "phones": placed("phones"),
        **encoded,
    }


def rank(transcript: Transcript) -> float:
    """The one order of doubt: those that failed, and then by their fit."""
    return -1.0 if transcript.fit is None else transcript.fit


def page(aligned: Aligned, guessed: Lexicon) -> str:
    """One page that needs no other file, no script and no network.

    The worst utterances each show their worst place. Further mismatches, or a long recording's other words, fill it up.
    """
    ranked = sorted(aligned, key=lambda pair: rank(pair[1]))
    chosen = []
    for place, (_, own) in enumerate(ranked[:_SHOWN]):
        shown: list[_Doubt] = []
        for doubt in heapq.nsmallest(5 * _SHOWN, _doubts(own)):
            if doubt.kind != "word" or not any(abs(doubt.start - x.start) < _APART_SECONDS for x in shown):
                chosen.append((bool(shown) and doubt.kind == "word", doubt.kind == "word", len(shown), place, doubt))
                shown.append(doubt)
    in_order = sorted((place, doubt) for *_, place, doubt in heapq.nsmallest(_SHOWN, chosen))
    cards = [_card(doubt, *ranked[place]) for place, doubt in in_order]
    transcripts = [transcript for _, transcript in ranked]
    return templates().get_template("review.html").render(cards=cards, transcripts=transcripts, guessed=guessed)
