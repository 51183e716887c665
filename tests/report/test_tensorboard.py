import struct

import pytest
from tensorboardX.proto import event_pb2

from jaxpmm._src import errors
from jaxpmm._src.report import tensorboard


def read_scalars(path):
    """A record is its length (8 bytes), a checksum (4), an event and another checksum (4)."""
    data = path.read_bytes()
    while data:
        (length,) = struct.unpack_from("<Q", data)
        event = event_pb2.Event.FromString(data[12 : 12 + length])
        yield from ((value.tag, event.step, value.simple_value) for value in event.summary.value)
        data = data[16 + length :]


def test_curves_replace_those_of_an_earlier_training(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tensorboard.time, "time", lambda: 1.0)  # It names the file.
        tensorboard.write_curves(tmp_path, "tri", {"old": [1.0]})
    tensorboard.write_curves(tmp_path, "tri", {"log_likelihood": [-3.0, -2.5], "gaussians": [8]})
    (path,) = (tmp_path / "tri").glob("events.*")
    assert list(read_scalars(path)) == [("log_likelihood", 0, -3), ("log_likelihood", 1, -2.5), ("gaussians", 0, 8)]


def test_a_system_cannot_leave_the_folder(tmp_path):
    with pytest.raises(errors.InputError, match="inside"):
        tensorboard.write_curves(tmp_path / "curves", "../tri", {"a": [1.0]})
