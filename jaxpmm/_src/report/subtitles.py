"""Alignments as SubRip and WebVTT subtitles."""

import html
import re
from collections.abc import Iterable, Iterator

from jaxpmm._src.records.timed import Aligned, Span
from jaxpmm._src.texts import unspaced

_CUE_CHARACTERS, _CUE_SECONDS, _CUE_PAUSE = 84, 7.0, 1.0
_GAP = re.compile(rf"({unspaced.LETTER.pattern}[^\w\s]*) (?=[^\w\s]*{unspaced.LETTER.pattern})")
_MARKUP = re.compile(r"<|(?<=--)>|&(?=#?\w+;)|\{(?=\\)")  # All that a SubRip player may act on


def _cues(words: Iterable[Span]) -> Iterator[list[Span]]:
    """Breaks after a sentence, at a pause, and before a cue grows too long to read."""
    cue: list[Span] = []
    for word in words:
        full = sum(len(own.text) + 1 for own in cue) + len(word.text) > _CUE_CHARACTERS
        ended = cue and cue[-1].text.rstrip('"”’»)').endswith(tuple(".!?…。！？"))
        if cue and (full or ended or word.start - cue[-1].end > _CUE_PAUSE or word.end - cue[0].start > _CUE_SECONDS):
            yield cue
            cue = []
        cue.append(word)
    yield from [cue] if cue else ()


def subtitles(aligned: Aligned, form: str) -> str:
    """One recording's, as "srt" or "vtt". Where it has several speakers, each cue names its own."""

    def clock(seconds: float) -> str:
        whole, thousandths = divmod(round(1000 * seconds), 1000)
        point = "." if form == "vtt" else ","
        return f"{whole // 3600:02d}:{whole // 60 % 60:02d}:{whole % 60:02d}{point}{thousandths:03d}"

    several, blocks = len({utterance.tier for utterance, _ in aligned}) > 1, ["WEBVTT\n"] * (form == "vtt")
    cues = [(cue, " ".join((u.tier or "").split())) for u, t in aligned for cue in _cues(t.words)]
    for number, (cue, speaker) in enumerate(sorted(cues, key=lambda pair: pair[0][0].start), 1):
        text = _GAP.sub(r"\1", " ".join(word.text for word in cue))
        if form == "vtt":
            text = f"<v {html.escape(speaker, False)}>" * several + html.escape(text, False)
        else:
            text = _MARKUP.sub(
                lambda mark: html.escape(mark[0]).replace("{", "&#123;"), f"{speaker}: " * several + text
            )
        blocks.append(f"{number}\n{clock(cue[0].start)} --> {clock(cue[-1].end)}\n{text}\n")
    return "\n".join(blocks)
