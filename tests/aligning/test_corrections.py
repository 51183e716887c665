"""What a second run learns from corrected files, and the table that is measured from."""

import csv
import dataclasses
import io
import itertools
import json
import shutil

import numpy as np
import pytest
from tiers import read_tiers, write_tiers


@pytest.fixture
def aligning(call, lab, tmp_path):
    shutil.copytree(lab.speaker, tmp_path / "in" / "Åsa")

    def aligning(form):
        call(
            "align", tmp_path / "in", f"--model={lab.model('tri')}", f"--output={tmp_path / 'out'}", f"--format={form}"
        )
        return json.loads((tmp_path / "out/alignments.json").read_text())

    return aligning


def correct(path, change):
    tiers = {name: [change(name, span) for span in spans] for name, spans in read_tiers(path).items()}
    write_tiers(path, {name: [(x.start, x.end, x.text) for x in own] for name, own in tiers.items()}, 9.0)
    return read_tiers(path)


def starts(transcripts):
    return np.array([phone["start"] for own in transcripts for phone in own["phones"]])


@pytest.mark.parametrize("suffix", ["TextGrid", "eaf"])
def test_corrections_stay_exactly_and_the_rest_follow_them(aligning, tmp_path, suffix):
    before, paths = aligning(suffix.lower()), sorted((tmp_path / "out/Åsa").glob("[!.]*"))[:-2]
    right = [correct(x, lambda _, s: dataclasses.replace(s, start=s.start + 0.02, end=s.end + 0.02)) for x in paths]
    stored, after = [path.read_bytes() for path in paths], aligning(suffix.lower())
    assert stored == [path.read_bytes() for path in paths]
    np.testing.assert_allclose(starts(after[:-2]), [x.start for own in right for x in own["phones"]], atol=1e-6)
    assert np.median(starts(after[-2:]) - starts(before[-2:])) == pytest.approx(0.02, abs=0.005)


def test_a_corrected_word_and_its_pronunciation_reach_other_files(aligning, tmp_path):
    first, source = aligning("textgrid")[0], min((tmp_path / "in/Åsa").glob("*.wav"))
    word, grid = first["words"][0], min((tmp_path / "out/Åsa").glob("[!.]*"))
    correct(
        grid, lambda tier, x: dataclasses.replace(x, text="qqq") if x.text == word["text"] and tier == "words" else x
    )
    shutil.copyfile(source, source.with_stem("zz"))
    source.with_name("zz.txt").write_text(" ".join(["qqq", *(own["text"] for own in first["words"][1:])]))
    corrected, *_, other = aligning("textgrid")
    assert corrected["words"][0]["text"] == other["words"][0]["text"] == "qqq"
    assert [x["text"] for x in other["phones"]] == [x["text"] for x in first["phones"]]
    assert "qqq" not in (tmp_path / "out/guessed.txt").read_text()


def test_a_file_whose_tier_was_renamed_is_kept_and_teaches_nothing(aligning, tmp_path):
    before, grid = aligning("textgrid"), min((tmp_path / "out/Åsa").glob("[!.]*"))
    grid.write_text(changed := grid.read_text().replace('"phones"', '"mine"'))
    assert aligning("textgrid") == before and grid.read_text() == changed


def test_the_table_has_a_row_for_each_phone(aligning, tmp_path):
    found, data = aligning("csv"), (tmp_path / "out/phones.csv").read_bytes()
    rows = list(csv.DictReader(io.StringIO(data.decode("utf-8-sig"))))
    phones = [(own, phone) for own in found for phone in own["phones"]]
    assert data.startswith(b"\xef\xbb\xbf") and rows[0]["file"].startswith("Åsa/") and rows[0]["previous"] == "sil"
    for row, (own, phone) in zip(rows, phones, strict=True):
        word = own["words"][phone["word"]]
        assert (row["speaker"], row["word"], row["phone"]) == ("Åsa", word["text"], phone["text"])
        assert int(row["word_number"]) == phone["word"] + 1 and word["start"] <= phone["start"] < word["end"]
        assert [float(row[x]) for x in ("start", "end", "confidence")] == [
            phone[x] for x in ("start", "end", "confidence")
        ]
    for row, following in itertools.pairwise(rows):
        touching = row["end"] == following["start"] and row["file"] == following["file"]
        assert (row["next"], following["previous"]) == (
            (following["phone"], row["phone"]) if touching else ("sil", "sil")
        )
