"""Interleaved timing, peak memory, and the steps that a solver needs to reach a quality."""

import contextlib
import ctypes
import gc
import math
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from common import Experiment

from torchcs.kernels import buffers

Call = Callable[[], Any]
Watch = Callable[[Any], None]
Iterate = Callable[[int, Watch | None], Any]  # runs so many steps, showing each image to `watch`


def seconds(call: Call) -> float:
    start = time.perf_counter()
    call()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start


@contextlib.contextmanager
def neighbour() -> Iterator[None]:
    """Another process, which holds one core."""
    with subprocess.Popen([sys.executable, "-c", "while True: pass"]) as process:
        try:
            time.sleep(0.2)
            yield
        finally:
            process.kill()


def _status(field: str, process: int | str = "self") -> float:
    found = re.search(rf"{field}:\s*(\d+)", Path(f"/proc/{process}/status").read_text())
    return int(found[1]) / 1024 if found else 0.0


def peak_memory(call: Call) -> float:
    """The most MiB that a call adds: on the GPU if it uses one, else resident (Linux only)."""
    gc.collect()
    buffers.idle.clear()
    if cuda := torch.cuda.is_initialized():
        torch.cuda.reset_peak_memory_stats()
    on_device = torch.cuda.memory_allocated() if cuda else 0
    try:
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
        before = _status("VmRSS")
    except (OSError, AttributeError, TypeError):
        before = math.nan
    call()
    if cuda and (added := torch.cuda.max_memory_allocated() - on_device):
        return added / 2**20
    return before if math.isnan(before) else _status("VmHWM") - before


def peak_memory_of(command: Sequence[Any]) -> float:
    """The peak resident MiB of a whole process."""
    peak = 0.0
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(OSError):
                peak = _status("VmHWM", process.pid) or peak
            time.sleep(0.005)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return peak or math.nan


def interleaved(
    run: Experiment, sides: Mapping[str, Call], slow: float = 3.0
) -> dict[str, tuple[float, float]]:
    """Each side's first time, and the median of its later ones, taken in turns.

    A side that takes over `slow` seconds has only one later time.
    """
    first = {name: seconds(call) for name, call in sides.items()}
    later: dict[str, list[float]] = {name: [] for name in sides}
    for turn in range(run.trials):
        for name, call in sides.items():
            if turn == 0 or later[name][0] < slow:
                # A short call is repeated, so that it is not timed on the other side's caches.
                repeats = 1 + min(int(0.05 / (later[name] or [first[name]])[-1]), 50)
                later[name].append(statistics.median(seconds(call) for _ in range(repeats)))
    return {name: (first[name], statistics.median(later[name])) for name in sides}


def race(
    run: Experiment,
    case: str,
    sides: Mapping[str, Call],
    note: Callable[[str], str | None],
    memory: Mapping[str, float] | None = None,
) -> dict[str, float]:
    """Tabulate the sides against the first, and return their times."""
    times, ours, rows = interleaved(run, sides), next(iter(sides)), []
    for name, (first, usual) in times.items():
        peak = (memory or {}).get(name) or peak_memory(sides[name])
        cells = [f"{first:.3g}", f"{usual:.3g}", f"{usual / times[ours][1]:.1f}", f"{peak:.0f}"]
        rows.append([name, *cells, note(name) or ""])
    run.table(case, ["", "first call, s", "time, s", "over torchcs", "peak MiB", "settings"], rows)
    return {name: usual for name, (_, usual) in times.items()}


class _Reached(Exception):
    pass


def qualities(
    iterate: Iterate, score: Callable[[Any], float], goal: float, most: int, hold: int = 5
) -> list[float]:
    """The score of each step, until it has been at the goal for `hold` steps, less those."""
    scores: list[float] = []

    def watch(x: Any) -> None:
        scores.append(score(x))
        if len(scores) >= hold and min(scores[-hold:]) >= goal:
            raise _Reached

    try:
        iterate(most, watch)
    except _Reached:
        return scores[: len(scores) - hold + 1]
    return scores


def ours(make: Callable[..., Any], *problem: Any) -> Iterate:
    """A torchcs solver, given by its constructor, as an `Iterate`."""

    def iterate(steps: int, watch: Watch | None) -> Any:
        callback = watch and (lambda _, x: watch(x))
        return make(max_iter=steps, tol=0)(*problem, callback=callback)

    return iterate
