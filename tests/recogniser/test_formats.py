"""What users have stored must keep opening, and a bad file must say what is wrong with it."""

import dataclasses
import json
import pathlib
import pickle
import shutil

import jax
import numpy as np
import pytest

import jaxpmm
from jaxpmm._src import storage
from jaxpmm._src.caching import workspace
from jaxpmm._src.graphs.graph import ARC
from jaxpmm._src.recogniser.combination import branches_of
from jaxpmm._src.recogniser.files import MODEL_FILE
from jaxpmm._src.recogniser.formats import FORMAT
from jaxpmm._src.recogniser.migration import FROM_1
from jaxpmm._src.runtime.stages import Stage
from jaxpmm._src.scoring.scoring import score_files

# Models and a work folder of format 1, from synthetic speech. Never replace them: add a folder for a new format.
STORED = pathlib.Path(__file__).parent / "stored" / "1"


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(STORED, tmp_path / "model")


def test_a_model_of_format_1_decodes_as_it_did(folder):
    speakers = jaxpmm.Speakers.load(folder / "speakers.safetensors")
    (transcript,) = jaxpmm.Recogniser(folder).decode(folder / "synthetic.wav", speakers=speakers)
    assert transcript.text == (folder / "synthetic.hyp").read_text().strip()


@pytest.mark.parametrize(
    ("name", "parts"),
    [
        ("varying", "Projection Adaptive Trajectory VaryingWeights Adaptation"),
        ("cascade", "Projection Adaptation CascadeScorer Subspace"),
        ("joined", "Projection Genders Projection Splines"),
    ],
)
def test_every_method_of_format_1_opens_with_its_speakers_and_decodes_as_it_did(folder, name, parts):
    model, expected = FORMAT.load(folder / name / MODEL_FILE), json.loads((folder / name / "expected.json").read_text())
    branches = branches_of(model["model"])
    assert [
        type(x).__name__ for own in branches for x in (*own.transforms, *own.acoustics.refinements)
    ] == parts.split()
    assert sum(own.num_parameters for own in branches) == expected["parameters"]
    assert all(np.issubdtype(leaf.dtype, np.floating) for leaf in jax.tree.leaves(model["model"]))
    speakers = jaxpmm.Speakers.load(folder / name / "speakers.safetensors")
    FORMAT.save(folder / "again" / MODEL_FILE, model)
    for place, known in ((name, speakers), ("again", None)):
        (found,) = jaxpmm.Recogniser(folder / place).decode(folder / "synthetic.wav", speakers=known)
        assert [[word.text, round(word.start, 2)] for word in found.words] == [row[:2] for row in expected["words"]]
        np.testing.assert_allclose([x.confidence for x in found.words], [x[2] for x in expected["words"]], atol=0.01)


def test_a_work_folder_of_format_1_opens_whole(folder):
    work = folder / "workdir"
    with workspace.claim(work):
        (stage,) = work.glob("cache/flat_start-*")
        assert Stage.load(stage).system.num_gaussians == 60
        assert all(FORMAT.load(path) is not None for path in work.rglob("*.safetensors"))
    stored = json.loads((work / "results.json").read_text())["systems"]["mono"]["sets"]["test"]
    assert score_files(work / "references" / "test.txt", work / "hypotheses/mono/test.hyp").errors == stored["errors"]
    assert f"{stored['wer']:.2f}" in jaxpmm.write_report(work).read_text()
    assert jaxpmm.Recogniser(work / "mono").decode(folder / "synthetic.wav")[0].words


def test_a_run_in_a_work_folder_of_format_1_loses_nothing(lab, folder):
    work, mine = folder / "workdir", ["mono/grammar-sketch.pdf", "mono/notes.hyp"]
    for name in (*mine, "mono/test.hyp"):
        (work / name).write_text("mine")
    before = {path.read_bytes() for path in work.rglob("*") if path.is_file() and "graph-" not in path.name}
    assert lab.run(work, "mono")["mono"]["sets"]["test"]["words"]
    assert before - {path.read_bytes() for path in work.rglob("*") if path.is_file()} == {b'{"format": 1}\n'}
    assert all((work / name).exists() for name in mine) and not list(work.glob("mono/graph-9e5c*"))
    assert not (work / "mono/dev.hyp").exists() and json.loads((work / "workdir.json").read_text()) == {"format": 2}


def test_saved_speakers_keep_their_key_when_a_record_gains_a_field():
    old = dataclasses.make_dataclass("Options", [("tau", float, 50.0)])
    new = dataclasses.make_dataclass("Options", [("paced", bool, False), ("tau", float, 50.0)])
    assert FORMAT.digest(old(tau=60.0)) == FORMAT.digest(new(tau=60.0))
    assert len({FORMAT.digest(options) for options in (new(), new(tau=60.0), new(paced=True))}) == 3


def test_records_keep_the_fields_of_format_1_and_new_ones_have_defaults():
    for name, old in json.loads((STORED / "records.json").read_text()).items():
        if name in FROM_1 or name == "sparse_posteriors":  # Those are migrated, and these were never kept.
            continue
        kind = FORMAT.records[name]
        if dataclasses.is_dataclass(kind):
            optional = {
                f.name: (f.default, f.default_factory) != (dataclasses.MISSING,) * 2 for f in dataclasses.fields(kind)
            }
        else:
            optional = {field: field in kind._field_defaults for field in kind._fields}
        assert set(old) <= set(optional) and all(optional[field] for field in set(optional) - set(old)), name


@pytest.mark.parametrize("damage", ["empty", "cut", "longer", "flipped array", "flipped description", "pickle"])
def test_a_damaged_model_is_refused(folder, damage):
    data = bytearray((folder / MODEL_FILE).read_bytes())
    if damage.startswith("flipped"):
        data[-100 if damage.endswith("array") else data.index(b"max_active") + 15] ^= 1
    replacement = {"empty": b"", "cut": data[:-9], "longer": data + b"0", "pickle": pickle.dumps({"model": 1})}
    (folder / MODEL_FILE).write_bytes(replacement.get(damage, data))
    with pytest.raises(jaxpmm.InputError, match=rf"{MODEL_FILE}: is damaged"):
        jaxpmm.Recogniser(folder)


def test_arrays_of_every_kind_come_back_from_a_file(tmp_path):
    rng, kinds = np.random.default_rng(0), "?bBhHeiIflLd"
    arrays = [rng.integers(0, 9, shape).astype(kind) for kind in kinds for shape in [(3, 1), (0, 2), (1,)]]
    FORMAT.save(tmp_path / "arrays", arrays := [*arrays, np.ones(3, ARC)])
    for found, array in zip(FORMAT.load(tmp_path / "arrays"), arrays, strict=True):
        np.testing.assert_array_equal(found, array, strict=True)
        assert not found.size or (found.flags.writeable and found.ctypes.data % 4 == 0)


def test_a_newer_format_is_refused(folder):
    dataclasses.replace(FORMAT, version=FORMAT.version + 1).save(folder / MODEL_FILE, {})
    with pytest.raises(jaxpmm.InputError, match=rf"{MODEL_FILE}: has format 3.*upgrade"):
        jaxpmm.Recogniser(folder)


def test_values_come_back_whole():
    records = np.array([(1, 2.5)], [("a", "i4"), ("b", "f4")])
    value = {
        "tuple": (1, "<é>", None),
        "list": [True, -np.inf],
        "arrays": [np.eye(2)[:, 0], np.zeros((0, 3)), np.array(3), records],
    }
    back = FORMAT.unpack(FORMAT.pack(value))
    np.testing.assert_equal(back, value)
    assert type(back["tuple"]) is tuple and [x.dtype for x in back["arrays"]] == [x.dtype for x in value["arrays"]]
    assert FORMAT.digest(back) == FORMAT.digest(value) != FORMAT.digest(value | {"list": [True, 0.0]})


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "results.json"
    storage.write_bytes(path, b"old")
    with pytest.raises(OSError, match=r"results\.json"), storage.replacing(path) as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_file_that_was_read_ahead_serves_only_its_first_load(tmp_path):
    used, unused, absent = (tmp_path / name for name in ("used", "unused", "absent"))
    for path in used, unused:
        FORMAT.save(path, "old")
    with storage.reading_ahead([absent, unused, used]):
        assert FORMAT.load(used) == "old"
        for path in used, unused:
            FORMAT.save(path, "new")
        assert FORMAT.load(used) == "new"
        with pytest.raises(jaxpmm.InputError, match="absent: no such file"):
            FORMAT.load(absent)
    assert FORMAT.load(unused) == "new"
