import pickle
import struct

import kaldi_native_io as kaldi
import numpy as np
import pytest
from toys import write_with_kaldi

from jaxpmm._src.corpora import archives
from jaxpmm._src.corpora.inputs import read_inputs
from jaxpmm._src.errors import InputError
from jaxpmm._src.records import limits
from jaxpmm._src.records.types import Utterance

MATRICES = dict(zip("ab", np.random.default_rng(0).uniform(-1, 1, (2, 20, 4)).astype(np.float32)))


def read(source):
    return archives.read_features(Utterance("u", "s", str(source), kind="features"))


@pytest.mark.parametrize("form", ["float", "double", "text", "kSpeechFeature", "kTwoByteAuto", "kOneByteAuto"])
def test_archives_written_by_kaldi(tmp_path, form):
    ark, tolerance = str(tmp_path / "a.ark"), 0.02 if form[0] == "k" else 1e-6 * (form == "text")
    write_with_kaldi(f"ark,scp:{ark},{tmp_path / 'feats.scp'}", MATRICES, form)
    for path in (tmp_path, ark):
        utterances = read_inputs([path])
        assert [u.id for u in utterances] == ["a", "b"]
        for utterance in utterances:
            features = archives.read_features(utterance)
            assert features.dtype == np.float32
            np.testing.assert_allclose(features, MATRICES[utterance.id], atol=tolerance)


@pytest.mark.parametrize("compress", [False, True])
def test_kaldi_reads_our_archives(tmp_path, compress):
    archives.write_ark(tmp_path / "a.ark", MATRICES, scp=tmp_path / "a.scp", compress=compress)
    for kind in ("ark", "scp"):
        with kaldi.SequentialFloatMatrixReader(f"{kind}:{tmp_path}/a.{kind}") as reader:
            table = {key: np.array(matrix) for key, matrix in reader}
        np.testing.assert_allclose([table["a"], table["b"]], list(MATRICES.values()), atol=0.02 * compress)


def test_ranges_are_inclusive(tmp_path):
    archives.write_ark(ark := tmp_path / "a.ark", MATRICES)
    np.testing.assert_array_equal(read(f"{ark}:2[3:5]"), MATRICES["a"][3:6])
    np.testing.assert_array_equal(read(f"{ark}:2[:,1:2]"), MATRICES["a"][:, 1:3])
    np.testing.assert_array_equal(read(f"{ark}:2[18:21,0:0]"), MATRICES["a"][18:, :1])
    with pytest.raises(InputError, match="does not fit"):
        read(f"{ark}:2[0:5,0:4]")


def test_a_text_matrix_from_windows_that_starts_with_a_whole_number(tmp_path):
    (ark := tmp_path / "a.ark").write_bytes(b"\xef\xbb\xbfa  [\r\n 1 2.5\r\n 3 4 ]\r\n\r\n")
    assert [(key, matrix.tolist()) for key, _, matrix in archives.read_ark(ark)] == [("a", [[1, 2.5], [3, 4]])]


def test_pickles_and_commands_are_refused(tmp_path):
    (ark := tmp_path / "a.ark").write_bytes(b"a PKL" + pickle.dumps(MATRICES["a"]))
    with pytest.raises(InputError, match="no Kaldi matrix"):
        read(f"{ark}:2")
    (tmp_path / "feats.scp").write_text(f"a touch {tmp_path}/ran |\n")
    with pytest.raises(InputError, match="scp:1: commands are never run"):
        read_inputs([tmp_path], allow_pipes=True)
    with pytest.raises(InputError, match="cannot be read"):
        read(f"touch {tmp_path}/ran |")
    assert not (tmp_path / "ran").exists()


def test_broken_matrices(tmp_path, monkeypatch):
    archives.write_ark(ark := tmp_path / "a.ark", {"a": np.full((9, 2), np.nan)})
    with pytest.raises(InputError, match="NaN"):
        read(f"{ark}:2")
    ark.write_bytes(ark.read_bytes()[:-1])
    with pytest.raises(InputError, match="truncated"):
        read(f"{ark}:2")
    monkeypatch.setattr(limits, "MATRIX_BYTES", 10)
    with pytest.raises(InputError, match="limit"):
        read(f"{ark}:2")


@pytest.mark.parametrize("order", ["<", ">"])
def test_htk_files(tmp_path, order):
    matrix, path = MATRICES["a"], tmp_path / "a.mfc"
    plain = struct.pack(order + "iihh", 20, 100_000, 16, 9) + matrix.astype(order + "f4").tobytes()
    path.write_bytes(plain)
    np.testing.assert_array_equal(archives.read_features(*read_inputs([path])), matrix)
    archives.write_htk(path := path.with_suffix(".htk"), matrix)
    assert (path.read_bytes() == plain) == (order == ">")

    # Compressed, with a checksum: shorts of A x - B, after A and B, which count as four frames.
    weights = np.array([[30000] * 4, [100] * 4], order + "f4")
    shorts = np.rint(matrix * weights[0] - weights[1]).astype(order + "i2")
    header = struct.pack(order + "iihh", 24, 100_000, 8, 0o12006)
    path.write_bytes(header + weights.tobytes() + shorts.tobytes() + b"\0\0")
    np.testing.assert_allclose(read(path), matrix, atol=1e-4)
    path.write_bytes(plain[:-16])
    with pytest.raises(InputError, match="truncated"):
        read(path)
