"""Memory that is used again.

The C allocator gives large blocks back to the system, and touching a fresh one costs as much as
a wavelet transform of it. A solver asks for the same sizes at every step.
"""

import contextlib
import functools
import math
import weakref
from collections import deque
from typing import Any

import numpy as np

_HEAP = 31 * 2**20  # bytes; glibc keeps no block above 32 MiB
_LARGEST = 2**26  # with four kept, at most 256 MiB lie idle
idle: deque[np.ndarray] = deque(maxlen=4)


@functools.cache
def widen_heap() -> None:
    """Have glibc keep freed blocks: it does so up to the largest size that it has seen freed."""
    np.empty(_HEAP, np.uint8)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty`; if too large for the heap, in the memory of an array that is no longer used."""
    widen_heap()
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not _HEAP < size <= _LARGEST:
        return np.empty(shape, dtype)
    memory = _claim(size)
    # Through a memoryview, so that every view refers to `array` and not straight to `memory`.
    array = np.frombuffer(memory.data, dtype)
    weakref.finalize(array, idle.append, memory)
    return array.reshape(shape)


def _claim(size: int) -> np.ndarray:
    with contextlib.suppress(IndexError):  # another thread took the last one
        for _ in range(len(idle)):
            if len(memory := idle.pop()) == size:
                return memory
            idle.appendleft(memory)
    return np.empty(size, np.uint8)


def aligned(rows: int, length: int, dtype: Any) -> np.ndarray:
    """Unset rows of at least this length, in which no vector straddles two cache lines."""
    length += -length % 16
    memory = np.empty(rows * length + 16, dtype)
    start = -memory.ctypes.data % 64 // memory.itemsize
    return memory[start : start + rows * length].reshape(rows, length)
