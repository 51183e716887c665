"""What a command does with the files that are already where it would write."""

import json
import shutil

import pytest

from jaxpmm._src.recogniser import hearing, passes


@pytest.fixture(scope="module")
def model(lab):
    return f"--model={lab.model('tri')}"


@pytest.fixture
def folder(lab, tmp_path):
    """Three recordings, of which one lies in a subfolder and has a space in its name."""
    (tmp_path / "in" / "ann").mkdir(parents=True)
    for name, path in zip(["rec", "film", "ann/take 1"], sorted(lab.speaker.glob("*.wav"))):
        for suffix in ".wav", ".txt":
            shutil.copy(path.with_suffix(suffix), tmp_path / "in" / f"{name}{suffix}")
    return tmp_path / "in"


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(hearing, "Listener", None)
    monkeypatch.setattr(passes, "adapt", None)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_corrections_stay_and_new_recordings_are_written(call, model, folder, tmp_path, caplog):
    out = tmp_path / "out"
    words = "align", model, folder, f"--output={out}", "--format=textgrid"
    call(*words)
    for name in "rec.TextGrid", "guessed.txt":
        (out / name).write_text("corrected")
    for suffix in ".wav", ".txt":
        shutil.copy(folder / f"film{suffix}", folder / f"new{suffix}")
    (folder / "film.txt").write_text((folder / "film.txt").read_text().upper())
    call(*words)
    assert (out / "rec.TextGrid").read_text() == (out / "guessed.txt").read_text() == "corrected"
    assert "rec.TextGrid" in caplog.text and (out / "guessed.new.txt").exists()
    assert (folder / "film.txt").read_text().split()[0] in (out / "film.TextGrid").read_text()
    written = {path.relative_to(out).as_posix() for path in out.rglob("*.TextGrid")}
    assert written == {"rec.TextGrid", "film.TextGrid", "new.TextGrid", "ann/take 1.TextGrid"}


@pytest.mark.parametrize(
    ("name", "form"), [("rec.TextGrid", "textgrid"), ("film.srt", "srt"), ("fit.csv", "ctm"), ("words.ctm", "ctm")]
)
@pytest.mark.parametrize("trained", [True, False])
def test_align_leaves_the_users_own_file(call, model, folder, no_work, name, form, trained):
    (folder / name).write_text("mine")
    before = contents(folder)
    errors = call("align", *[model] * trained, folder, f"--output={folder}", f"--format={form}", status=1)
    assert f"{name}: is in the way" in errors and contents(folder) == before


def test_output_may_share_the_folder_of_the_recordings(call, model, folder):
    for _ in range(2):
        call("align", model, folder, f"--output={folder}", "--format=textgrid")
    assert (folder / "ann" / "take 1.TextGrid").exists()


def test_the_guesses_stay_when_they_are_the_lexicon(call, model, folder, tmp_path):
    words = (folder / "rec.txt").read_text().split()
    (folder / "rec.txt").write_text(" ".join([*words[:-1], words[-1] + words[-1][-1]]))
    call("align", model, folder, f"--output={tmp_path}")
    guesses = (tmp_path / "guessed.txt").read_text()
    call("align", model, folder, f"--output={tmp_path}", f"--lexicon={tmp_path / 'guessed.txt'}")
    assert guesses and (tmp_path / "guessed.txt").read_text() == guesses


def test_decode_leaves_the_users_own_files(call, model, folder, no_work):
    (folder / "words.txt").write_text("mine")
    before = contents(folder)
    assert "film.wav: is in the way" in call(
        "decode", model, "--save_speakers", *sorted(folder.glob("*.wav")), status=1
    )
    flags = f"--lattices={folder}", f"--output={folder}", "--lattice_format=kaldi"
    assert "words.txt: is in the way" in call("decode", model, folder, *flags, status=1)
    assert contents(folder) == before


def test_decode_can_be_repeated(call, model, folder, tmp_path):
    flags = f"--lattices={tmp_path}", f"--output={tmp_path}", f"--save_speakers={tmp_path / 'saved'}"
    assert call("decode", model, folder, *flags) == call("decode", model, folder, *flags) == ""
    assert len((tmp_path / "hypotheses.txt").read_text().splitlines()) == len(list(tmp_path.glob("*.slf"))) == 3


def test_run_leaves_what_is_not_its_own_and_a_system_holds_no_recognised_text(lab, call, tmp_path):
    (tmp_path / "mono").mkdir()
    mine = [tmp_path / name for name in ("mono/grammar-sketch.pdf", "mono/graph-1.safetensors", "mono/a.hyp", ".lock")]
    for path in mine:
        path.write_text("mine")
    words = *lab.flags(tmp_path, "mono"), f"--cache={lab.cache}"
    call(*words)
    call(*words, "--config.search.beam=20")
    assert all(path.read_text() == "mine" for path in mine)
    ours = {path.name.partition("-")[0] for path in set((tmp_path / "mono").iterdir()) - set(mine)}
    assert ours == {"model.safetensors", "graph", ".jaxpmm"}
    for name in "results.json", "hypotheses/mono/test.hyp", "references/dev.txt", "mono/model.safetensors":
        (tmp_path / name).write_bytes((kept := (tmp_path / name).read_bytes()) + b" ")
        assert f"{name}: has been changed" in call(*words, status=1)
        (tmp_path / name).write_bytes(kept)
    (tmp_path / "report.html").write_text("mine")
    assert "report.html: is in the way" in call("report", tmp_path, status=1)


def test_no_output_says_where_the_recordings_are_kept(call, model, folder, tmp_path):
    (folder / "broken.wav").write_text("no sound")
    (folder / "broken.txt").write_text("")
    call("align", model, folder, f"--output={tmp_path / 'out'}", "--format=eaf")
    assert "broken.wav" in json.dumps(json.loads((tmp_path / "out/alignments.json").read_text()))
    assert 'RELATIVE_MEDIA_URL="../../in/ann/take 1.wav"' in (tmp_path / "out/ann/take 1.eaf").read_text()
    assert not [path for path, data in contents(tmp_path / "out").items() if tmp_path.name.encode() in data]
