"""The one place that chooses between a function in JAX and its twin on the host, which is faster on a CPU."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

from jaxpmm._src.arrays import einsum, tiled

NAMES = ("auto", "host", "jax")
TWINS: dict[str, Callable[..., Any]] = {}  # A test holds the two sides of each equal.

_Function = TypeVar("_Function", bound=Callable[..., Any])
_chosen = ["auto"]  # Not a context variable, since the worker threads must see it.


def current() -> str:
    """Either "host" or "jax". Unless one was chosen, it is the host on a CPU."""
    return _chosen[-1] if _chosen[-1] != "auto" else "host" if jax.default_backend() == "cpu" else "jax"


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Chooses one of NAMES for a block. "auto" keeps the choice that was made outside it."""
    _chosen.append(_chosen[-1] if name == "auto" else name)
    try:
        yield
    finally:
        _chosen.pop()


def twin(on_host: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Decorates a function that runs in JAX, so that the host back end calls `on_host` in its place."""

    def join(in_jax: _Function) -> _Function:
        @functools.wraps(in_jax)
        def chosen(*arguments: Any, **keywords: Any) -> Any:
            return (in_jax if current() == "jax" else on_host)(*arguments, **keywords)

        TWINS[in_jax.__name__] = chosen
        return cast(_Function, chosen)

    return join


_einsum = jax.jit(einsum, static_argnums=0)


@twin(np.matmul)
def product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, for any number of rows."""
    return tiled(lambda tile: _einsum("tj,jk->tk", tile, matrix), 1024, rows)


@twin(lambda rows: rows.T @ rows)
def scatter(rows: np.ndarray) -> np.ndarray:
    """`rows.T @ rows`, for any number of rows."""
    tiles = np.pad(rows, ((0, -len(rows) % 512), (0, 0))).reshape(-1, 512, rows.shape[1])
    return np.sum([np.asarray(_einsum("tj,tk->jk", tile, tile)) for tile in tiles], 0)
