"""Counters that are independent of the package's own."""

import contextlib
import sys

import jax
import numpy as np


class Spy:
    """A traced objective that keeps every point at which it is really computed."""

    def __init__(self, fun):
        self.fun, self._points = fun, []

    def __call__(self, x, *args):
        jax.debug.callback(lambda x: self._points.append(np.array(x)), x)
        return self.fun(x, *args)

    def take(self):
        """The points since the last call."""
        jax.effects_barrier()
        points, self._points[:] = np.array(self._points), []
        return points


class SerialCalls:
    """A traced objective that counts its calls. One on a batch of points or of runs counts once."""

    def __init__(self, fun):
        self.fun, self._calls = fun, []

        @jax.custom_batching.custom_vmap
        def note(x):
            jax.debug.callback(lambda: self._calls.append(None))
            return x

        note.def_vmap(lambda _, is_batched, x: (note(x), is_batched[0]))
        self._note = note

    def __call__(self, x, *args):
        fixed = jax.lax.stop_gradient(x)
        return self.fun(x + (self._note(fixed) - fixed), *args)  # an unused call could be dropped

    def take(self):
        """The calls since it was last asked."""
        jax.effects_barrier()
        count, self._calls[:] = len(self._calls), []
        return count


class HostSpy:
    """The same for a NumPy objective."""

    def __init__(self, fun):
        self.fun, self._points = fun, []

    def __call__(self, x, *args):
        self._points.append(np.array(x))
        return self.fun(x, *args)

    take = Spy.take


_watchers = {}


def _listen(event, *_, **__):
    is_refused = "No such compile option" in str(sys.exception())  # by an older XLA
    if event == "/jax/core/compile/backend_compile_duration" and not is_refused:
        for seen in list(_watchers.values()):
            seen.append(event)


jax.monitoring.register_event_duration_secs_listener(_listen)


@contextlib.contextmanager
def compilations():
    """Yield a list that gains an entry for each program that XLA compiles."""
    seen = []
    _watchers[id(seen)] = seen
    try:
        yield seen
    finally:
        del _watchers[id(seen)]


def assert_same_bits(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(np.testing.assert_array_equal, first, second)
