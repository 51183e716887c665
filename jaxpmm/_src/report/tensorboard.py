"""Writes training curves for TensorBoard."""

import os
import pathlib
from collections.abc import Mapping, Sequence

from jaxpmm._src import errors


def write_curves(folder: str | os.PathLike[str], system: str, curves: Mapping[str, Sequence[float]]) -> pathlib.Path:
    """Writes a system's curves, each a value for every iteration, as the run `folder/system`.

    They replace any that the run had, as TensorBoard would join the curves of an older training to the new ones.

    Returns:
      The run's folder.
    """
    import tensorboardX

    name = pathlib.PurePath(system)
    if not name.parts or name.is_absolute() or ".." in name.parts:
        raise errors.InputError(f"the system {system!r} does not name a place inside this folder", folder)
    # An absolute path, since tensorboardX takes a prefix such as "s3:" for a remote store.
    run = pathlib.Path(folder, name).absolute()
    try:
        run.mkdir(parents=True, exist_ok=True)
        for old in run.glob("events.out.tfevents.*"):
            old.unlink()
        with tensorboardX.SummaryWriter(str(run)) as writer:
            for title, values in curves.items():
                for iteration, value in enumerate(values):
                    writer.add_scalar(title, float(value), iteration)
    except OSError as error:
        raise errors.InputError(f"cannot write the training curves: {error.strerror}", run) from None
    return run
