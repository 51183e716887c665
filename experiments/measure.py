"""Timing, memory, and this machine's rate of matrix products."""

import os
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


def command(words: Sequence[object], environment: dict[str, str] | None = None) -> Finished:
    """Runs `jaxpmm` with these words, which must succeed."""
    return program([sys.executable, "-m", "jaxpmm", *words], environment)


def program(words: Sequence[object], environment: dict[str, str] | None = None) -> Finished:
    """Runs a program, which must succeed. The peak is that of its largest process."""
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as log:
        start, arguments = time.perf_counter(), [str(word) for word in words]
        process = subprocess.Popen(arguments, stdout=output, stderr=log, env=os.environ | (environment or {}))
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode, seconds = status, time.perf_counter() - start
        output.seek(0)
        log.seek(0)
        if status:
            raise SystemExit(log.read())
        return Finished(output.read(), log.read(), seconds, usage.ru_maxrss / 2**20)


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
