"""Using the cores, and sharing them with other processes.

Threads that meet after every short operation are fast on idle cores. If another process holds one,
each meeting waits for the scheduler, and the work takes ten times as long. So waits are watched,
and where they happen fewer threads are used for a while.
"""

import collections
import contextlib
import ctypes
import functools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
_WORKERS = 8  # more would only queue for the interpreter
_STALL = 1e-3  # seconds: a wait that only the scheduler causes
_PAUSES = 0.02, 2.0  # the least and the most seconds until all threads are tried again
_HOME = os.getpid()  # no pool of threads survives a fork


class _Share(threading.local):
    """What the calling thread has found out."""

    wanted = 0  # the caller's thread count, while torch has a lower one
    default = 0  # in a worker, the count that the process had
    unwanted: threading.Event | None = None  # in a worker, set when its caller has left
    most, until, pause = 1, 0.0, _PAUSES[0]

    def of(self, threads: int) -> int:
        return min(threads, self.most) if time.perf_counter() < self.until else threads

    def stalled(self, threads: int) -> None:
        """One stall may be chance; the sooner the next one comes, the longer the pause."""
        now = time.perf_counter()
        again = now < self.until + 0.05
        self.pause = min(4 * self.pause, _PAUSES[1]) if again else _PAUSES[0]
        self.most, self.until = max(threads // 2, 1), now + self.pause


_share = _Share()


def wanted() -> int:
    """The caller's thread count. Kernels divide their work by it, whatever the load."""
    return _share.wanted or torch.get_num_threads()


@functools.cache
def _openmp() -> Any:
    """PyTorch's own threads, where they can be borrowed. They spin, and would crowd out others."""
    with contextlib.suppress(OSError, AttributeError):
        if sys.platform == "linux":
            library = ctypes.CDLL(torch._C.__file__)
            library.GOMP_parallel_start.argtypes = ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint
            return library
    return None


@functools.cache
def _helpers() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), "torchcs")


def on_each(function: Any, packet: Any) -> None:
    """Call a C function on one or more threads at once."""
    threads = _share.of(wanted()) if os.getpid() == _HOME else 1
    if threads == 1:
        function(packet)
    elif (openmp := _openmp()) is None:
        others = [_helpers().submit(function, packet) for _ in range(threads - 1)]
        try:
            function(packet)
        finally:
            for other in others:
                other.cancel() or other.result()
    else:
        start, own = time.perf_counter(), time.thread_time()
        try:
            openmp.GOMP_parallel_start(function, packet, threads)
            function(packet)
            own = time.thread_time() - own
        finally:
            openmp.GOMP_parallel_end()
        if time.perf_counter() - start > 2 * own + _STALL:
            _share.stalled(threads)


def _set_threads(threads: int, default: int) -> None:
    """For this thread alone. PyTorch also takes the count as that of later threads: undo that."""
    if threads != torch.get_num_threads():
        torch.set_num_threads(threads)
        if threads != default:
            (other := threading.Thread(target=torch.set_num_threads, args=(default,))).start()
            other.join()


def fit() -> None:
    """Within `shared`, fit torch's thread count to the free cores. Call it now and then."""
    if torch.compiler.is_compiling():
        return
    if _share.unwanted and _share.unwanted.is_set():
        raise CancelledError
    if (threads := _share.wanted) > 1 and (openmp := _openmp()) is not None:
        on_each(openmp.getpid, None)  # a meeting with nothing to do
        _set_threads(_share.of(threads), _share.default or threads)


def shared() -> contextlib.AbstractContextManager[None]:
    """A stretch of work in which torch may be left with fewer threads."""
    return contextlib.nullcontext() if torch.compiler.is_compiling() else _shared()


@contextlib.contextmanager
def _shared() -> Iterator[None]:
    threads, outer = wanted(), _share.wanted
    _share.wanted = threads
    try:
        fit()
        yield
    finally:
        _share.wanted = outer
        if not outer:
            _set_threads(threads, _share.default or threads)


def in_turn(
    work: Callable[[T], R], tasks: Iterable[T], workers: int, threads: int, ahead: int = 0
) -> Iterator[R]:
    """`map` on `workers` other threads, which have `threads` each.

    They are at most `ahead` tasks further than that. If the caller leaves, solves in them end.
    """
    unwanted, default = threading.Event(), _share.default or wanted()

    def begin() -> None:
        _share.unwanted, _share.default = unwanted, default
        _set_threads(threads, default)

    waiting: collections.deque[Future[R]] = collections.deque()
    pool = ThreadPoolExecutor(workers, "torchcs", begin)
    try:
        for task in tasks:
            waiting.append(pool.submit(work, task))
            if len(waiting) > workers + ahead:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        unwanted.set()
        pool.shutdown(cancel_futures=True)


def spread(work: Callable[[T], R], tasks: Sequence[T], most: int = _WORKERS) -> Iterator[R]:
    """`map`, with the cores divided among the tasks: they never wait for each other."""
    threads = wanted()
    if (workers := min(threads, len(tasks), most, _WORKERS)) < 2:
        return map(work, tasks)
    return in_turn(work, tasks, workers, threads // workers, ahead=workers)
