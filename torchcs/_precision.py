"""Keeping the physics in full precision, whatever the user has allowed their networks."""

import contextlib
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """Suspend autocast and TF32 on the device of `x`: either would cap the quality."""
    device = x.device.type
    autocast = device != "meta" and torch.is_autocast_enabled(device)
    if device in ("cpu", "meta") or torch.compiler.is_compiling():
        return torch.autocast(device, enabled=False) if autocast else contextlib.nullcontext()
    both = contextlib.ExitStack()
    both.enter_context(_without_tf32)
    if autocast:
        both.enter_context(torch.autocast(device, enabled=False))
    return both


class _WithoutTF32:
    """The switch is the whole process's, so the first thread in turns it, and the last one out."""

    def __init__(self) -> None:
        self.lock, self.inside = threading.Lock(), 0
        self.undo: Callable[[], None] = lambda: None

    def __enter__(self) -> None:
        with self.lock:
            self.inside += 1
            if self.inside == 1:
                self.undo = _switch_off()

    def __exit__(self, *error: Any) -> None:
        with self.lock:
            self.inside -= 1
            if not self.inside:
                self.undo()


def _switch_off() -> Callable[[], None]:
    """By the same of PyTorch's two interfaces as it was switched on: they must not be mixed."""
    backend: Any = torch.backends.cuda.matmul
    if backend.fp32_precision != "tf32":
        return lambda: None
    try:
        before = torch.get_float32_matmul_precision()
    except RuntimeError:
        before = "highest"
    if before == "highest":
        backend.fp32_precision = "ieee"
        return lambda: setattr(backend, "fp32_precision", "tf32")
    torch.set_float32_matmul_precision("highest")
    return lambda: torch.set_float32_matmul_precision(before)


_without_tf32 = _WithoutTF32()
