"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Compile without the GIL, cached on disk if it can be. A kernel allocates nothing."""
    if function is None:
        return lambda function: kernel(function, **options)
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the install folder nor the home folder is writable
        return numba.njit(**options)(function)


def inner(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """A kernel that only kernels call, so that it needs no wrapper for Python."""
    return kernel(function, no_cpython_wrapper=True, **options)
