"""Sharing NumPy work between the cores. Compiled JAX code has XLA's threads, and is never called from these."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from itertools import chain, islice
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

# Python holds its interpreter lock between NumPy's calls, so more threads than this gain nothing.
_MOST_THREADS = 4
# Blocks of over 32 MiB do not move the C library's threshold.
_LARGE_BLOCK_BYTES = 24 * 2**20
_WORKER = threading.local()
Result = TypeVar("Result")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@cache
def _reuse_large_blocks() -> None:
    """The GNU C library takes fresh pages from the system for each block larger than any that it has yet freed.

    Freeing one large block lets it reuse memory for the solvers' temporary arrays instead (see M_MMAP_THRESHOLD in the
    manual page of mallopt). That saves a fifth of a large first fit. The block is never touched, so it costs nothing.
    """
    np.empty(_LARGE_BLOCK_BYTES, np.uint8)


@contextmanager
def on_host() -> Iterator[None]:
    """The scope of numerical work in NumPy.

    The solvers test for values that are not finite themselves, as they must under JAX, so NumPy stays quiet.
    The matrices are small, and BLAS's own threads would spend longer waiting than working.
    """
    _reuse_large_blocks()
    with np.errstate(all="ignore"), _libraries().limit(limits=1, user_api="blas"):
        yield


def n_threads() -> int:
    """How many threads `parallel_map` would use here."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return 1 if getattr(_WORKER, "is_busy", False) else min(cores, _MOST_THREADS)


def parallel_map(function: Callable[[Any], Result], tasks: Iterable[Any]) -> Iterator[Result]:
    """`map` over threads, in order. Few tasks are under way at once, so memory is bounded and Ctrl-C is prompt."""
    remaining, count = iter(tasks), n_threads()
    first = list(islice(remaining, 2))
    if count == 1 or len(first) < 2:
        yield from map(function, chain(first, remaining))
        return

    def run(task: Any) -> Result:
        _WORKER.is_busy = True
        with np.errstate(all="ignore"):
            return function(task)

    pool = ThreadPoolExecutor(count)
    waiting: deque[Future] = deque()
    try:
        for task in chain(first, remaining):
            waiting.append(pool.submit(run, task))
            if len(waiting) > 2 * count:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def chunks(length: int, size: float) -> list[slice]:
    """Slices of nearly equal length, none longer than `size` unless that is below 1, that cover `length`."""
    count = -(-length // max(1, int(size)))
    return [slice(length * number // count, length * (number + 1) // count) for number in range(count)]
