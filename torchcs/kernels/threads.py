"""One way to spread any kernel over threads.

Numba's OpenMP threads are torch's own, which spin between operations and would crowd out a pool of
ours. They are handed the kernel's address: one that is named inside a `prange` loop is compiled
twice more, which doubles the wait at the first call.
"""

import os
import threading
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import prange, types
from numba.core import cgutils
from numba.extending import intrinsic

from .runtime import inner, kernel

_one_launch = threading.Lock()
_home_process = os.getpid()
_addresses: dict[tuple[Any, ...], int] = {}


def launch(work: Any, tasks: int, *arguments: Any) -> None:
    """Run the kernel `work(worker, workers, *arguments)` for each worker, on torch's thread count.

    Numba's pools survive neither a fork nor two launches at once, so those callers do the work on
    their own thread.
    """
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    workers = min(tasks, threads)
    if workers < 2 or os.getpid() != _home_process or not _one_launch.acquire(blocking=False):
        work(0, 1, *arguments)
        return
    try:
        numba.set_num_threads(threads)
        _spread(_address(work, arguments), workers, arguments)
    finally:
        _one_launch.release()
        if torch.get_num_threads() != wanted:  # Numba's OpenMP start-up resets the shared count
            torch.set_num_threads(wanted)


def _address(work: Any, arguments: tuple[Any, ...]) -> int:
    """Where the machine code of `work` for such arguments lies."""
    kinds = [
        (a.dtype, a.ndim, a.flags.num) if type(a) is np.ndarray else type(a) for a in arguments
    ]
    if (key := (work, *kinds)) not in _addresses:
        signature = (types.intp, types.intp, *map(numba.typeof, arguments))
        work.compile(signature)
        compiled = work.overloads[signature]
        _addresses[key] = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    return _addresses[key]


@intrinsic
def _bind(context, address, workers, arguments):  # type: ignore[no-untyped-def]
    """A C function `task(packet, worker)` that calls the kernel, and its packet, as addresses."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        packet = cgutils.alloca_once_value(builder, cgutils.pack_struct(builder, values))
        index = values[0].type
        task = ir.Function(builder.module, ir.FunctionType(ir.VoidType(), [index] * 2), "task")
        task.linkage = "internal"
        body = ir.IRBuilder(task.append_basic_block())
        contents = body.load(body.inttoptr(task.args[0], packet.type))
        place, count, rest = cgutils.unpack_tuple(body, contents, 3)
        kinds, convention = (types.intp, types.intp, *arguments), context.call_conv
        work = body.inttoptr(place, convention.get_function_type(types.none, kinds).as_pointer())
        given = (task.args[1], count, *cgutils.unpack_tuple(body, rest, len(arguments)))
        convention.call_function(body, work, types.none, kinds, given)
        body.ret_void()
        return cgutils.pack_array(builder, [builder.ptrtoint(p, index) for p in (task, packet)])

    return types.UniTuple(types.intp, 2)(address, workers, arguments), generate


@intrinsic
def _call(context, task, packet, worker):  # type: ignore[no-untyped-def]
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [values[0].type] * 2)
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    return types.void(types.intp, types.intp, types.intp), generate


@inner(parallel=True)
def _on_each_thread(task: int, packet: int, workers: int) -> None:
    for worker in prange(workers):
        _call(task, packet, worker)  # type: ignore[call-arg, arg-type]


@kernel
def _spread(address: int, workers: int, arguments: tuple[Any, ...]) -> None:
    task, packet = _bind(address, workers, arguments)  # type: ignore[call-arg, arg-type, var-annotated]
    _on_each_thread(task, packet, workers)
