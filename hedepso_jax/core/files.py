"""Writing a file so that no reader ever sees a part of it."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO


def write_atomically(
    path: Path, write: Callable[[BinaryIO], object], is_precious: bool = True
) -> None:
    """Replace `path` by what `write` puts in the file that it is given.

    A kill or an error at any moment leaves the whole of the old file or the whole of the new one.
    A kill may also leave a hidden `.partial` file beside it. Only a file that `is_precious` is
    also made to survive a power cut, which takes time.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            if is_precious:
                file.flush()
                os.fsync(file.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def read_path(path: object, argument: str) -> Path:
    """The file that an argument names."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{argument} must be the path of a file, but is {path!r}.")
    found = Path(path).expanduser().resolve()
    if found.is_dir():
        raise ValueError(f"{argument} must name a file, but {found} is a folder.")
    return found
