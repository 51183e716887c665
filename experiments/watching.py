"""What a block of training costs within this process: its time, its compilations, and its traffic with the device."""

import contextlib
import logging
import pathlib
import re
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from absl import logging as log

from jaxpmm._src import devices
from jaxpmm._src.training import sharding

_COMPILING = "/jax/core/compile/backend_compile_duration"


def copied_bytes(folder: str) -> int | None:
    """All that a GPU's own profile in this folder shows going to or from the host. A CPU's shows no copies."""
    profile = jax.profiler.ProfileData.from_file(str(next(pathlib.Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes if "GPU" in plane.name for line in plane.lines)
    copies = [own for line in lines for own in line.events if own.name in ("MemcpyH2D", "MemcpyD2H")]
    return sum(int(re.findall(r"size:(\d+)", dict(own.stats)["memcpy_details"])[0]) for own in copies) or None


@contextlib.contextmanager
def _kernels() -> Iterator[Callable[[], float]]:
    """Gives a count of the seconds spent so far in the shards' kernels and in the Gaussians' update."""
    spent = [0.0]

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            start, found = time.perf_counter(), function(*arguments, **keywords)
            spent[0] += time.perf_counter() - start
            return found

        return call

    with (
        mock.patch.object(devices, "on_each", timed(devices.on_each)),
        mock.patch.object(sharding, "by_component", timed(sharding.by_component)),
    ):
        yield lambda: spent[0]


@contextlib.contextmanager
def measuring(curve: str = "", transfers: bool = False) -> Iterator[dict[str, Any]]:
    """Gives figures that are filled in as the block ends. An iteration lies between two logged values of `curve`.

    With `transfers`, one of them runs under the profiler, which slows it.
    """
    figures, compilations, stamps = dict[str, Any](), list[float](), list[tuple[float, ...]]()

    def compiled(event: str, duration_secs: float, **_: Any) -> None:
        compilations.extend([duration_secs] * (event == _COMPILING))

    def logged(record: logging.LogRecord) -> bool:
        if curve and record.getMessage().startswith(f"  {curve.replace('_', ' ')} "):
            stamps.append((now := time.perf_counter(), now - in_kernels()))
            if transfers and len(stamps) == 2:
                jax.profiler.start_trace(folder)
            if transfers and len(stamps) == 3:
                jax.profiler.stop_trace()
                figures["iteration_bytes"] = copied_bytes(folder)
        return True

    logger, start = log.get_absl_logger(), time.perf_counter()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(logged)
    jax.monitoring.register_event_duration_secs_listener(compiled)
    try:
        with _kernels() as in_kernels, tempfile.TemporaryDirectory() as folder:
            yield figures
    finally:
        jax.monitoring.unregister_event_duration_listener(compiled)
        logger.removeFilter(logged)
        logger.setLevel(level)
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    whole, outside = np.median(np.diff(stamps, axis=0), 0).tolist() if len(stamps) > 1 else [None] * 2
    figures |= {
        "seconds": time.perf_counter() - start,
        "iteration_seconds": whole,
        "iteration_seconds_outside_kernels": outside,
        "compilations": len(compilations),
        "compiling_seconds": sum(compilations),
        "device_peak_gigabytes": peak and peak / 2**30,  # Both peaks are of the whole run so far.
        "process_peak_gigabytes": resident / 2**30,
    }
