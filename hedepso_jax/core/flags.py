"""JAX's modes: those that the solver needs, and those that the user's own code expects.

The solver marks what is unknown with NaN, and its loops cannot run without `jit`. So each public
entry turns the debugging flags off, and they are turned on again around the user's own code. Code
that is not traced, such as a host function or a callback, also gets the user's own precision back.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping

import jax
import jax.experimental
import numpy as np
from jax.typing import DTypeLike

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
    return {name: getattr(jax.config, f"jax_{name}") for name in (*_OFF, "enable_x64")}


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
def restored(is_tracing: bool = False, keeps_precision: bool = False) -> Iterator[None]:
    """For the user's code. Without `jit`, its loops could not be traced."""
    kept = {"disable_jit": is_tracing, "enable_x64": keeps_precision}
    with _set({name: on for name, on in (_users.get() or {}).items() if not kept.get(name)}, None):
        yield


def is_on(name: str) -> bool:
    """Whether the user has turned on a flag such as "debug_nans"."""
    return bool((_users.get() or _present())[name])


def users_precision() -> np.dtype:
    """The precision that JAX had when the user made the call."""
    return np.dtype(np.float64 if is_on("enable_x64") else np.float32)


def in_precision(dtype: DTypeLike) -> contextlib.AbstractContextManager[object]:
    """JAX's 64-bit mode, or its 32-bit mode, for this thread."""
    return jax.enable_x64(bool(np.dtype(dtype) == np.float64))
