"""The cores and the memory that this process may use, within the limits of any container."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def cores() -> int:
    """A quota of time counts as the whole cores that it would keep busy."""
    import joblib  # which is slow to import

    return joblib.cpu_count()


def _limits() -> Iterator[int]:
    """Those of the process's control groups and all above them. psutil does not read these."""
    for line in _OWN_GROUPS.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        own, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # no limit is written as "max"
                yield int((_GROUPS / controllers / folder / file).read_text())


@functools.cache
def memory() -> float:
    """In bytes, or infinity if it is unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # as on Windows
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.extend(_limits())
    return min(limits)
