"""TextGrids and ELAN files: the right tier is aligned, in the annotation's time, and all else comes back whole."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pympi
import pysubs2
import pytest
import soundfile
from praatio import textgrid as praatio
from talk import RATE, Talk


@pytest.fixture(scope="module")
def talk(lab):
    return Talk.of(lab.speaker)


@pytest.fixture
def align(call, lab, talk, tmp_path):
    """Aligns `in/talk.wav` with what has been put beside it, and gives the file that is written."""
    (tmp_path / "in").mkdir()
    soundfile.write(tmp_path / "in/talk.wav", talk.samples, RATE)

    def align(form, *flags, status=0):
        flags = f"--model={lab.model('tri')}", f"--output={tmp_path / 'out'}", f"--format={form.lower()}", *flags
        return call("align", tmp_path / "in", *flags, status=status) or tmp_path / "out" / f"talk.{form}"

    return align


def turns(talk, shift=0.0, texts=None):
    return [(talk.start(i) + shift, talk.start(i + 1) + shift, text) for i, text in enumerate(texts or talk.texts)]


def textgrid(tiers, start, end, short=False):
    """As Praat writes it, with every digit of each time."""
    lines = [f"xmin = {start}", f"xmax = {end}", "tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for number, (name, rows) in enumerate(tiers, 1):
        kind, items = ("TextTier", "points") if len(rows[0]) == 2 else ("IntervalTier", "intervals")
        lines += [
            f"item [{number}]:",
            f'class = "{kind}"',
            f'name = "{name}"',
            *lines[:2],
            f"{items}: size = {len(rows)}",
        ]
        for i, (*times, text) in enumerate(rows, 1):
            keys = ("number", "mark") if kind == "TextTier" else ("xmin", "xmax", "text")
            lines += [f"{items} [{i}]:", *(f"{key} = {value}" for key, value in zip(keys, [*times, f'"{text}"']))]
    if short:
        lines = [line.split(" = ")[-1].removeprefix("tiers? ") for line in lines if not line.endswith(":")]
    return 'File type = "ooTextFile"\nObject class = "TextGrid"\n\n' + "\n".join(lines) + "\n"


def rows_of(path):
    if path.suffix == ".eaf":
        eaf = pympi.Eaf(str(path))
        ours = [name for name in eaf.tiers if "words" in name]
        return {n: sorted((a / 1000, b / 1000, x) for a, b, x in eaf.get_annotation_data_for_tier(n)) for n in ours}
    grid = praatio.openTextgrid(str(path), False, "silence", "rename")
    return {tier.name: [tuple(entry) for entry in tier.entries] for tier in grid.tiers}


def assert_in_their_turns(rows, expected):
    owners = [next(i for i, (_, end, _) in enumerate(expected) if (a + b) / 2 < end) for a, b, _ in rows]
    assert list(zip(owners, [row[2] for row in rows])) == [(i, w) for i, x in enumerate(expected) for w in x[2].split()]
    assert rows[0][0] >= expected[0][0] - 1e-3


def fieldwork(talk, origin=0):
    """Sentence numbers, with the text, its words, their glosses and a translation hanging from them."""
    eaf = pympi.Eaf()
    eaf.remove_tier("default")
    eaf.add_linked_file("file:///old/talk.wav", "./talk.wav", "audio/x-wav", time_origin=origin)
    for kind in "Symbolic_Association", "Symbolic_Subdivision", "Time_Subdivision":
        eaf.add_linguistic_type(kind, kind, kind == "Time_Subdivision")
    eaf.add_tier("ref@A")
    for name, kind, parent in [
        ("English", "Association", "ref@A"),
        ("tx@A", "Association", "ref@A"),
        ("mb@A", "Subdivision", "tx@A"),
    ]:
        eaf.add_tier(name, f"Symbolic_{kind}", parent)
    for i, (start, end, text) in enumerate(turns(talk)):
        eaf.add_annotation("ref@A", round(1000 * start), round(1000 * end), f"story.{i:03d}")
        reference = f"a{eaf.maxaid}"
        eaf.tiers["English"][1][f"e{i}"] = reference, talk.texts[i - 3], None, None
        eaf.tiers["tx@A"][1][f"t{i}"] = reference, text, None, None
        for k, word in reversed(list(enumerate(text.split()))):
            eaf.tiers["mb@A"][1][f"m{i}.{k}"] = f"t{i}", word, f"m{i}.{k - 1}" if k else None, None
    return eaf


@pytest.mark.parametrize("short", [False, True])
def test_a_textgrid_comes_back_as_it_was_with_tiers_added(align, talk, tmp_path, short):
    end = talk.start(8)
    notes = [(0, 1 / 3, ' a ""b""\u200b\nc '), (1 / 3, 0.5, ""), (0.5, end, "")]
    tiers = [("words", turns(talk)), ("phones", notes), ("tones", [(1 / 7, "H*")])]
    (tmp_path / "in/talk.TextGrid").write_text(given := textgrid(tiers, 0, end, short), encoding="utf-16")
    path = align("TextGrid")
    head, count, rest = given.partition("<exists>\n" + "size = " * (not short) + "3")
    assert path.read_text().startswith(head + count[:-1] + "5" + rest)
    assert_in_their_turns(rows_of(path)["words 2"], turns(talk))
    if shutil.which("praat"):
        (tmp_path / "s.praat").write_text(f'Read from file: "{path}"\nn$ = Get tier name: 5\nwriteInfo: n$')
        assert subprocess.check_output(["praat", "--run", tmp_path / "s.praat"], text=True) == "phones 2"


@pytest.mark.parametrize(("start", "before"), [(60, 0), (-0.5, 0), (60, 60)])
def test_a_textgrid_keeps_its_own_time_beside_an_extract_or_the_whole(align, talk, tmp_path, start, before):
    soundfile.write(tmp_path / "in/talk.wav", np.pad(talk.samples, before * RATE), RATE)
    (tmp_path / "in/talk.TextGrid").write_text(textgrid([("Al", turns(talk, start))], start, start + talk.start(8)))
    align("TextGrid")
    found = [word for turn in json.loads((tmp_path / "out/alignments.json").read_text()) for word in turn["words"]]
    assert_in_their_turns([(w["start"], w["end"], w["text"]) for w in found], turns(talk, before))
    if start > 0:  # praatio cannot read a negative time back.
        assert_in_their_turns(rows_of(tmp_path / "out/talk.TextGrid")["Al - words"], turns(talk, start))


def test_a_new_textgrid_ends_with_its_recording(align, talk, tmp_path):
    soundfile.write(tmp_path / "in/talk.wav", np.resize(talk.parts[0], len(talk.parts[0]) // 80 * 80 + 26), RATE)
    (tmp_path / "in/talk.txt").write_text(talk.texts[0])
    assert (
        praatio.openTextgrid(str(align("TextGrid")), False).maxTimestamp
        == soundfile.info(tmp_path / "in/talk.wav").duration
    )


@pytest.mark.parametrize("flags", [[], ["--tiers=tx@A"], ["--tiers=mb@A"]])
def test_the_words_of_a_fieldwork_file_are_aligned_in_its_own_time(align, talk, tmp_path, flags):
    soundfile.write(tmp_path / "in/talk.wav", np.pad(talk.samples, (int(1.5 * RATE), 0)), RATE)
    fieldwork(talk, 1500).to_file(str(tmp_path / "in/talk.eaf"))
    ((name, rows),) = rows_of(align("eaf", *flags)).items()
    assert name == f"{flags[0][-4:] if flags else 'tx@A'} - words"
    assert_in_their_turns(rows, turns(talk))


def test_an_elan_file_comes_back_whole(align, talk, tmp_path):
    fieldwork(talk).to_file(str(path := tmp_path / "in/talk.eaf"))
    root = ElementTree.parse(path).getroot()
    root.attrib = {key: value for key, value in root.items() if "Schema" not in key}
    root.find("TIER[@TIER_ID='English']").set("TIER_ID", "tx@A - words")
    root.find(".//REF_ANNOTATION").attrib.update(CVE_REF="c1", EXT_REF="er1", LANG_REF="deu")
    more = '<CONTROLLED_VOCABULARY CV_ID="v"><CV_ENTRY_ML CVE_ID="c1"><CVE_VALUE LANG_REF="deu"> a\n</CVE_VALUE>'
    more += '</CV_ENTRY_ML></CONTROLLED_VOCABULARY><EXTERNAL_REF EXT_REF_ID="er1" TYPE="iso12620" VALUE="x"/>'
    root.extend(ElementTree.fromstring(f"<more>{more}</more>"))
    ElementTree.ElementTree(root).write(path)
    found = ElementTree.parse(align("eaf")).getroot()
    added = [own for own in found if "alignment" in own.attrib.values()]
    assert [own.get("TIER_ID") for own in added] == ["tx@A - words 2", "tx@A - phones 2", None]
    times = [int(slot.get("TIME_VALUE")) for slot in found.find("TIME_ORDER")]
    assert times == sorted(times)
    found[:] = [own for own in found if own not in added]
    found.find("TIME_ORDER")[:] = [x for x in found.find("TIME_ORDER") if x.get("TIME_SLOT_ID").startswith("ts")]

    def parts(document):
        return [(x.tag, x.attrib, None if len(x) else x.text) for x in document.iter()]

    assert parts(found) == parts(root)


def test_subdivisions_become_intervals_in_order_that_share_their_parents_time(align, talk, tmp_path):
    eaf = fieldwork(talk)
    eaf.add_tier("timed", "Time_Subdivision", "ref@A")
    eaf.add_tier("gloss", "Symbolic_Association", "timed")
    first, last = eaf.tiers["ref@A"][0][min(eaf.tiers["ref@A"][0], key=lambda name: int(name[1:]))][:2]
    eaf.timeslots["ts900"] = None
    eaf.tiers["gloss"][1]["g"] = "w2", "GLOSS", None, None
    eaf.tiers["timed"][0].update(w1=(first, "ts900", "z", None), w2=("ts900", last, "a", None))
    eaf.to_file(str(tmp_path / "in/talk.eaf"))
    found, end, words = rows_of(align("TextGrid")), round(talk.start(1), 3), talk.texts[0].split()
    assert found["gloss"] == [(pytest.approx(end / 2), end, "GLOSS")] and [x[2] for x in found["timed"]] == ["z", "a"]
    assert [row[2] for row in found["mb@A"]] == talk.text.split()
    edges = [row[1] for row in found["mb@A"][: len(words)]]
    np.testing.assert_allclose(edges, np.linspace(0, end, len(words) + 1)[1:], atol=1e-4)


@pytest.fixture
def interview(talk, tmp_path):
    """Two speakers in turn, with a tier of notes and one whose words are the language's but are not what is said."""
    own, wrong = turns(talk), turns(talk, texts=talk.texts[3:] + talk.texts[:3])
    tiers = {"Anna": own[::2], "<script>x</script> -->": own[1::2], "Notizen": [(1, 2, "Tür zu")], "English": wrong}
    grid = praatio.Textgrid()
    for name, rows in tiers.items():
        grid.addTier(praatio.IntervalTier(name, rows, 0, talk.start(8)))
    grid.save(str(tmp_path / "in/talk.TextGrid"), "long_textgrid", True)
    return list(tiers)


def test_only_the_tiers_whose_words_fit_the_sound_are_aligned(align, interview, caplog):
    assert [name for name in rows_of(align("TextGrid")) if name.endswith(" - words")] == [
        f"{x} - words" for x in interview[:2]
    ]
    assert "not in English, Notizen" in caplog.text


@pytest.mark.parametrize("names", ["anna,Bernt", "Anna,Bernt"])
def test_a_tier_that_is_not_there_is_an_error_that_lists_the_tiers(align, interview, names):
    errors = align("TextGrid", f"--tiers={names}", status=1)
    assert "Bernt" in errors and ", ".join(interview) in errors


def test_a_tiers_name_stays_text_in_subtitles(align, interview):
    text = align("srt").read_text()
    assert "&lt;script>x&lt;/script> --&gt;: " in text and "<" not in text
    assert len(pysubs2.SSAFile.from_string(text)) == text.count("-->") >= 8


@pytest.mark.parametrize("short", [False, True])
def test_a_textgrid_that_is_cut_short_is_refused(align, talk, tmp_path, short):
    lines = textgrid([("Al", turns(talk))], 0, talk.start(8), short).splitlines()
    (tmp_path / "in/talk.TextGrid").write_text("\n".join(lines[: -3 if short else -4]))
    assert "talk.TextGrid: is cut short" in align("TextGrid", status=1)
