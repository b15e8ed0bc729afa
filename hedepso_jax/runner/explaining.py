"""Explanations of a search that failed inside the user's function."""

import contextlib
import re
from collections.abc import Iterator

import jax
import numpy as np

from hedepso_jax.core import notices
from hedepso_jax.core.result import Result, Status
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.traces import bound_functions
from hedepso_jax.runner.intake import handing

_NO_THROW = (
    "Pass throw=False to the solver (diffeqsolve, for diffrax): failed solves then count as NaN, "
    "and the search goes on. A global search tries the whole box, and somewhere in it: "
)


@contextlib.contextmanager
def errors_of_callbacks() -> Iterator[None]:
    """JAX buries the error of a callback, such as diffrax's, at the end of a long message."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        causes = re.findall(r"^([\w.]*(?:Error|Exception)): (.+)$", str(error), re.MULTILINE)
        if "callback" not in str(error).partition("\n")[0].lower() or not causes:
            raise
        kind, cause = causes[-1]
        is_solver = "Equinox" in kind and re.search("solve|step|converge|singular", cause)
        start = _NO_THROW if is_solver else "A check or a callback in your function failed: "
        raise type(error)(start + cause) from error


def _count_nan(data: object) -> int:
    array = handing.as_numbers(data)
    return 0 if array is None or array.dtype.kind not in "fc" else int(np.isnan(array).sum())


def name_nan_in_data(problem: Problem, frozen: Problem, result: Result) -> None:
    """Warn if no run found a finite value, and the data hold NaN."""
    if not np.all((result.status == Status.NOT_FINITE) & ~np.isneginf(result.fun)):
        return
    places = {
        f"args[{place}]": jax.tree.leaves(arg) for place, arg in enumerate(problem.original_args)
    }
    held = [(bound.constants, bound.arrays) for bound in bound_functions(frozen)]
    places["an array that the objective uses"] = list(filter(np.ndim, jax.tree.leaves(held)))
    for place, arrays in places.items():
        if any(map(_count_nan, arrays)):
            return notices.warn(
                f"No point had a finite value. The likely cause is NaN in the data, in {place}. "
                "Leave those points out, as in keep = np.isfinite(y) and then t[keep], y[keep]."
            )
