"""We never replace or delete what we did not write, or what someone has changed since."""

import pathlib
import re
import shutil

import numpy as np
import pytest

import jaxpmm
from jaxpmm import io
from jaxpmm._src import storage, writer
from jaxpmm._src.report import tensorboard
from jaxpmm._src.writer import Clash, Writer

FRAMES = np.zeros((5, 3), np.float32)
PUBLIC = {
    "a.ark": lambda path: io.write_ark(path, {"a": FRAMES}),
    "a.scp": lambda path: io.write_ark(path.with_name("b.ark"), {"a": FRAMES}, scp=path),
    "a.htk": lambda path: io.write_htk(path, FRAMES),
    "a.TextGrid": lambda path: io.write_textgrids([jaxpmm.Transcript("a", "s", (), (), 0, 1)], path.parent),
    "saved": lambda path: jaxpmm.Speakers("model", {}).save(path),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_writer_replaces_only_its_own_untouched_file(tmp_path, name):
    write, path = PUBLIC[name], tmp_path / name
    path.write_text("mine")
    with pytest.raises(jaxpmm.InputError, match=f"{name}: is in the way"):
        write(path)
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "mine"
    path.write_text("")
    write(path)
    write(path)
    path.write_bytes(changed := path.read_bytes() + b"!")
    with pytest.raises(jaxpmm.InputError, match=name):
        write(path)
    assert path.read_bytes() == changed


def test_each_kind_of_clash_is_told_at_once(tmp_path):
    for name in "changed", "read", "fine \n é":
        Writer().write(tmp_path / name, "ours")
    (tmp_path / "changed").write_text("Ours")
    (tmp_path / "folder").mkdir()
    (tmp_path / "alias").symlink_to(tmp_path / "read")
    (tmp_path / "dangling").symlink_to(tmp_path / "absent")
    clashes = {"changed": Clash.CHANGED, "read": Clash.INPUT, "read/below": Clash.NO_FOLDER, "new": Clash.TWICE}
    clashes |= {"folder": Clash.FOREIGN, "dangling": Clash.FOREIGN}
    with pytest.raises(jaxpmm.InputError) as caught:
        Writer([tmp_path / "alias"]).require(tmp_path / name for name in ("fine \n é", "new", *clashes))
    told = [line.strip() for line in str(caught.value).splitlines()[:-1]]
    assert told == [f"{tmp_path / name}: {clash.value}" for name, clash in clashes.items()]


def test_only_what_is_ours_and_untouched_is_deleted_even_in_a_copy(tmp_path):
    for name in "ours", "changed":
        Writer().write(tmp_path / "a" / name, "text")
    folder = shutil.copytree(tmp_path / "a", tmp_path / "b")
    for name, text in {"changed": "more", "same text": "text", "empty": ""}.items():
        (folder / name).write_text(text)
    Writer().remove(folder.iterdir())
    assert {path.name for path in folder.iterdir()} == {"changed", "same text", "empty", writer.RECORD}


def test_a_kill_between_the_record_and_the_file_leaves_it_ours(tmp_path, monkeypatch):
    Writer().write(tmp_path / "a", "old")
    with monkeypatch.context() as patch, pytest.raises(TypeError):
        patch.setattr(storage.os, "replace", None)
        Writer().write(tmp_path / "a", "new")
    with (tmp_path / writer.RECORD).open("a") as record:
        record.write("\n0123")
    Writer().write(tmp_path / "a", "newer")
    assert Writer().is_ours(tmp_path / "a")


def test_curves_leave_another_programs_events(tmp_path):
    (tmp_path / "tri").mkdir()
    (theirs := tmp_path / "tri" / "events.out.tfevents.1.other").write_text("theirs")
    tensorboard.write_curves(tmp_path, "tri", {"a": [1.0]})
    assert theirs.read_text() == "theirs"


def test_no_module_that_makes_output_goes_round_the_writer():
    source = pathlib.Path(writer.__file__).parent
    direct = re.compile(r"\.write_(text|bytes)\(|FORMAT\.save\(|\.unlink\(|rmtree|storage\.replacing|open\([^)]*\"[wa]")
    paths = [
        path for name in ("cli/*.py", "report/*.py", "runtime/run.py", "runtime/sweep.py") for path in source.glob(name)
    ]
    assert len(paths) > 10 and [path.name for path in paths if direct.search(path.read_text())] == []
