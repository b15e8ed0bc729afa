"""Advisory locks, which the system releases when a process dies."""

import contextlib
from pathlib import Path

import filelock


def acquire(folder: Path, wait: bool) -> contextlib.ExitStack | None:
    """A context that holds the folder's lock until it ends, or None if another process has it.

    Where there are no locks, every process goes ahead. Work may then be repeated, harmlessly,
    whereas a marker file that a dead machine left on a shared drive would stop all others.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(
        folder / ".lock", thread_local=False, blocking=wait, fallback_to_soft=False
    )
    held = contextlib.ExitStack()
    try:
        held.enter_context(lock)
    except filelock.Timeout:
        return None
    except OSError:
        pass
    return held
