"""Any bytes give a result or an InputError. Each parser gets seeded mutations of a good file."""

import io
import os
import random
import struct
import tempfile

import numpy as np
import pytest
import soundfile
from toys import write_with_kaldi

from jaxpmm._src.corpora import archives
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import arpa, lexicon
from jaxpmm._src.records.types import Utterance
from jaxpmm._src.sound import audio
from jaxpmm._src.texts import transcripts

ROUNDS = int(os.environ.get("JAXPMM_FUZZ_ROUNDS", 200))
MATRIX = np.arange(40, dtype=np.float32).reshape(10, 4)
PIECES = [b"", b"\n", b" ", b"\0", b"\xff\xff\xff\x7f", b"\xff" * 4, b"\0" * 4, b"9" * 30, "é²\u2028".encode()]
PIECES += [b"\n" + piece + b"\n" for piece in (b".", b"///", b"\\end\\", b"\\data\\", b"#")]
PIECES += b"\" ' ( ) [ ] : , | # \\ - nan inf 1e999 1e99 -1 0 1 <s> </s> ~".split()


def ark(form="float"):
    with tempfile.NamedTemporaryFile() as file:
        write_with_kaldi(f"ark:{file.name}", {"a": MATRIX, "b": MATRIX}, form)
        return file.read()


def sound(form):
    soundfile.write(file := io.BytesIO(), np.sin(np.arange(60)) / 2, 8000, format=form)
    return file.getvalue()


def read_folder(path):
    return read_inputs([path.parent], transcripts=True, lexicon={"A": ()})


def read_features(path):
    return [archives.read_features(utterance) for utterance in read_inputs([path])]


def read_sound(path):
    return audio.read_audio(Utterance("u", "s", str(path)), 8000)


KALDI = {"wav.scp": b"r a.wav\nq b.wav\n", "segments": b"a r 0 1.5\nb q 1 -1 A\n", "utt2spk": b"a s\nb s\n"}
KALDI["text"] = b"a A, b-a\nb [x]\n"
GRID = b'"ooTextFile" "TextGrid"  0 2 <exists> 2 "IntervalTier" "s" 0 2 2 0 1 "a" 1 2 "b" "TextTier" "t" 0 2 1 1 "x"'
ELAN = b"""<ANNOTATION_DOCUMENT><HEADER><MEDIA_DESCRIPTOR TIME_ORIGIN="5"/></HEADER><TIME_ORDER>
<TIME_SLOT TIME_SLOT_ID="a" TIME_VALUE="0"/><TIME_SLOT TIME_SLOT_ID="b" TIME_VALUE="9"/></TIME_ORDER><TIER TIER_ID="s">
<ANNOTATION><ALIGNABLE_ANNOTATION ANNOTATION_ID="c" TIME_SLOT_REF1="a" TIME_SLOT_REF2="b"/></ANNOTATION></TIER>
<TIER TIER_ID="t" PARENT_REF="s"><ANNOTATION><REF_ANNOTATION ANNOTATION_ID="d" ANNOTATION_REF="c">
<ANNOTATION_VALUE>x</ANNOTATION_VALUE></REF_ANNOTATION></ANNOTATION></TIER></ANNOTATION_DOCUMENT>"""
ARPA = b"\\data\\\nngram 1=3\nngram 2=1\nngram 3=1\n\\1-grams:\n-99 <s> -1\n-1 </s>\n-1 a -1\n"
ARPA += b"\\2-grams:\n-1 <s> a\n\\3-grams:\n-1 a a a\n\\end\\\n"
CASES = {  # the file that is mutated: its content, its reader and the files beside it
    "lexicon": (b";;; x\nA 1.0 a b\nA(2) [A] 0.5 9 # c\n#B a\n", lexicon.read_lexicon, {}),
    "lm": (ARPA, arpa.read_arpa, {}),
    "trn": (b"a b (u1)\n(u2)\na (u3 -5)\n", transcripts.read_transcripts, {}),
    "a.csv": (b'title\nid,text,x\nu1,"a, b",c\nu2,,\n', transcripts.read_transcripts, {}),
    "b.csv": (b'u1;"a; b"\nu2;c\n', transcripts.read_transcripts, {}),
    "mlf": (b'#!MLF!#\n"*/a.lab"\n0 5 a -1.5 A\n\\303\\251\n.\n"b.lab"\n.\n', transcripts.read_transcripts, {}),
    "a.lab": (b"0 100000 a\n100000 900000 b\n", read_folder, {"a.wav": b""}),
    "a.TextGrid": (GRID.replace(b" ", b"\n"), read_folder, {"a.wav": b""}),
    "a.eaf": (ELAN, read_folder, {"a.wav": b""}),
    "a.srt": (b"1\n00:00:01,000 --> 00:00:02,000\nA: <i>b</i>\n", read_folder, {"a.wav": b""}),
    **{name: (content, read_folder, KALDI) for name, content in KALDI.items()},
    "feats.scp": (b"a a.ark:2[0:5,1:2]\n", read_features, {"a.ark": ark()}),
    "binary.ark": (ark(), read_features, {}),
    "text.ark": (ark("text"), read_features, {}),
    "compressed.ark": (ark("kSpeechFeature"), read_features, {}),
    "a.htk": (struct.pack(">iihh", 10, 100_000, 16, 9) + MATRIX.astype(">f4").tobytes(), read_features, {}),
    "a.wav": (sound("WAV"), read_sound, {}),
    "a.flac": (sound("FLAC"), read_sound, {}),
    "a.ogg": (sound("OGG"), read_sound, {}),
    "a.mp3": (sound("MP3"), read_sound, {}),
    "a.sph": (sound("NIST"), read_sound, {}),
}


def mutate(data, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, rng.choice([len(data), min(len(data), 48)]))
        piece = rng.choice([rng.choice(PIECES), rng.randbytes(rng.randint(1, 4)), data[rng.randint(0, start) : start]])
        data = data[:start] + piece + data[start + rng.choice([0, 1, len(piece), len(piece), len(data)]) :]
    return data


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CASES)
def test_mutations_give_a_result_or_our_error(tmp_path, name):
    content, read, others = CASES[name]
    for other, data in (others | {name: content}).items():
        (tmp_path / other).write_bytes(data)
    assert len(read(tmp_path / name))
    rng, refused = random.Random(name), 0
    for _ in range(ROUNDS):
        (tmp_path / name).write_bytes(mutate(content, rng))
        try:
            read(tmp_path / name)
        except InputError:
            refused += 1
    assert refused
