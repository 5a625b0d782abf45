"""How much memory this process may use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/")


def allowed() -> int:
    """The least of the machine's bytes, its container's, and what `ulimit` still leaves."""
    known = hasattr(os, "sysconf")
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if known else 32 * 2**30
    return min([machine, *_left_by_ulimit(), *_of_containers()])


def _left_by_ulimit() -> Iterator[int]:
    with contextlib.suppress(ImportError, OSError):
        import resource

        for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                pages = int((_ROOT / "proc/self/statm").read_text().split()[field])
                yield max(limit - pages * resource.getpagesize(), 0)


def _of_containers() -> Iterator[int]:
    """The caps of this process's control groups, of either version, and of their parents."""
    with contextlib.suppress(OSError):
        for line in (_ROOT / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            old = "memory" in controllers.split(",")
            name = "memory/{}/memory.limit_in_bytes" if old else "{}/memory.max"
            for folder in (Path(group), *Path(group).parents) if old or not controllers else ():
                with contextlib.suppress(OSError, ValueError):
                    yield int((_ROOT / "sys/fs/cgroup" / name.format(f".{folder}")).read_text())
