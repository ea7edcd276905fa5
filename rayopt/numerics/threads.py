"""The cores and memory that this process may use, and threads that let the agents in the driver's
process pass over their rows side by side.

An actor has one core's share of a machine, so there its agents take turns.
"""

import math
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import psutil

from rayopt.numerics import cgroups

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

T = TypeVar("T")
_cores: ContextVar[int] = ContextVar("cores", default=1)


def available_cores(system: Path = Path("/")) -> int:
    """Count the cores that this process may use. Like Ray, round a container's quota down."""
    return max(1, int(min(_visible_cores(), _quota(system))))


def _visible_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _quota(system: Path) -> float:
    return min(cgroups.cpu_quotas(system), default=math.inf)


def available_memory(system: Path = Path("/")) -> int:
    """Return the bytes that this process may use in all, whatever is in use at the moment.

    That is the least of the machine's memory, a container's or a job's limit, and `ulimit -v`.
    """
    return min([psutil.virtual_memory().total, *cgroups.memory_limits(system), *_address_limits()])


def _address_limits() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return [] if limit == resource.RLIM_INFINITY else [limit]


@contextmanager
def all_cores() -> Iterator[None]:
    """Let `in_threads` use every core within this context."""
    cores = available_cores()
    token = _cores.set(cores)
    try:
        with _blas_within(cores):
            yield
    finally:
        _cores.reset(token)


def _blas_within(cores: int) -> AbstractContextManager[object]:
    """Keep BLAS to a container's quota. By itself it starts a thread for each core of the host."""
    if cores >= _visible_cores() or all(pool["num_threads"] <= cores for pool in _blas().info()):
        return nullcontext()
    return _blas().limit(limits=cores)


@cache
def _blas() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def _alone(function: Callable[..., T], *arguments: object) -> T:
    """Call `function` so that it starts no further threads."""
    _cores.set(1)
    return function(*arguments)


def in_threads(function: Callable[..., T], *arguments: Sequence[object]) -> list[T]:
    """`map` in threads, where `all_cores` allows them. The earliest item's error is raised."""
    calls = list(zip(*arguments, strict=True))
    threads = min(_cores.get(), len(calls))
    if threads <= 1:
        return [function(*call) for call in calls]
    # NumPy and SciPy each have a pool of BLAS threads, which would spin against ours.
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        futures = [pool.submit(copy_context().run, _alone, function, *call) for call in calls]
        try:
            return [futures.pop(0).result() for _ in calls]
        finally:
            pool.shutdown(cancel_futures=True)
            futures.clear()  # or an error's traceback would keep them, and all that they refer to
