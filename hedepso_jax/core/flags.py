"""JAX's debugging flags, which are meant for the user's functions and not for the solver.

The solver marks what is unknown with NaN, and its loops cannot run without `jit`. So each public
entry turns the flags off, and they are turned on again around the user's own code.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping

import jax
import jax.experimental
import numpy as np

_OFF: dict[str, object] = {
    "debug_nans": False,
    "debug_infs": False,
    "disable_jit": False,
    "check_tracer_leaks": False,
    "numpy_rank_promotion": "allow",
    "numpy_dtype_promotion": "standard",
}

_users: contextvars.ContextVar[Mapping[str, object] | None] = contextvars.ContextVar(
    "flags", default=None
)


def _present() -> dict[str, object]:
    return {name: getattr(jax.config, f"jax_{name}") for name in _OFF}


@contextlib.contextmanager
def _set(flags: Mapping[str, object], users: Mapping[str, object] | None) -> Iterator[None]:
    present, token = _present(), _users.set(users)
    with contextlib.ExitStack() as stack:
        stack.callback(_users.reset, token)
        for name, value in flags.items():
            if present[name] != value:
                stack.enter_context(getattr(jax, name)(value))
        yield


@contextlib.contextmanager
def turned_off() -> Iterator[None]:
    """For the solver's code. It also serves as a decorator."""
    with _set(_OFF, _users.get() or _present()):
        yield


@contextlib.contextmanager
def restored(is_tracing: bool = False) -> Iterator[None]:
    """For the user's code. Without `jit`, its loops could not be traced."""
    users = _users.get() or {}
    with _set({n: v for n, v in users.items() if not (is_tracing and n == "disable_jit")}, None):
        yield


def is_on(name: str) -> bool:
    """Whether the user has turned on a flag such as "debug_nans"."""
    return bool((_users.get() or _present())[name])


def in_precision(dtype: np.dtype) -> contextlib.AbstractContextManager[object]:
    """JAX's 64-bit mode, or its 32-bit mode, for this thread."""
    mode = vars(jax if hasattr(jax, "enable_x64") else jax.experimental)["enable_x64"]
    return mode(bool(dtype == np.float64))
