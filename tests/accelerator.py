"""A device that holds real values, for machines without a GPU, and a meter of what it is asked.

Its tensors compute on the host but act as a GPU's: NumPy cannot see them, and they mix with neither
CPU tensors nor CPU generators. It says nothing about time.
"""

import collections
import contextlib
import functools

import torch
from torch.utils import backend_registration

NAME = "pretend"
_ALLOCATIONS = ("empty", "new_empty", "_unsafe_view")
_READ_BACKS = {"_local_scalar_dense", "nonzero", "equal", "allclose", "masked_select", "_unique2"}
_FACTORIES = (
    "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace "
    "fft_fftfreq fft_rfftfreq kaiser_window.beta"
)
_DOUBLES = torch.float64, torch.complex128
_meters = []
lacks_double = False  # as Apple's GPUs do


@contextlib.contextmanager
def meter():
    """Counts "launches", "waits" for the device, "uploads" to it, "bytes" moved, and each op."""
    _meters.append(counts := collections.Counter())
    try:
        yield counts
    finally:
        _meters.pop()


def _count(**amounts):
    for counts in _meters:
        counts.update(amounts)


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, inner):
        if lacks_double and inner.dtype in _DOUBLES:
            raise TypeError("this device has no float64")
        layout = {"strides": inner.stride(), "storage_offset": inner.storage_offset()}
        outer = cls._make_wrapper_subclass(
            cls, inner.shape, dtype=inner.dtype, device=device(), **layout
        )
        torch._C._set_conj(outer, inner.is_conj())
        torch._C._set_neg(outer, inner.is_neg())
        outer.inner = inner
        return outer

    def __repr__(self):
        return f"Remote({self.inner})"

    def __deepcopy__(self, memo):
        twin = Remote(self.inner.clone()).requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"inner": twin.inner})
        return twin

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _execute(op, *args, **kwargs or {})


def _each(change, value):
    if isinstance(value, (list, tuple)):
        return type(value)([_each(change, part) for part in value])
    return change(value)


def _stored_bytes(x):
    sides = (n for n, stride in zip(x.shape, x.stride()) if stride or not n)
    return torch.Size(sides).numel() * x.element_size()


def _execute(op, /, *args, **options):
    name, remote, local = op.overloadpacket.__name__, {}, []

    def unwrap(value):
        if isinstance(value, Remote):
            remote[id(value.inner)] = value
            traffic.append(value.inner)
            return value.inner
        if isinstance(value, torch.Generator):
            raise RuntimeError(f"{name}: the generator is the CPU's")
        if isinstance(value, torch.Tensor) and value.ndim:
            local.append(value)
        return value

    def wrap(value):
        if not isinstance(value, torch.Tensor):
            return value
        traffic.append(value)
        if op._schema.is_mutable and id(value) in remote:
            return remote[id(value)]
        return value if home else Remote(value)

    traffic, target = [], options.get("device")
    home = (target is not None and target.type == "cpu") or (
        name == "copy_" and not isinstance(args[0], Remote)
    )
    args, options = _each(unwrap, args), {key: _each(unwrap, v) for key, v in options.items()}
    indexes = name.strip("_").startswith("index_put") or name == "index"
    if local and not indexes and name != "copy_":
        raise RuntimeError(f"{name}: found tensors on both {NAME} and cpu")
    with contextlib.ExitStack() as lazy:  # the host has its own lazy conjugates to resolve
        for key in (torch._C.DispatchKey.Conjugate, torch._C.DispatchKey.Negative):
            lazy.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        result = op(*args, **options | ({"device": torch.device("cpu")} if target else {}))
    result = _each(wrap, result)
    masked = indexes and any(index is not None and index.dtype == torch.bool for index in args[1])
    fetched = home and name in ("copy_", "_to_copy")
    _count(waits=name in _READ_BACKS or masked or fetched, uploads=bool(local) and not fetched)
    if not (op.is_view or name.startswith(_ALLOCATIONS)):
        _count(launches=1, bytes=sum(map(_stored_bytes, traffic)), **{name: 1})
    return result


@functools.cache
def _registered():
    backend_registration._setup_privateuseone_for_python_backend(NAME)
    library, aten = torch.library.Library("aten", "IMPL"), torch.ops.aten
    for name, _, overload in (full.partition(".") for full in _FACTORIES.split()):
        op = getattr(getattr(aten, name), overload or "default")
        library.impl(op, functools.partial(_execute, op), "PrivateUse1")
    library.impl("_copy_from", lambda a, b, *_: _execute(aten.copy_.default, b, a), "PrivateUse1")
    return library


def device():
    _registered()
    return torch.device(NAME, 0)
