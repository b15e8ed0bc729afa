"""Every answer of a host function since the last save, so that none is ever paid for twice.

The file lies beside the checkpoint. Its first line names the checkpoint that it belongs to, and
each further line is one answer, written as soon as it is known.
"""

import collections
import contextlib
import glob
import hashlib
import json
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from hedepso_jax.core import files

FORMAT = "hedepso-jax journal"
VERSION = 1

# A written line survives the process. Surviving the machine takes longer than a quick function.
_SYNC_SECONDS = 0.1


def _key(run: int, label: int, point: np.ndarray) -> str:
    return f"{run}/{label}/{hashlib.sha256(point.tobytes()).hexdigest()[:24]}"


def _line(entry: object) -> bytes:
    # It starts with the line break, so that a line which a kill cut short spoils no other.
    return b"\n" + json.dumps(entry).encode()


def paths_beside(checkpoint: Path) -> list[Path]:
    """The journals of all processes that have written to this folder."""
    return sorted(checkpoint.parent.glob(glob.escape(checkpoint.name) + ".journal*"))


class Journal:
    """One process's answers. `token` is that of the checkpoint; `complain` hears of a full disk."""

    def __init__(
        self,
        checkpoint: Path,
        token: str,
        process: int,
        complain: Callable[[Path, OSError], None],
    ) -> None:
        self.checkpoint = checkpoint
        self.path = checkpoint.with_name(f"{checkpoint.name}.journal{process or ''}")
        self._header = json.dumps({"format": FORMAT, "version": VERSION, "token": token}).encode()
        self._token, self._complain, self._synced = token, complain, time.monotonic()
        self._kept: dict[str, collections.deque[list[float]]] = {}
        self._since_mark: list[bytes] = []
        self._file: BinaryIO | None = None
        self._unwritten = b""
        # Runs may go to other processes than last time, so each reads all that it can see.
        self._is_begun = self.path in [
            path for path in paths_beside(checkpoint) if self._read(path)
        ]

    def _read(self, path: Path) -> bool:
        """Whether the file belongs to the checkpoint. One that was deleted leaves stale answers."""
        try:
            header, *lines = path.read_bytes().split(b"\n")
            if json.loads(header)["token"] != self._token:
                return False
        except (OSError, ValueError, KeyError, TypeError):
            return False
        for line in lines:
            with contextlib.suppress(ValueError, TypeError):
                key, outputs = json.loads(line)
                self._kept.setdefault(key, collections.deque()).append(outputs)
        return True

    def recall(self, run: int, label: int, point: np.ndarray) -> list[float] | None:
        """The answer that was given before. A noisy function's come back in their order."""
        key = _key(run, label, point)
        if not self._kept.get(key):
            return None
        outputs = self._kept[key].popleft()
        self._since_mark.append(_line([key, outputs]))
        return outputs

    def note(self, run: int, label: int, points: np.ndarray, outputs: np.ndarray) -> None:
        """Write down some answers. If that fails, they are tried again with the next ones."""
        for point, row in zip(points, outputs.tolist(), strict=True):
            self._since_mark.append(_line([_key(run, label, point), row]))
            self._unwritten += self._since_mark[-1]
        try:
            if self._file is None:
                if not self._is_begun:
                    self._begin(b"")
                self._file = self.path.open("ab")
            self._file.write(self._unwritten)
            self._file.flush()
            if time.monotonic() >= self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
            self._unwritten = b""
        except OSError as error:
            self.close()
            self._complain(self.path, error)

    def mark(self) -> None:
        """Note that the runs are in a state that can be saved and holds all answers so far."""
        self._since_mark.clear()

    def settle(self, is_finished: bool) -> None:
        """The state of the last mark is saved. Keep only the answers that it does not hold."""
        self.close()
        self._kept = {key: rows for key, rows in self._kept.items() if rows and not is_finished}
        later = (_line([key, row]) for key, rows in self._kept.items() for row in rows)
        with contextlib.suppress(OSError):  # needless answers do no harm
            if lines := b"".join((*self._since_mark, *later)):
                self._begin(lines)
            else:
                self.path.unlink(missing_ok=True)
                self._is_begun = False
            self._unwritten = b""

    def close(self) -> None:
        if self._file is not None:
            with contextlib.suppress(OSError):
                self._file.close()
        self._file = None

    def _begin(self, lines: bytes) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(self.path, lambda file: file.write(self._header + lines))
        self._is_begun = True
