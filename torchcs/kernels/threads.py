"""One way to run any kernel, on as many threads as are free."""

import struct
from typing import Any

import numpy as np

from . import cores
from .machine_code import entry


def launch(work: Any, tasks: int, *arguments: Any) -> None:
    """Run the kernel `work(worker, workers, *arguments)` once for each worker.

    There are as many as torch has threads, and at most `tasks`. Arrays must be contiguous.
    """
    workers = max(min(tasks, cores.wanted()), 1)
    kinds: list[Any] = []
    words, layout = [0, workers], "qq"
    for argument in arguments:
        if type(argument) is np.ndarray:
            assert argument.flags.c_contiguous
            kinds.append((argument.dtype, argument.ndim))
            words += argument.ctypes.data, *argument.shape
            layout += "q" * (1 + argument.ndim)
        else:
            kinds.append(type(argument))
            words.append(argument)
            layout += "d" if isinstance(argument, (float, np.floating)) else "q"
    function, packet = entry(work, tuple(kinds)), np.empty(len(words), np.int64)
    struct.pack_into(layout, packet.data, 0, *words)
    if workers == 1:
        function(packet.ctypes.data)
    else:
        cores.on_each(function, packet.ctypes.data)
