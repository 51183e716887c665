"""Lexicons, transcripts and TextGrids, saved as people save them."""

import codecs
import gzip
import unicodedata

import pytest
from praatio import textgrid as praat

from jaxpmm._src.annotations import textgrid
from jaxpmm._src.errors import InputError
from jaxpmm._src.language import arpa
from jaxpmm._src.language.lexicon import letter_lexicon, read_lexicon
from jaxpmm._src.records import limits
from jaxpmm._src.records.problems import Problems
from jaxpmm._src.records.types import Pronunciation
from jaxpmm._src.texts import spelling, text
from jaxpmm._src.texts.sentences import read_sentence
from jaxpmm._src.texts.transcripts import read_transcripts

WORDS = {"u1": ("café", "noir"), "u2": ()}
ARPA = "\\data\\\nngram 1=3\n\n\\1-grams:\n-99 <s> -0.5\n-0.3 </s>\n-0.3 café\n\\end\\\n"
SAMPLES = {
    "text": (read_transcripts, "u1 café noir\nu2\n", WORDS),
    "trn": (read_transcripts, "<s> café noir </s> (u1)\n(u2)\n", WORDS),
    "mlf": (read_transcripts, '#!MLF!#\n"*/u1.lab"\n0 100 café\n100 200 noir\n.\n"*/u2.lab"\n.\n', WORDS),
    "lexicon": (read_lexicon, "café k a f e\n", {"café": (Pronunciation(("k", "a", "f", "e")),)}),
    "arpa": (lambda path: arpa.read_arpa(path).words, ARPA, ("<s>", "</s>", "café")),
}
SAVINGS = {
    "clean": str.encode,
    "bom": lambda s: s.encode("utf-8-sig"),
    "joined files with marks": lambda s: b"".join(line.encode("utf-8-sig") for line in s.splitlines(True)),
    "utf-16": lambda s: s.encode("utf-16"),
    "utf-16 big-endian": lambda s: codecs.BOM_UTF16_BE + s.encode("utf-16-be"),
    "utf-16 unmarked": lambda s: s.encode("utf-16-le"),
    "utf-32": lambda s: s.encode("utf-32"),
    "cp1252": lambda s: s.encode("cp1252"),
    "crlf": lambda s: s.replace("\n", "\r\n").encode(),
    "cr": lambda s: s.replace("\n", "\r").encode(),
    "no final newline": lambda s: s.rstrip().encode(),
    "blank lines": lambda s: ("\n" + s.replace("\n", "\n \n")).encode(),
    "tabs": lambda s: s.replace(" ", "\t").replace("\n", "\t\t\n").encode(),
    "runs of spaces": lambda s: s.replace(" ", "   ").encode(),
    "no-break spaces": lambda s: s.replace(" ", "\xa0").encode(),
    "gzip": lambda s: gzip.compress(s.encode(), mtime=0),
}


@pytest.fixture
def save(tmp_path):
    def save(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.mark.parametrize("saving", SAVINGS)
def test_every_reader_takes_every_way_of_saving(save, saving):
    for read, content, expected in SAMPLES.values():
        assert read(save(SAVINGS[saving](content))) == expected


@pytest.mark.parametrize(
    ("page", "sentence"),
    [
        ("cp1250", "Wczoraj byłem w mieście i kupiłem książkę."),
        ("cp1250", "Včera jsem byl ve městě a koupil jsem knihu."),
        ("cp1254", "Dün şehre gittim ve bir kitap aldım."),
        ("cp1254", "İki kişi geldi. Işık yandı."),
        ("cp1251", "добрый вечер"),
        ("cp1252", "I don’t say “no” to £5"),
        ("cp1253", "Καλημέρα σας, τι κάνετε;"),
        ("gbk", "今天天气很好，我们去公园。"),
    ],
)
def test_code_pages_give_their_letters_and_are_named(save, page, sentence):
    problems = Problems()
    assert text.read_lines(save(f"\n{sentence}".encode(page)), problems) == ["", sentence]
    [problem] = problems
    assert (problem.severity, problem.line) == ("warning", 2) and "read as" in problem.cause


@pytest.mark.parametrize("content", ["é", "ı", "中", "a +AGkAaQ- b", "GIF89a é", "# coding: latin-1 é", ""])
def test_utf8_is_never_taken_for_anything_else(save, content):
    assert text.read_lines(save(content), problems := Problems()) == [content] and not list(problems)


def test_a_stream_keeps_the_code_page_that_it_finds_late(save, monkeypatch):
    monkeypatch.setattr(text, "_CHUNK", 64)
    content = "a\r\n" * 64 + "Wczoraj byłem w mieście i kupiłem książkę.\r\n" + "a\r\n" * 64 + "ę\r\n"
    blocks = list(text.read_blocks(save(content.encode("cp1250")), Problems()))
    assert len(blocks) > 4 and b"".join(blocks).decode() == content.replace("\r", "")


def test_a_repeated_id_names_both_lines(save):
    with pytest.raises(InputError, match=r"file:4: .*'a'.*line 1 and line 4"):
        read_transcripts(save("a x\nb y\n\na z\n"))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("a yes (laughs)\nb no (laughs)\n", {"a": ("yes", "(laughs)"), "b": ("no", "(laughs)")}),
        ("utt1 yes (laughs)\n", {"utt1": ("yes", "(laughs)")}),
        ("a READ(2)\n", {"a": ("READ(2)",)}),
        ("yes (a)\nyes no (b -512)\n", {"a": ("yes",), "b": ("yes", "no")}),
        ('#!MLF!#\n"C:\\d\\a.rec"\n0 5 sil -1.5\n5 9 7 -2.5\n///\n0 9 no\n.\n', {"a": ("7",)}),
        ('#!MLF!#\n"a.rec"\n0 5 n -1.5 NO\n5 9 ow -2.5\n.\n', {"a": ("NO",)}),
        ('#!MLF!#\n"a.lab"\n\\\'EM\ncaf\\303\\251\n42\n.\n', {"a": ("'EM", "café", "42")}),
    ],
)
def test_transcript_formats_are_told_apart(save, content, expected):
    assert read_transcripts(save(content)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("yes (a1)\nyes\nno (a3)\n", ":2: other lines end"),
        ('#!MLF!#\n"a.lab"\nyes\n"b.lab"\nno\n.\n', ":2: the labels of 'a' do not end"),
        (b"a b\n\x00\x00\x01\x02", ":2: not plain text"),
        (gzip.compress(b"a b\n" * 99, mtime=0)[:-9], "cut short"),
    ],
)
def test_broken_transcripts_are_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_transcripts(save(content))


def test_label_times_are_not_confused_with_spoken_numbers(save):
    assert read_sentence(save("0 2500000 sil\n2500000 7000000 yes\n"), Problems()) == ("yes",)
    assert read_sentence(save("1 2 3\n"), Problems()) == ("1", "2", "3")


def test_lexicon_variants(save):
    content = ";;; note\n# a remark\nREAD R IY1 D\nREAD(2) R EH1 D # past\noeuf 9 f\ny 1\n#SIGN R EH1 D\n<s> SIL\n"
    assert {word: [entry.phones for entry in entries] for word, entries in read_lexicon(save(content)).items()} == {
        "READ": [("R", "IY1", "D"), ("R", "EH1", "D")],
        "oeuf": [("9", "f")],
        "y": [("1",)],
        "#SIGN": [("R", "EH1", "D")],
    }


@pytest.mark.parametrize(
    "content",
    [
        "a 1 x\noeuf 0.25 9 f\n<unk> 1.0 spn\n",
        "a x\noeuf 0,25 9 f\n",
        "a\t1\t0.1\t1.2\t0.9\tx\noeuf\t2.5e-1\t0.3\t1.0\t1.0\t9 f\n",
        "a [A] x sp\noeuf [] 0.25 9 f sp\n",
    ],
)
def test_lexicon_probabilities(save, content):
    assert read_lexicon(save(content)) == {"a": ((("x",), 1.0),), "oeuf": ((("9", "f"), 0.25),)}


def test_all_bad_lexicon_lines_are_listed(save):
    with pytest.raises(InputError, match=r"(?s)file:2: the word 'B' has no phones.*file:3: the probability"):
        read_lexicon(save("A a\nB\nC 1.5 c\n"))


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        ("“Hello,” Don’t — café!", "HELLO DON'T CAFÉ"),
        (unicodedata.normalize("NFD", "Café"), "CAFÉ"),
        ("'em, 'hello' Mr. hello-café", "'EM HELLO MR. HELLO CAFÉ"),
        ("US us. Us", "US us Us"),
        ("<s> zebra, [noise]. hello-zebra </s>", "zebra [noise] hello-zebra"),
    ],
)
def test_transcripts_take_the_spelling_of_the_lexicon(written, expected):
    speller = spelling.Speller(["HELLO", "DON'T", "CAFÉ", "'EM", "MR.", "US", "us", "NOISE"])
    assert speller.respell(written.split()) == tuple(expected.split())


def test_letters_serve_as_phones():
    lexicon = letter_lexicon(["Été,", "été", "été", "l’eau", "[noise]", "..."])
    assert {word: entries[0].phones for word, entries in lexicon.items()} == {"été": (*"été",), "l'eau": (*"leau",)}


@pytest.mark.parametrize("form", ["long_textgrid", "short_textgrid"])
def test_textgrids_written_by_praatio(tmp_path, form):
    grid = praat.Textgrid()
    grid.addTier(praat.PointTier("tones", [(0.5, "H*")], 0, 3))
    grid.addTier(praat.IntervalTier("ann", [(0.25, 1, 'say "2" = é!'), (2, 3, "no")], 0, 3))
    grid.save(str(path := tmp_path / "a.TextGrid"), form, includeBlankSpaces=True)
    expected = [("tones", [(0.5, 0.5, "H*")]), ("ann", [(0.25, 1, 'say "2" = é!'), (2, 3, "no")])]
    assert [tier[:2] for tier in textgrid.read(path, Problems()).tiers] == expected
    path.write_bytes(path.read_bytes()[:-12])
    with pytest.raises(InputError, match="TextGrid: is cut short"):
        textgrid.read(path, Problems())


@pytest.mark.parametrize(
    ("limit", "sample"),
    [
        ("TEXT_BYTES", "text"),
        ("TEXT_LINES", "text"),
        ("LINE_CHARACTERS", "text"),
        ("PRONUNCIATIONS", "lexicon"),
        ("PHONES_IN_WORD", "lexicon"),
        ("NGRAMS", "arpa"),
    ],
)
def test_limits_are_enforced(save, monkeypatch, limit, sample):
    read, content, _ = SAMPLES[sample]
    monkeypatch.setattr(limits, limit, 0)
    with pytest.raises(InputError, match="limit of 0"):
        read(save(content))


def test_a_gzip_bomb_is_refused_before_its_end_is_reached(save, monkeypatch):
    monkeypatch.setattr(limits, "TEXT_BYTES", 2**20)
    with pytest.raises(InputError, match="limit"):
        text.read_lines(save(gzip.compress(b" " * 2**22, mtime=0) + b"a damaged end"), Problems())


@pytest.mark.parametrize(
    "content", ['"a"\t"0.5"\t"x y"\n', "a,0.5,x y\n,,\n", "a;0,5;x;y;;\n", '"a","0,5","x y"\n', "a ０．５ x y\n"]
)
def test_lexicons_from_spreadsheets(save, content):
    assert read_lexicon(save(content)) == {"a": ((("x", "y"), 0.5),)}


def test_quotes_and_commas_that_are_content_stay(save):
    assert read_lexicon(save('a\t"a b "c\n'))["a"][0].phones == ('"a', "b", '"c')
    assert read_transcripts(save('a,b "yes"\n')) == {"a,b": ('"yes"',)}
    assert read_transcripts(save('a,"yes, no"\n', "table.csv")) == {"a": ("yes,", "no")}


def test_doubtful_lexicon_lines_are_reported(save):
    problems = Problems()
    body = "".join(f"w{i}\tx\n" for i in range(40))
    lexicon = read_lexicon(save("Wort\tLautung\nNew York\tx\nz\tabout 0.5 x\nslip\tq\n" + body), problems)
    assert "New" not in lexicon
    assert [(p.severity, p.line) for p in problems] == [("warning", 1), ("warning", 2), ("error", 3), ("warning", None)]
    assert "q (line 4)" in list(problems)[-1].cause


SPELT = {f"w{i}": ("ab"[i % 2], "cde"[i % 3]) for i in range(20)}


@pytest.mark.parametrize("top", ["mot\tprononciation\n", "Field notes\n\nWort\tLautung\n", ""])
def test_a_lexicons_headings_are_no_words(save, top):
    body, problems = "".join(f"{word}\t{' '.join(phones)}\n" for word, phones in SPELT.items()), Problems()
    assert read_lexicon(save(top + body), problems) == {word: ((phones, 1.0),) for word, phones in SPELT.items()}
    assert [problem.cause.endswith("a heading") for problem in problems] == [True] * len(top.split("\n", 2)[:-1])


@pytest.mark.parametrize("line", ["{phones}\t{word}\n", "{word}\t{phones}\tgloss_of_{word}\n", "{phones} {word}\n"])
def test_a_lexicon_with_other_columns_is_refused(save, line):
    with pytest.raises(InputError, match=r"file:1: (most lines end in a field|another column follows)"):
        read_lexicon(save("".join(line.format(word=word, phones=" ".join(p)) for word, p in SPELT.items())))


def test_whole_word_units_are_no_headings(save):
    words = ["zero", "three", "seven", "eight", *(f"number{i}" for i in range(20))]
    assert len(read_lexicon(save("".join(f"{word} {word}_1 {word}_2\n" for word in words)))) == len(words)


@pytest.mark.parametrize(
    "content", ["a\nb déjà ".encode() + b"\xe9", "a café\n".encode() + "b l’été\n".encode("cp1252")]
)
def test_utf8_with_other_bytes_in_it_is_refused(save, content):
    with pytest.raises(InputError, match=r":2: .*as UTF-8"):
        read_transcripts(save(content))


@pytest.mark.parametrize("words", ["iki ışık sık sik ırmak", "İKİ IŞIK SIK SİK IRMAK"])
@pytest.mark.parametrize("written", ["İki Işık Sık Sik Irmak", "İKİ IŞIK SIK SİK IRMAK", "iki ışık sık sik ırmak"])
def test_turkish_case(words, written):
    assert spelling.Speller(words.split()).respell(written.split()) == tuple(words.split())


def test_a_turkish_name_leaves_english_case_alone():
    assert spelling.Speller(["it", "IS", "Diyarbakır"]).respell(["It", "is", "diyarbakır"]) == (
        "it",
        "IS",
        "Diyarbakır",
    )


def test_turkish_letters_serve_as_phones():
    lexicon = letter_lexicon(["İki", "Irmak", "ışık", "ışık", "IŞIK"])
    assert {word: "".join(own[0].phones) for word, own in lexicon.items()} == {
        "İki": "iki",
        "Irmak": "ırmak",
        "ışık": "ışık",
    }


def test_invisible_marks_do_not_hide_a_word():
    assert spelling.Speller(["שלום", "می\u200cروم"]).respell(["\u200fשלום.\u200f", "میروم"]) == ("שלום", "می\u200cروم")
