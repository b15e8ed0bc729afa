"""The cores and the memory that this process may use, within the limits of any container."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """The process's control groups and all above them, in either version of Linux's layout."""
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(name.lstrip("/"))
                yield from (_GROUPS / controllers / each for each in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """None of them if there is no limit, which is written as "max" or as -1."""
    with contextlib.suppress(OSError, ValueError):
        found = [int(word) for name in names for word in (folder / name).read_text().split()]
        return found if min(found) > 0 else []
    return []


def cores() -> int:
    """A quota of time counts as the whole cores that it would keep busy."""
    affinity = getattr(os, "sched_getaffinity", None)
    counts = [len(affinity(0)) if affinity else os.cpu_count() or 1]
    for folder in _folders("cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        counts += [math.ceil(quota[0] / quota[1])] if len(quota) == 2 else []
    return min(counts)


@functools.cache
def memory() -> float:
    """In bytes, or infinity if it is unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for folder in _folders("memory"):
        limits += _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")
    return min(limits)
