"""Earlier copies of a checkpoint on Google Drive.

Drive's mount uploads a file some time after it is written, whatever `fsync` says. So a disconnect
can lose the latest writes, and the file with them. Two copies take turns to be refreshed, and each
is left alone long enough to arrive before the other is touched.
"""

import itertools
import math
import shutil
import time
from collections.abc import Callable
from pathlib import Path

from hedepso_jax.core import files

_FOLDERS_OF_DRIVE = {"MyDrive", "My Drive", "Shareddrives", "Shared drives"}
_SECONDS_TO_ARRIVE = 120


class Spares:
    """Those of the checkpoint at `path`. Anywhere but on Drive there are none."""

    def __init__(self, path: Path) -> None:
        is_on_drive = not _FOLDERS_OF_DRIVE.isdisjoint(path.parent.parts)
        self._original, self._due = path, -math.inf
        self._paths = [path.with_name(f"{path.name}.copy{n}") for n in (1, 2) if is_on_drive]

    def latest_first(self) -> list[Path]:
        """Those that exist."""
        return sorted(filter(Path.exists, self._paths), key=lambda path: -path.stat().st_mtime_ns)

    def refresh(self, complain: Callable[[Path, OSError], None]) -> None:
        """Copy the checkpoint over the older one, if the newer has had its time."""
        if not self._paths or time.monotonic() < self._due:
            return
        kept = self.latest_first()
        # Another call may have written the newer one just now.
        if len(kept) == 2 and abs(time.time() - kept[0].stat().st_mtime) < _SECONDS_TO_ARRIVE:
            return
        older = next((path for path in self._paths if path not in kept), None) or kept[-1]
        try:
            with self._original.open("rb") as source:
                files.write_atomically(older, lambda file: shutil.copyfileobj(source, file))
            self._due = time.monotonic() + _SECONDS_TO_ARRIVE
        except OSError as error:
            complain(older, error)

    def put_away(self, best: Path) -> Path:
        """Make way for the copies of another call. The best of these is kept, under a new name."""
        names = (Path(f"{self._original}.old{number}") for number in itertools.count(1))
        kept = best.rename(next(name for name in names if not name.exists()))
        for path in self._paths:
            path.unlink(missing_ok=True)
        return kept
