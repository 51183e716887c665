import json
import unicodedata

import numpy as np
import pytest
from praatio import textgrid

from jaxpmm._src import errors, writer
from jaxpmm._src.records.timed import Span, Transcript
from jaxpmm._src.report import transcripts

WORDS = (Span('"hi",', 1.0, 1.25, np.float32(0.9)), Span("<script>é", 1.5, 2.0))
SPOKEN = Transcript("u1", "s", WORDS, (Span("HH", 1.0, 1.1), Span("AY", 1.1, 1.25)), 0.5, 2.5, recording="tape")
EMPTY = Transcript("no audio", "s", (), (), 0.0, 0.0, fit=-np.inf, problem="no samples")


def read_tier(path, tier):
    return [tuple(entry) for entry in textgrid.openTextgrid(str(path), False).getTier(tier).entries]


def test_text_has_a_line_for_every_utterance():
    assert transcripts.format_text([SPOKEN, EMPTY]) == 'u1 "hi", <script>é\nno_audio\n'


def test_ctm_is_sorted_by_time_in_the_recording():
    earlier = Transcript("u2", "s", (Span("oh", 0.1, 0.3),), (), 0.0, 0.5, recording="tape")
    assert transcripts.format_ctm([SPOKEN, EMPTY, earlier]).splitlines() == [
        "tape 1 0.100 0.200 oh",
        'tape 1 1.000 0.250 "hi", 0.900',
        "tape 1 1.500 0.500 <script>é",
    ]
    assert transcripts.format_ctm([SPOKEN], "phones") == "tape 1 1.000 0.100 HH\ntape 1 1.100 0.150 AY\n"


def test_json_holds_only_plain_finite_numbers():
    spoken, empty = json.loads(transcripts.format_json([SPOKEN, EMPTY]))
    assert spoken["text"] == SPOKEN.text
    assert spoken["words"][0] == {"text": '"hi",', "start": 1.0, "end": 1.25, "confidence": 0.9}
    assert (empty["fit"], empty["problem"]) == (None, "no samples")


def test_praatio_reads_the_textgrids_back(tmp_path):
    paths = transcripts.write_textgrids([SPOKEN, EMPTY], tmp_path / "new")
    assert [path.name for path in paths.values()] == ["u1.TextGrid", "no audio.TextGrid"]
    for tier in ("words", "phones"):
        assert read_tier(paths["u1"], tier) == [(s.start, s.end, s.text) for s in getattr(SPOKEN, tier)]
        assert read_tier(paths["no audio"], tier) == []


def test_overlapping_and_instant_words_are_kept(tmp_path):
    words = (Span("a", -0.01, 0.1 + 0.2), Span("b", 0.25, 0.5), Span("c", 0.5, 0.5))
    paths = transcripts.write_textgrids([Transcript("u", "s", words, (), 0.0, 0.5)], tmp_path)
    assert read_tier(paths["u"], "words") == [(0, 0.3, "a"), (0.3, 0.5, "b"), (0.5, 0.501, "c")]


def test_odd_ids_stay_in_the_folder_and_apart(tmp_path):
    ids = ["../up", str(tmp_path / "out"), "a/b", "a\\b", "a_b", "A_B", "..", "", "nul", "x\0\n", "é", "e\u0301"]
    ids += ["語" * 300, "語" * 301]
    folder = tmp_path / "grids"
    utterances = [Transcript(id, "s", (Span(str(i), 0, 1),), (), 0, 1) for i, id in enumerate(ids)]
    paths = transcripts.write_textgrids(utterances, folder)
    assert set(tmp_path.rglob("*")) == {folder, folder / writer.RECORD, *paths.values()}
    assert {path.parent for path in paths.values()} == {folder}
    assert len({unicodedata.normalize("NFC", path.name).lower() for path in paths.values()}) == len(ids)
    assert [read_tier(paths[id], "words")[0][2] for id in ids] == [str(i) for i in range(len(ids))]


def test_a_file_in_place_of_the_folder_is_an_input_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(errors.InputError, match="cannot be written: its folder is a file"):
        transcripts.write_textgrids([SPOKEN], tmp_path / "file")
