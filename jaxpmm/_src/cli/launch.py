"""Settings of the whole process. Only the command makes them; importing the library changes nothing."""

import atexit
import contextlib
import ctypes
import gc
import importlib.metadata
import io
import logging
import os
import pathlib
import subprocess
import sys
from collections.abc import Iterator

from absl import logging as absl_logging

from jaxpmm._src import sources, threads

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "warning: " if record.levelno >= logging.WARNING else ""
        return f"{self.formatTime(record, '%H:%M:%S')} {level}{record.getMessage()}"


def cache_folder() -> pathlib.Path:
    return pathlib.Path(os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache", "jaxpmm")


def xla_flags() -> dict[str, str]:
    """XLA's older emitters compile for a CPU a third sooner. A flag that it does not know is fatal."""
    known = importlib.metadata.version("jaxlib").startswith("0.10.")
    return {"XLA_FLAGS": "--xla_cpu_use_fusion_emitters=false"} if known else {}


def prepare() -> None:
    """Call before JAX or NumPy is imported. The user's own environment wins."""
    defaults = {
        # Our own threads fill the cores, with matrices too small for a threaded BLAS.
        "OPENBLAS_NUM_THREADS": "1",
        # By default JAX takes three quarters of a GPU at once, whatever the work needs.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "JAX_COMPILATION_CACHE_DIR": str(cache_folder() / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "NUMBA_CACHE_DIR": str(cache_folder() / "numba"),
    }
    defaults |= xla_flags()
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
    # Imports make many objects that never die. By default the collector goes over them often, and once more at exit.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    if sys.platform == "linux":
        # By default glibc hands each buffer of a few megabytes back to the kernel, and then faults it in again.
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)
            ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 256 << 20)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")
    handler, logger = logging.StreamHandler(sys.stderr), absl_logging.get_absl_logger()
    handler.setFormatter(_Formatter())
    logger.handlers, logger.propagate = [handler], False
    absl_logging.set_verbosity(absl_logging.INFO)
    logger.setLevel(logging.INFO)
    logging.getLogger().setLevel(logging.WARNING)


@contextlib.contextmanager
def rehearsing() -> Iterator[None]:
    """The first time that this code is used, a second process helps to compile it, for as long as the block lasts."""
    module, folder = "recogniser.rehearsal", os.environ.get("NUMBA_CACHE_DIR", "")
    mark = folder and threads.count() > 1 and pathlib.Path(folder, f"rehearsed-{sources.digest(module)}")
    if not mark or os.path.exists(mark):
        yield
        return
    # From beside the package, it imports this very copy, and nothing of the user's folder.
    words, beside = [sys.executable, "-m", f"jaxpmm._src.{module}"], sources.path_of(module).parents[3]
    quiet, absolute = subprocess.DEVNULL, os.environ | {"NUMBA_CACHE_DIR": os.path.abspath(folder)}
    with subprocess.Popen(words, cwd=beside, env=absolute, stdin=quiet, stdout=quiet, stderr=quiet) as helper:
        try:
            yield
        finally:
            helper.kill()  # Numba's files appear whole or not at all.
    with contextlib.suppress(OSError):
        mark.touch()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Hides from the collector all that is made within the block, which will last anyway."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
