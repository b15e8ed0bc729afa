"""A study's own precision, for as long as it is being read or run."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from hedepso_jax.core import checks, flags


@contextlib.contextmanager
def working_in(precision: str) -> Iterator[None]:
    """Set JAX's mode for all threads, since compilation and host functions have their own."""
    # A new thread sees the global mode, which a `with jax.enable_x64` of the user's hides here.
    with ThreadPoolExecutor(1) as other:
        was_double = other.submit(checks.float_type).result() == np.float64
    jax.config.update("jax_enable_x64", precision == "float64")
    is_hidden = checks.float_type() != precision
    try:
        with flags.in_precision(np.dtype(precision)) if is_hidden else contextlib.nullcontext():
            yield
    finally:
        jax.config.update("jax_enable_x64", bool(was_double))
