"""Telling the user's own code from that of libraries."""

import functools
import inspect
import sysconfig
import traceback
from pathlib import Path

_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


@functools.cache
def is_own_file(file: str) -> bool:
    """Whether a source file is the user's, and not a library's."""
    is_installed = file.startswith(_LIBRARIES) or _LIBRARY_FOLDERS & set(Path(file).parts)
    return not is_installed and not file.startswith("<frozen")


def last_own_frame(error: BaseException) -> traceback.FrameSummary | None:
    """The last line of the user's that an error passed through."""
    frames = reversed(traceback.extract_tb(error.__traceback__))
    return next((frame for frame in frames if is_own_file(frame.filename)), None)


def is_own(thing: object) -> bool:
    """Whether a class or module is the user's, and not a library's."""
    module = inspect.getmodule(thing)
    if module is None or module.__name__ == "__main__":
        return True
    return is_own_file(getattr(module, "__file__", None) or _LIBRARIES[0])
