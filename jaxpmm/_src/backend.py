"""The one place that chooses between a kernel's form for a device and its form for the host, which is faster on a CPU.

A kernel holds no method's equation. It scores frames against natural parameters, adds weighted rows, passes over a
graph, or brings the corpus to an equation.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax

NAMES = ("auto", "host", "jax")
KERNELS: dict[str, Callable[..., Any]] = {}  # A test holds the two forms of each equal.

_EMITTERS = "xla_cpu_use_fusion_emitters"
_Function = TypeVar("_Function", bound=Callable[..., Any])
_chosen = ["auto"]  # Not a context variable, since the worker threads must see it.


def current() -> str:
    """Either "host" or "jax". Unless one was chosen, it is the host on a CPU."""
    return _chosen[-1] if _chosen[-1] != "auto" else "host" if jax.default_backend() == "cpu" else "jax"


def on_cpu() -> bool:
    """Whether JAX's work goes to a CPU, which wants batches that fit its cache."""
    return current() == "host" or jax.default_backend() == "cpu"


def describe() -> str:
    """The back end and its devices, for the log."""
    kind = "the CPU" if on_cpu() else f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}"
    return f"back end {current()}, on {kind}"


@contextlib.contextmanager
def using(name: str) -> Iterator[None]:
    """Chooses one of NAMES for a block. "auto" keeps the choice that was made outside it."""
    _chosen.append(_chosen[-1] if name == "auto" else name)
    before = jax.config.values["jax_default_device"]
    # The host back end calls JAX too, in every thread. Beside an accelerator, that must then use the CPU.
    if elsewhere := name != "auto" and jax.default_backend() != "cpu":
        jax.config.update("jax_default_device", jax.local_devices(backend="cpu")[0] if name == "host" else None)
    try:
        yield
    finally:
        _chosen.pop()
        if elsewhere:
            jax.config.update("jax_default_device", before)


def well_compiled(function: Callable[..., Any], **options: Any) -> Any:
    """`jax.jit` for what runs for minutes. On a CPU it compiles more slowly, and runs a quarter sooner."""
    flags: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
    if _EMITTERS in os.environ.get("XLA_FLAGS", ""):  # The command line turns them off, where XLA has the choice.
        flags[_EMITTERS] = True
    return jax.jit(function, compiler_options=flags, **options)


def kernel(on_host: Callable[..., Any]) -> Callable[[_Function], _Function]:
    """Decorates a function that runs in JAX, so that the host back end calls `on_host` in its place."""

    def join(in_jax: _Function) -> _Function:
        @functools.wraps(in_jax)
        def chosen(*arguments: Any, **keywords: Any) -> Any:
            return (in_jax if current() == "jax" else on_host)(*arguments, **keywords)

        KERNELS[in_jax.__name__] = chosen
        return cast(_Function, chosen)

    return join
