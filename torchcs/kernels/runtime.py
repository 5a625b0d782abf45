"""How kernels are compiled, cached and spread over threads."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

_one_launch = threading.Lock()
_home_process = os.getpid()


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile without the GIL, cached on disk wherever there is a folder to write to."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the home folder is writable
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """A kernel that only kernels call. It allocates nothing, and needs no wrapper for Python."""
    bare = {"_nrt": False, "no_cpython_wrapper": True}
    return kernel(function, **bare, **options)


def launch(serial: Any, threaded: Any, tasks: int, *arguments: Any) -> None:
    """Run `serial(worker, workers, *arguments)` for each worker, on torch's thread count.

    `threaded(workers, *arguments)` is the same loop under `numba.prange`. Numba's pools survive
    neither a fork nor two launches at once, so those callers do the work on their own thread.
    """
    threads = torch.get_num_threads()
    workers = min(tasks, threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if workers < 2 or os.getpid() != _home_process or not _one_launch.acquire(blocking=False):
        serial(0, 1, *arguments)
        return
    try:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
        threaded(workers, *arguments)
    finally:
        _one_launch.release()
        if torch.get_num_threads() != threads:  # Numba's OpenMP start-up resets the shared count
            torch.set_num_threads(threads)
