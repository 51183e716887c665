"""Writes training curves for TensorBoard."""

import contextlib
import os
import pathlib
import time
from collections.abc import Mapping, Sequence

from jaxpmm._src import errors
from jaxpmm._src.writer import Writer


def write_curves(folder: str | os.PathLike[str], system: str, curves: Mapping[str, Sequence[float]]) -> pathlib.Path:
    """Writes a system's curves, each a value for every iteration, as the run `folder/system`.

    They replace any that the run had, as TensorBoard would join the curves of an older training to the new ones.

    Returns:
      The run's folder.
    """
    from tensorboardX import RecordWriter, summary
    from tensorboardX.proto.event_pb2 import Event

    name = pathlib.PurePath(system)
    if not name.parts or name.is_absolute() or ".." in name.parts:
        raise errors.InputError(f"the system {system!r} does not name a place inside this folder", folder)
    # An absolute path, since tensorboardX takes a prefix such as "s3:" for a remote store.
    run = pathlib.Path(folder, name).absolute()
    now = time.time()
    events = [Event(wall_time=now, file_version="brain.Event:2")] + [
        Event(wall_time=now, step=iteration, summary=summary.scalar(title, float(value)))
        for title, values in curves.items()
        for iteration, value in enumerate(values)
    ]
    writer = Writer()
    writer.remove(run.glob("events.out.tfevents.*"))
    # Not `SummaryWriter`, whose thread dies on a full disk and leaves its caller waiting for ever.
    with (
        writer.replacing(run / f"events.out.tfevents.{now:.0f}.jaxpmm") as partial,
        contextlib.closing(RecordWriter(str(partial))) as records,
    ):
        for event in events:
            records.write(event.SerializeToString())
    return run
