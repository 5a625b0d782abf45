"""How kernels are written: as Numba functions that allocate nothing and raise nothing."""

from collections.abc import Callable
from typing import Any

import numba
from numba import extending

_OPTIONS: Any = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
intrinsic: Any = extending.intrinsic  # its own annotations count the context as an argument


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """A function for `threads.launch` to run, or for other kernels to call."""
    if function is None:
        return lambda function: kernel(function, **options)
    return numba.njit(error_model="numpy", **_OPTIONS, **options)(function)
