"""Feature files and transcripts in Kaldi's, HTK's and sclite's formats. See docs/data.md."""

from jaxpmm._src.corpora.archives import read_ark, read_htk, write_ark, write_htk
from jaxpmm._src.report.transcripts import format_ctm, format_json, format_text, write_textgrids
from jaxpmm._src.texts.transcripts import read_transcripts

__all__ = [
    "format_ctm",
    "format_json",
    "format_text",
    "read_ark",
    "read_htk",
    "read_transcripts",
    "write_ark",
    "write_htk",
    "write_textgrids",
]
