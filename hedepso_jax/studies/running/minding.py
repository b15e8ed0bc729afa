"""Minding an optimiser that knows nothing of us: seeding it, stopping it, and naming its faults."""

import contextlib
import random
import sys
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, NoReturn

import numpy as np

from hedepso_jax.problem import user_code

_PATIENCE = 100  # stops that an optimiser may swallow


class RunIsOver(BaseException):
    """Stops an optimiser. It is no Exception, so that `except Exception` lets it pass."""


def _at_next_line(frame: FrameType, event: str, argument: object) -> Any:
    if event == "line":
        raise RunIsOver
    return _at_next_line


class Brake:
    """A block that `pull` leaves, from however deep within it."""

    def __enter__(self) -> None:
        self._thread, self._pulls, self._tracer = threading.get_ident(), 0, sys.gettrace()
        self._start = sys._getframe(1)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if self._pulls > _PATIENCE:
            sys.settrace(self._tracer)
        return kind is RunIsOver

    def pull(self) -> NoReturn:
        if threading.get_ident() != self._thread:
            # A pool's worker would die of anything but an Exception, and leave its caller waiting.
            raise RuntimeError("The run is over.")
        self._pulls += 1
        if self._pulls > _PATIENCE:
            # A bare `except` is swallowing the stop, so it is raised again inside that handler.
            frame: FrameType | None = sys._getframe()
            while frame is not None and frame is not self._start:
                if user_code.is_own_file(frame.f_code.co_filename):
                    frame.f_trace = _at_next_line
                frame = frame.f_back
            sys.settrace(lambda *_: None)
        raise RunIsOver


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Many a script draws from the global generators, which the caller gets back as they were."""
    states = random.getstate(), np.random.get_state()
    random.seed(seed)
    np.random.seed(seed)
    try:
        yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])


def described(error: BaseException) -> str:
    """An error's first cause, which a library may have wrapped, and the user's line."""
    line = user_code.last_own_frame(error)
    while error.__cause__ is not None:
        error = error.__cause__
        line = user_code.last_own_frame(error) or line
    place = f" on line {line.lineno} of {line.filename}" if line else ""
    return f"{type(error).__name__}{place}: {error}"
