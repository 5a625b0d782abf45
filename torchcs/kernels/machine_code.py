"""Kernels as C functions, kept on disk.

Numba has a cache too, but to read it Numba starts its whole compiler, which takes longer than most
reconstructions. These files need only LLVM's loader.
"""

import contextlib
import ctypes
import functools
import hashlib
import logging
import os
import threading
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba import types

from .._files import cache_folder, replacing
from .runtime import intrinsic

Kinds = tuple[Any, ...]  # for each argument: a number's type, or an array's dtype and axes
Entry = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_HERE = Path(__file__).parent
_one_at_a_time = threading.Lock()
_loaded: dict[tuple[Any, Kinds], tuple[Any, Any]] = {}  # with the engine that holds the code


def entry(work: Any, kinds: Kinds) -> Any:
    """The C function that runs `work` on a packet of 64-bit words.

    They are: how many workers have been claimed, how many there are, and the arguments, an array
    being its address and its shape. Each thread that calls it claims workers until none is left.
    """
    if (work, kinds) not in _loaded:
        with _one_at_a_time:
            if (work, kinds) not in _loaded:
                engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
                engine.add_object_file(llvm.ObjectFileRef.from_data(_kept(work, kinds)))
                engine.finalize_object()
                _loaded[work, kinds] = Entry(engine.get_function_address("entry")), engine
    return _loaded[work, kinds][0]


@functools.cache
def _processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        return llvm.get_host_cpu_name(), ""


def _machine() -> Any:
    processor, target = _processor(), llvm.Target.from_triple(llvm.get_process_triple())
    placing = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(*processor, opt=3, reloc=placing, jit=True)


def _kept(work: Any, kinds: Kinds) -> bytes:
    """The object file, from the first folder that has it whole, or else newly made."""
    function = work.py_func
    sources = sorted({*_HERE.glob("*.py"), Path(function.__code__.co_filename)})
    made_of = function.__module__, function.__qualname__, getattr(work, "made_for", None), kinds
    digest = hashlib.sha256(repr((made_of, _processor(), numba.__version__)).encode())
    digest.update(b"".join(source.read_bytes() for source in sources))
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    folders = [Path(chosen)] if chosen else [_HERE / "__pycache__", cache_folder("kernels")]
    paths = [folder / f"{function.__name__}-{digest.hexdigest()[:24]}.o" for folder in folders]
    for path in paths:
        with contextlib.suppress(OSError):
            content = path.read_bytes()
            if hashlib.sha256(content[:-32]).digest() == content[-32:]:
                return content[:-32]
    name = function.__module__.rpartition(".")[2].replace("_", " ")
    logging.getLogger(__name__).info("compiling the %s kernel for this processor, once", name)
    code = _compiled(work, kinds)
    for path in paths:
        with contextlib.suppress(OSError), replacing(path) as temporary:
            temporary.write_bytes(code + hashlib.sha256(code).digest())
        if os.path.exists(path):
            break
    return code


def _compiled(work: Any, kinds: Kinds) -> bytes:
    scope = {"work": work, "np": np, "carray": numba.carray, "claim": _claim, "at": _pointer}
    exec(_source(kinds), scope)
    function = numba.cfunc(types.void(types.voidptr), error_model="numpy")(scope["entry"])
    module, stubs = llvm.parse_assembly(function.inspect_llvm()), ir.Module()
    module.get_function(function.native_name).name = "entry"
    # What would report an exception is not there in a process that has not started the compiler.
    for part in module.functions:
        if part.is_declaration and part.name.startswith(("numba_", "NRT_", "Py", "_Py")):
            stub = ir.Function(stubs, ir.FunctionType(ir.VoidType(), []), part.name)
            ir.IRBuilder(stub.append_basic_block()).ret_void()
    stubs.triple, stubs.data_layout = module.triple, module.data_layout
    module.link_in(llvm.parse_assembly(str(stubs)))
    return _machine().emit_object(module)


def _source(kinds: Kinds) -> str:
    arguments, place = [], 2
    for kind in kinds:
        if isinstance(kind, tuple):
            shape = "".join(f"words[{place + 1 + axis}], " for axis in range(kind[1]))
            arguments.append(f"carray(at(words[{place}]), ({shape}), np.{kind[0].name})")
            place += kind[1]
        else:
            words = "reals" if np.dtype(kind).kind == "f" else "words"
            arguments.append(f"np.{np.dtype(kind).type.__name__}({words}[{place}])")
        place += 1
    return f"""
def entry(packet):
    words, reals = carray(packet, {place}, np.int64), carray(packet, {place}, np.float64)
    for _ in range(words[1]):
        worker = claim(packet)
        if worker >= words[1]:
            break
        work(worker, words[1], {", ".join(arguments)})
"""


@intrinsic
def _claim(context, packet):  # type: ignore[no-untyped-def]
    """The packet's first word, which is then raised by one, atomically."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        counter = builder.bitcast(values[0], word.as_pointer())
        return builder.atomic_rmw("add", counter, word(1), "seq_cst")

    return types.int64(packet), generate


@intrinsic
def _pointer(context, address):  # type: ignore[no-untyped-def]
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate
