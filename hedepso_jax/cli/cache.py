"""The folder in which JAX keeps the command's compiled programs.

A file of compiled code is run when it is loaded, and holds the user's objective and data. So the
folder must be one that only its user can read or write.
"""

import os
import stat
from pathlib import Path

VARIABLE = "HEDEPSO_CACHE_DIR"
LARGEST_BYTES = 200_000_000


def cache_folder() -> Path | None:
    """The user's cache folder for this package, or None if it is turned off or there is no home."""
    chosen = os.environ.get(VARIABLE)
    if chosen is not None and chosen.strip().lower() in ("", "off"):
        return None
    try:
        usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "hedepso-jax"
        return Path(chosen or usual).expanduser()
    except RuntimeError:
        return None


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a profile private by other means
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def private_folder(name: str) -> Path | None:
    """Make a folder in the cache that no one else can read or write, or return None."""
    if (root := cache_folder()) is None:
        return None
    folder = root / name
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Whoever can write to the root could swap the folder, unless it is sticky, as /tmp is.
        if not (_is_private(root.stat()) or root.stat().st_mode & stat.S_ISVTX):
            return None
        folder.mkdir(mode=0o700, exist_ok=True)
        if not _is_private(folder.lstat()):
            return None
        folder.chmod(0o700)
    except OSError:
        return None
    return folder if os.access(folder, os.W_OK) else None
