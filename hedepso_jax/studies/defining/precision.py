"""A study's own precision, for as long as it is being read or run."""

import contextlib
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from hedepso_jax.core import checks, flags
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.intake import precision
from hedepso_jax.runner.intake.admit import admit_problem


@contextlib.contextmanager
def working_in(dtype: str, is_chosen: bool = True) -> Iterator[None]:
    """Set JAX's mode for all threads, since compilation and callbacks have their own.

    A precision that `is_chosen` by the user also becomes the mode of their own functions.
    """
    # A new thread sees the global mode, which a `with jax.enable_x64` of the user's hides here.
    with ThreadPoolExecutor(1) as other:
        was_double = other.submit(checks.float_type).result() == np.float64
    with flags.turned_off(), contextlib.ExitStack() as stack:
        stack.callback(jax.config.update, "jax_enable_x64", bool(was_double))
        jax.config.update("jax_enable_x64", dtype == "float64")
        if checks.float_type() != dtype:
            stack.enter_context(flags.in_precision(dtype))
        if is_chosen:
            stack.enter_context(flags.restored(keeps_precision=True))
            stack.enter_context(flags.turned_off())
        yield


@flags.turned_off()
def suited_to(problems: Iterable[Problem], device: jax.Device) -> str:
    """The precision that `minimize` would take, if it had to take one for all these problems."""

    def admit_all() -> None:
        for problem in problems if precision.is_widened() else ():
            try:
                admit_problem(problem)
            except precision.OtherPrecision:
                raise
            except Exception:  # the user's code may fail in any way, and its cells then say why
                continue

    return str(precision.first_that_works(precision.candidates(None, device), admit_all)[0])
