"""Transcripts, lexicons and conditioning values that were saved from a spreadsheet."""

import pytest

from jaxpmm._src.corpora.conditioning import read_conditioning
from jaxpmm._src.errors import InputError
from jaxpmm._src.language.lexicon import read_lexicon
from jaxpmm._src.texts.transcripts import read_speakers, read_transcripts


@pytest.fixture
def save(tmp_path):
    def save(content, name="sheet.csv"):
        (tmp_path / name).write_bytes(content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", ["sheet.csv", "sheet.txt"])
@pytest.mark.parametrize(
    "content",
    [
        'id,text\nu1,"yes, she said"\nu2,\nu3,no\n',
        "ID;Text\r\nu1;yes, she said\r\n;\r\nu2;\r\nu3;no\r\n",
        'Study of May, 2nd,\n,\nid,text\nu1,"yes,\nshe said"\nu2\nid,text\nu3,no\n',
        'sep=,\n,Speaker,Transcript,Utterance ID,Notes\n,ann,"yes, she said",u1,x\n,bo,,u2,\n,bo,no,u3,y z\n',
        'id\ttext\nu1\t"yes,\nshe said"\nu2\t\nu3\t"no\t"\n',
        "sentence\tpath\tvotes\nyes, she said\tu1\t2\n\tu2\t1\nno\tu3\t0\n",
    ],
)
def test_columns_are_found_by_name(save, content, name):
    assert read_transcripts(save(content, name)) == {"u1": ("yes,", "she", "said"), "u2": (), "u3": ("no",)}


@pytest.mark.parametrize("separator", ",;\t")
def test_two_columns_need_no_header(save, separator):
    content = 'u1|"a, b; c"\nu2\ntake 3|"it\'s, so"\n'.replace("|", separator)
    assert read_transcripts(save(content)) == {"u1": ("a,", "b;", "c"), "u2": (), "take_3": ("it's,", "so")}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Datei,Satz\nu1,ja so\nu2,nein\n", ":1: 'Datei Satz' looks like a title or a header"),
        ("My study\nu1,ja so\nu2,nein\n", ":1: 'My study' looks like a title"),
        ("u1,ann,ja so\nu2,bo,nein\n", "which of its 3 columns"),
        ("u1\tann\tja so\nu2\tbo\tnein\n", "which of its 3 columns"),
        ("ja so,u1\nnein,u2\n", "first column holds words"),
        ("id,text,text\nu1,a,b\n", "two columns are named 'text'"),
        ("id,reference,hypothesis\nu1,a,b\n", "'reference' or 'hypothesis'"),
        ("id,text,speaker\nu1,yes, she said,ann\n", ":2: more cells than the header"),
        ("id,text\nu1,a\n,b\n", ":3: this row has no id"),
        ('id,text\nu1,"a\nu2,b\n', ":2: not a row of CSV"),
        ("u1,a\nu2;b\n", "do not agree"),
    ],
)
def test_a_doubtful_sheet_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_transcripts(save(content))


@pytest.mark.parametrize(
    "content",
    ["Gloss;Phones;Word;Probability\nfeline;k a t;cat;0,5\nplace;a t;at;1\n", "cat,0.5,k,a,t\nat,1,a,t\n"],
)
def test_lexicons(save, content):
    assert read_lexicon(save(content, "lexicon.txt")) == {"at": ((("a", "t"), 1.0),), "cat": ((("k", "a", "t"), 0.5),)}


@pytest.mark.parametrize("content", ["u1 -1.5 2\nu2 3\n", "Rates\nid;snr\nu1;−1,5;2\nu2;3;\n"])
def test_conditioning_values(save, content):
    values = read_conditioning(save(content), ["u1", "u2"])
    assert {key: value.tolist() for key, value in values.items()} == {"u1": [-1.5, 2], "u2": [3]}


@pytest.mark.parametrize("value", ["n/a", "inf", "1e99", ""])
def test_conditioning_values_must_be_finite(save, value):
    with pytest.raises(InputError, match="u1"):
        read_conditioning(save(f"u1 {value}\nu2 1\n", "rates"), ["u1", "u2"])


@pytest.mark.parametrize("content", ["id,snr,seconds\nu1,5,2\n", "u1;1 234,5\n"])
def test_conditioning_cells_that_may_mean_two_things_are_refused(save, content):
    with pytest.raises(InputError, match=":1: "):
        read_conditioning(save(content), ["u1"])


def test_bare_quotes_between_tabs_join_no_rows(save):
    assert read_transcripts(save('id\ttext\nu1\t"Yes\nu2\tno"\n')) == {"u1": ('"Yes',), "u2": ('no"',)}


def test_an_id_without_a_number_is_no_header(save):
    assert list(read_transcripts(save("intro,good evening all\nu1,a\nu2,b\n"))) == ["intro", "u1", "u2"]


@pytest.mark.parametrize("content", ["u1 ann\nu2 bo\n", "text,speaker,utterance\nyes,ann,u1\nno,bo,u2\n"])
def test_speakers(save, content):
    assert read_speakers(save(content)) == {"u1": "ann", "u2": "bo"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("cat\tk a t\tnoun\ntack\tt a k\tnoun\n", "another column follows the phones"),
        ("k a t\tcat\na t\tat\n", "another column follows the phones"),
        ("word,probability,phones\ncat,n/a,k a t\n", ":2: .*not a number"),
        ("word,phones\n,k a t\n", ":2: this row has no word"),
        ("word,phones\n", "no words"),
    ],
)
def test_a_doubtful_lexicon_is_refused(save, content, message):
    with pytest.raises(InputError, match=message):
        read_lexicon(save(content, "lexicon.txt"))
