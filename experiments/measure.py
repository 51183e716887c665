"""Timing, memory, and this machine's rate of matrix products."""

import os
import pathlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from typing import NamedTuple


class Finished(NamedTuple):
    output: str
    log: str
    seconds: float
    peak_gigabytes: float


class Running:
    """A program that has been started. With `core`, it may use only that one."""

    def __init__(self, words: Sequence[object], environment: dict[str, str] | None = None, core: int | None = None):
        self._files = tempfile.TemporaryDirectory()
        self._output, self._log = (pathlib.Path(self._files.name, name) for name in ("output", "log"))
        arguments = [*(("taskset", "-c", str(core)) if core is not None else ()), *map(str, words)]
        with self._output.open("w") as output, self._log.open("w") as log:
            self._start = time.perf_counter()
            self.process = subprocess.Popen(arguments, stdout=output, stderr=log, env=os.environ | (environment or {}))

    def until(self, text: str) -> None:
        """Waits for it to log this."""
        while text not in self._log.read_text():
            if self.process.poll() is not None:
                raise SystemExit(self._log.read_text())
            time.sleep(0.2)

    def finished(self, succeeds: bool = True) -> Finished:
        """Waits for its end, which must be as expected. The peak is that of its largest process."""
        _, status, usage = os.wait4(self.process.pid, 0)
        self.process.returncode, seconds = status, time.perf_counter() - self._start
        with self._files:
            if (status == 0) != succeeds:
                raise SystemExit(self._log.read_text())
            return Finished(self._output.read_text(), self._log.read_text(), seconds, usage.ru_maxrss / 2**20)


def module(name: str, *words: object, **flags: object) -> list[object]:
    """The words that run a Python module."""
    return [sys.executable, "-m", name, *words, *(f"--{key}={value}" for key, value in flags.items())]


def command(words: Sequence[object], environment: dict[str, str] | None = None) -> Finished:
    """Runs `jaxpmm` with these words, which must succeed."""
    return program(module("jaxpmm", *words), environment)


def program(words: Sequence[object], environment: dict[str, str] | None = None) -> Finished:
    """Runs a program, which must succeed."""
    return Running(words, environment).finished()


def seconds_at(wer: float, curve: Sequence[tuple[float, float]]) -> float | None:
    """When a curve of seconds and WERs first reaches a WER, interpolated in the logarithm of time; None if never."""
    points = sorted(curve)
    reached = next((i for i, (_, own) in enumerate(points) if own <= wer), None)
    if not reached:
        return None if reached is None else points[0][0]
    (quick, high), (slow, low) = points[reached - 1 : reached + 1]
    return quick * (slow / quick) ** ((high - wer) / (high - low))


def matrix_product_gflops() -> float:
    """The best of a few large float32 products in JAX."""
    import jax

    size, product, best = 3072, jax.jit(lambda a: a @ a), 0.0
    matrix = jax.numpy.ones((size, size))
    for _ in range(6):
        start = time.perf_counter()
        product(matrix).block_until_ready()
        best = max(best, 2 * size**3 / (time.perf_counter() - start) / 1e9)
    return best
