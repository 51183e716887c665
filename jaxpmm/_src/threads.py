"""An ordered parallel map, for compiled code that releases the interpreter lock."""

import collections
import contextlib
import functools
import os
import secrets
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import ParamSpec, TypeVar

import threadpoolctl

_In = TypeVar("_In")
_Out = TypeVar("_Out")
_Arguments = ParamSpec("_Arguments")
_PREFIX = "jaxpmm-worker"
_modest: set[str] = set()  # The threads of `meanwhile`, for as long as they must leave the workers to others.


def count() -> int:
    """`JAXPMM_THREADS` if it is set, and otherwise the cores that this process may use."""
    if os.environ.get("JAXPMM_THREADS", "").isdigit():
        return max(1, int(os.environ["JAXPMM_THREADS"]))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count(), _PREFIX)


def single_blas(function: Callable[_Arguments, _Out]) -> Callable[_Arguments, _Out]:
    """Gives BLAS one thread during each call: our own fill the cores, and its would spin beside them."""

    @functools.wraps(function)
    def limited(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Out:
        with threadpoolctl.threadpool_limits(1, "blas"):
            return function(*arguments, **keywords)

    return limited


def _serial() -> bool:
    """A worker that waited for other workers could wait for ever."""
    return count() == 1 or threading.current_thread().name.startswith((_PREFIX, *_modest))


@contextlib.contextmanager
def meanwhile(jobs: Iterable[Callable[[], object]]) -> Iterator[None]:
    """Does early, in one more thread, what will be wanted after the block, so that serial work leaves no core idle.

    What is left at the block's end gets every core. The jobs must keep their own results: with one core none is done,
    and an error is left for whoever next asks.
    """
    _modest.add(name := f"jaxpmm-{secrets.token_hex(4)}")
    helper = ThreadPoolExecutor(1, name)
    try:
        started = [helper.submit(job) for job in jobs if not _serial()]
        yield
        _modest.remove(name)
        wait(started)
    finally:
        _modest.discard(name)
        helper.shutdown(wait=False, cancel_futures=True)


def overlapped(items: Iterable[_Out]) -> Iterator[_Out]:
    """Makes each item in another thread while the one before is in use, so that serial work leaves no core idle.

    Both threads may call `imap`.
    """
    if _serial():
        yield from items
        return
    source = ((item,) for item in items)
    made = next(source, None)
    with ThreadPoolExecutor(1) as helper:
        while made:
            coming = helper.submit(next, source, None)
            yield made[0]
            made = coming.result()


def imap(function: Callable[[_In], _Out], items: Iterable[_In], ahead: int = 3) -> Iterator[_Out]:
    """Like `map`, on every core. Results keep their order, so sums do not depend on timing.

    At most `ahead` results for each thread wait in memory. A call from within a worker runs serially.
    """
    pending: collections.deque[Future[_Out]] = collections.deque()
    try:
        for item in items:
            if _serial():
                yield function(item)
                continue
            pending.append(_pool().submit(function, item))
            if len(pending) >= ahead * count():
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
