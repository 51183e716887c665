"""The commands, as a user calls them."""

import csv
import json
import shutil
import subprocess
import sys

import numpy as np
import praatio.textgrid
import pytest
import soundfile
import soxr
from toys import write_arpa

import jaxpmm
from jaxpmm._src.cli.main import main
from jaxpmm._src.language.ngram import estimate_ngram


@pytest.fixture(scope="module")
def model(lab):
    return f"--model={lab.model('hlda_sat')}"


def lines(text):
    return {line.split()[0]: line.split()[1:] for line in text.splitlines()}


def test_help_needs_no_jax():
    program = "import sys; from jaxpmm._src.cli.main import main; main(['run', '--help']); print('jax' in sys.modules)"
    output = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert "--workdir" in output and output.endswith("False\n")


def test_decoding_does_not_wait_for_the_libraries_of_training():
    program = "import sys, jaxpmm; jaxpmm.Recogniser; print({'optax', 'scipy.sparse'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "set()\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trian", "no command 'trian'"),
        ("run --config=demo --workdri=x", "no flag --workdri; did you mean --workdir?"),
        ("run --config=demo", "--workdir is required"),
        ("run --config=an5 --workdir=x", "did you mean an4?"),
        ("run --config=demo --workdir=x --systems=spam_mep", "did you mean spam_mpe?"),
        ("run --config=demo --workdir=x --config.mpe.taw=1", "did you mean mpe.tau?"),
        ("run --config=an4 --workdir=x --config.corpus.root=absent", "absent"),
        ("decode --model=absent a.wav", "absent: is not a system's folder"),
        ("score absent.txt absent.txt", "absent.txt"),
        ("sweep --config=demo --workdir=x", "declares no sweep"),
    ],
)
def test_a_mistake_gets_one_message(call, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    errors = call(*words.split(), status=1)
    assert message in errors and errors.startswith("jaxpmm: error: ") and not list(tmp_path.glob("x/cache/*-*"))


def test_config_prints_systems_and_keys(call):
    lines = call("config", "--config=demo", "--config.mpe.tau=7").splitlines()
    assert ["spam_mpe", "spam", "mpe"] in [line.split() for line in lines] and "mpe.tau = 7.0" in lines


def test_validate_and_run_name_a_word_with_no_phones(lab, call, tmp_path, capsys):
    lexicon = tmp_path / "lexicon.txt"
    lexicon.write_text("LONELY\n" + (lab.root / "lexicon.txt").read_text())
    assert f"{lexicon}:1" in call(*lab.flags(tmp_path / "work", "mono"), f"--config.corpus.lexicon={lexicon}", status=1)
    assert (
        main(["validate", "--config=custom", f"--config.corpus.root={lab.root}", f"--config.corpus.lexicon={lexicon}"])
        == 1
    )
    assert f"error: {lexicon}:1" in capsys.readouterr().out


def test_decode_formats_agree_and_score(lab, call, model, tmp_path):
    text = call("decode", model, lab.root / "test")
    assert lines(text) == lines(lab.hypotheses("hlda_sat").read_text())
    (tmp_path / "hyp").write_text(text)
    workdir = lab.model("hlda_sat").parent
    figures = json.loads(call("score", workdir / "references" / "test.txt", tmp_path / "hyp", "--json"))
    assert (
        figures["errors"]
        == json.loads((workdir / "results.json").read_text())["systems"]["hlda_sat"]["sets"]["test"]["errors"]
    )

    decoded, ctm = (
        json.loads(call("decode", model, lab.speaker, "--format=json")),
        call("decode", model, lab.speaker, "--format=ctm"),
    )
    assert [row.split()[4] for row in ctm.splitlines()] == [word for t in decoded for word in lines(text)[t["id"]]]
    assert all(
        0 <= w["confidence"] <= 1 and 0 <= w["start"] < w["end"] <= t["end"] for t in decoded for w in t["words"]
    )


def test_other_codings_and_broken_files(lab, call, model, tmp_path):
    for path in lab.speaker.glob("*.wav"):
        samples = soxr.resample(soundfile.read(path)[0], 8000, 44100)
        soundfile.write(tmp_path / f"{path.stem}.WAV", np.column_stack([samples, samples]), 44100, "PCM_24")
    (tmp_path / "broken.wav").write_bytes(b"RIFF")
    found, clean = lines(call("decode", model, tmp_path)), lines(call("decode", model, lab.speaker))
    assert found.pop("broken") == [] and found.keys() == clean.keys() and jaxpmm.score(clean, found).wer <= 5
    assert "broken.wav" in call("decode", model, tmp_path / "broken.wav", status=1)


def test_one_short_file_gets_the_unadapted_result_or_a_saved_speakers(lab, call, model, tmp_path):
    paths = sorted(lab.speaker.glob("*.wav"))[:3]
    whole = lines(call("decode", model, lab.speaker, f"--save_speakers={tmp_path / 'saved'}"))
    for path in paths:
        assert call("decode", model, path) == call("decode", f"--model={lab.model('hlda')}", path)
        assert lines(call("decode", model, path, f"--speakers={tmp_path / 'saved'}")) == {path.stem: whole[path.stem]}
    assert "another model" in call(
        "decode", f"--model={lab.model('hlda')}", paths[0], f"--speakers={tmp_path / 'saved'}", status=1
    )


def test_a_flat_folder_is_not_taken_for_one_voice(lab, call, model, tmp_path):
    paths = sorted((lab.root / "test").glob("*/*.wav"))
    for path in paths:
        shutil.copy(path, tmp_path)
    truth, saved = {path.stem: path.with_suffix(".txt").read_text().split() for path in paths}, tmp_path / "saved"
    found, pooled = (
        lines(call("decode", model, tmp_path, flag)) for flag in (f"--save_speakers={saved}", "--novoices")
    )
    assert jaxpmm.score(truth, found).errors < jaxpmm.score(truth, pooled).errors
    assert lines(call("decode", model, tmp_path)) == found
    last = tmp_path / paths[-1].name  # Alone, it is given the saved voice that it is nearest to.
    assert lines(call("decode", model, last, f"--speakers={saved}")) == {last.stem: found[last.stem]}


def test_lattices_are_written_and_rescored(lab, call, model, tmp_path):
    plain = lines(call("decode", model, lab.speaker, f"--lattices={tmp_path}"))
    for key, words in plain.items():
        assert all(f"W={word}" in (tmp_path / f"{key}.slf").read_text() for word in words)
    truth = {path.stem: path.read_text().split() for path in lab.speaker.glob("*.txt")}
    vocabulary = jaxpmm.Recogniser(lab.model("mono")).vocabulary[2:]
    write_arpa(tmp_path / "cheat.arpa", estimate_ngram(list(truth.values()) * 20, vocabulary, 3))
    before, after = (
        lines(call("decode", f"--model={lab.model('mono')}", lab.speaker, *flags))
        for flags in ([], [f"--lm={tmp_path / 'cheat.arpa'}"])
    )
    assert jaxpmm.score(truth, after).errors < jaxpmm.score(truth, before).errors


def test_align_writes_textgrids_and_ranks_a_wrong_transcript_first(lab, call, model, tmp_path):
    folder = shutil.copytree(lab.speaker, tmp_path / "speaker")
    wrong, other, *_ = sorted(folder.glob("*.txt"))
    wrong.write_text(" ".join(other.read_text().split()[:3]))
    call("align", model, folder, "--format=textgrid", f"--output={tmp_path / 'out'}")
    grid = praatio.textgrid.openTextgrid(str(tmp_path / "out" / f"{other.stem}.TextGrid"), False)
    words, phones = (grid.getTier(name).entries for name in ("words", "phones"))
    assert [word.label for word in words] == other.read_text().split()
    assert {word.start for word in words} <= {phone.start for phone in phones}
    assert next(csv.DictReader((tmp_path / "out" / "fit.csv").open(encoding="utf-8-sig")))["utterance"] == wrong.stem


def test_a_long_recording_decodes_in_pieces_and_aligns_at_its_joins(lab, call, model, tmp_path):
    paths = sorted(lab.speaker.glob("*.wav")) * 5
    parts, texts = (
        [soundfile.read(path)[0] for path in paths],
        [path.with_suffix(".txt").read_text().split() for path in paths],
    )
    soundfile.write(tmp_path / "long.wav", np.concatenate(parts), 8000)
    (tmp_path / "long.txt").write_text(" ".join(word for text in texts for word in text))
    apart = lines(call("decode", model, lab.speaker))
    assert sum(map(len, parts)) > 60 * 8000
    # Joined, the sentences lose the ends that the language model knows of, and are adapted to by another sample.
    truth, whole = {"long": [word for text in texts for word in text]}, lines(call("decode", model, tmp_path))
    joined = {"long": [word for path in paths for word in apart[path.stem]]}
    assert jaxpmm.score(truth, whole).wer < jaxpmm.score(truth, joined).wer + 5
    assert len(whole["long"]) == len(joined["long"])
    starts = np.array([float(row.split()[2]) for row in call("align", model, tmp_path).splitlines()])
    owners = np.searchsorted(np.cumsum([len(part) for part in parts]) / 8000, starts)
    np.testing.assert_array_equal(owners, np.repeat(np.arange(len(paths)), [len(text) for text in texts]))
