"""What a block of training costs within this process: its time, its compilations and its memory."""

import contextlib
import logging
import resource
import sys
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from absl import logging as log

_COMPILING = "/jax/core/compile/backend_compile_duration"


@contextlib.contextmanager
def measuring(curve: str = "") -> Iterator[dict[str, Any]]:
    """Gives figures that are filled in as the block ends. An iteration lies between two logged values of `curve`."""
    figures, compilations, stamps = dict[str, Any](), list[float](), list[float]()

    def compiled(event: str, duration_secs: float, **_: Any) -> None:
        compilations.extend([duration_secs] * (event == _COMPILING))

    def logged(record: logging.LogRecord) -> bool:
        if curve and record.getMessage().startswith(f"  {curve.replace('_', ' ')} "):
            stamps.append(time.perf_counter())
        return True

    logger, start = log.get_absl_logger(), time.perf_counter()
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(logged)
    jax.monitoring.register_event_duration_secs_listener(compiled)
    try:
        yield figures
    finally:
        jax.monitoring.unregister_event_duration_listener(compiled)
        logger.removeFilter(logged)
        logger.setLevel(level)
    peak = (jax.local_devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures |= {
        "seconds": time.perf_counter() - start,
        "iteration_seconds": float(np.median(np.diff(stamps))) if len(stamps) > 1 else None,
        "compilations": len(compilations),
        "compiling_seconds": sum(compilations),
        "device_peak_gigabytes": peak and peak / 2**30,  # Both peaks are of the whole run so far.
        "process_peak_gigabytes": resident / 2**30,
    }
