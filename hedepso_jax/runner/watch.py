"""What watches a search from the host: the progress bar, the clock, the callback and signals."""

import contextlib
import functools
import math
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from types import FrameType
from typing import Any

from hedepso_jax.core import checks, flags
from hedepso_jax.core.result import Result, Status

_PATIENCE = 1.0  # seconds of work before a bar appears unasked, or says that it is compiling
_HEARING = 0.1  # seconds within which a wait notices Ctrl-C
# What a scheduler or a closing terminal sends.
_ENDINGS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


def is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class Watch:
    """Holds the reason to stop, once there is one."""

    def __init__(
        self, progress: bool | None, callback: Callable[..., Any] | None, max_seconds: float | None
    ) -> None:
        if progress not in (None, True, False):
            raise ValueError(f"progress must be True, False or None, but is {progress!r}.")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one Result, but is {callback!r}.")
        self.callback = callback
        self.has_time_limit = max_seconds is not None
        self.reason: Status | None = None
        self._progress = progress
        self._seconds = (
            checks.within(max_seconds, "max_seconds", 0) if self.has_time_limit else math.inf
        )
        self._deadline, self._waited = math.inf, 0.0
        self._bar: Any = None
        self._notice: Any = None
        self._compiling_seconds, self._is_compiling = 0.0, False
        self._ending: Callable[[], object] | None = None
        self._process = os.getpid()

    def start_clock(self) -> None:
        """Start counting toward `max_seconds`."""
        self._deadline = self.working_seconds() + self._seconds

    def working_seconds(self) -> float:
        """A clock that stands still during compilation."""
        return time.monotonic() - self._waited

    def should_stop(self) -> bool:
        if self.reason is None and self.working_seconds() >= self._deadline:
            self.reason = Status.TIME_LIMIT
        return self.reason is not None

    @flags.restored()
    def call_back(self, result: Result) -> None:
        """Show the callback the search so far. As in SciPy, True or StopIteration stops it."""
        assert self.callback is not None
        try:
            if self.callback(result):
                self.reason = self.reason or Status.STOPPED_BY_CALLBACK
        except StopIteration:
            self.reason = self.reason or Status.STOPPED_BY_CALLBACK
        except KeyboardInterrupt:
            self.reason = Status.INTERRUPTED

    @property
    def is_shown(self) -> bool:
        return is_interactive() if self._progress is None else bool(self._progress)

    @property
    def says_when_compiling(self) -> bool:
        return self.is_shown

    def show(self, evaluations: int) -> None:
        """Move the bar to `evaluations`."""
        self._compiling_seconds = 0.0
        if self._bar is not None:
            self._bar.update(evaluations - self._bar.n)

    def say(self, news: str) -> None:
        """Put some words on the bar, or take them off. Before the search, they are the bar."""
        if self._bar is not None:
            self._bar.delay = 0
            self._bar.set_description_str(news)
        elif news:
            self._notice = _bar(bar_format="{desc}", desc=news)
        elif self._notice is not None:
            self._notice.close()

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        """Stop the clock of `max_seconds`, and say so once the wait has lasted a second."""
        if self._is_compiling:
            yield
            return
        started, self._is_compiling, has_said = time.monotonic(), True, threading.Event()

        def announce() -> None:
            has_said.set()
            self.say("compiling...")

        wait = max(_PATIENCE - self._compiling_seconds, 0.02)
        timer = threading.Timer(wait, announce)
        if self.says_when_compiling:
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            if timer.is_alive():
                timer.join()
            if has_said.is_set():
                self.say("")
            seconds, self._is_compiling = time.monotonic() - started, False
            self._compiling_seconds += seconds
            self._waited += seconds

    def waits_for(self, compilations: Iterable[futures.Future[Any]]) -> bool:
        """Wait until they are done. Returns False if Ctrl-C comes first."""
        if pending := [each for each in compilations if not each.done()]:
            with self.compiling():
                while futures.wait(pending, _HEARING).not_done:
                    if self.reason is Status.INTERRUPTED:
                        return False
        return True

    @contextlib.contextmanager
    def watching(self, total: int, has_bar: bool = True, saves: bool = False) -> Iterator[None]:
        """Show the bar, and turn a first Ctrl-C into a reason to stop. A second one raises.

        If the search `saves`, a signal that would end the process waits until it has.
        """
        with contextlib.ExitStack() as stack:
            stack.callback(self._end_as_asked)
            if has_bar and self.is_shown:
                delay = 0 if self._progress else _PATIENCE
                self._bar = _bar(total=total, unit=" evals", unit_scale=True, delay=delay)
                stack.enter_context(self._bar)
            if threading.current_thread() is threading.main_thread():
                if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
                    signal.signal(signal.SIGINT, self._interrupt)
                    stack.callback(signal.signal, signal.SIGINT, signal.default_int_handler)
                for number in _ENDINGS if saves else ():
                    if (usual := signal.getsignal(number)) not in (signal.SIG_IGN, None):
                        signal.signal(number, functools.partial(self._put_off, usual))
                        stack.callback(signal.signal, number, usual)
            yield

    def _interrupt(self, *_: object) -> None:
        if self.reason is Status.INTERRUPTED:
            raise KeyboardInterrupt
        self.reason = Status.INTERRUPTED

    def _put_off(self, usual: object, number: int, frame: FrameType | None) -> None:
        """Handle a signal as usual, except that the ending, if it leads to one, waits."""

        def end() -> None:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

        ending: Callable[[], object] = end
        if callable(usual):
            try:
                usual(number, frame)
                return
            except BaseException as error:  # such as that of sys.exit
                ending = functools.partial(_raise, error)
        # A second signal does not wait, nor does a worker that a simulator has forked.
        if self._ending is not None or os.getpid() != self._process:
            ending()
        self.reason, self._ending = Status.INTERRUPTED, ending

    def _end_as_asked(self) -> None:
        if self._ending is not None:
            ending, self._ending = self._ending, None
            ending()


def _raise(error: BaseException) -> None:
    raise error


def _bar(**options: object) -> Any:
    # The plain bar works in notebooks too, without widgets.
    from tqdm import tqdm

    return tqdm(leave=False, **options)
