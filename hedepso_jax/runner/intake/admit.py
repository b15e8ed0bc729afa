"""Traces a job's functions, and refuses a trace that is not the function that the user wrote."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, flags, trees
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import debugging
from hedepso_jax.runner.compiling import traces
from hedepso_jax.runner.intake import handing, indices, noise, precision, probes, spoilt
from hedepso_jax.runner.intake.precision import FLOAT32, FLOAT64, OtherPrecision
from hedepso_jax.runner.job import Job, make_job, with_fixed_type
from hedepso_jax.search.algorithm import Algorithm


class Admitted(NamedTuple):
    """A job with its data as they are handed over, and the same after `traces.freeze`."""

    job: Job
    frozen: Job


def _frozen(job: Job, attempt: Problem) -> Problem:
    problem = jax.tree.map(with_fixed_type, attempt)
    return traces.freeze(job.evaluated_with(problem=problem)).problem


def _first_attempt(job: Job) -> tuple[Problem, Problem]:
    """The problem as it is handed over, and frozen."""
    errors = []
    for attempt in handing.attempts(job.problem):
        try:
            return attempt, _frozen(job, attempt)
        except Exception as error:  # the user's function may raise any
            errors.append(error)
    # The last is the most forgiving, but its stand-ins lack the methods of what they stand for.
    raise next((e for e in reversed(errors) if not isinstance(e, AttributeError)), errors[0])


def _traced(job: Job) -> tuple[Problem, Problem]:
    try:
        with warnings.catch_warnings():
            if precision.is_widened():  # JAX would round x to the type of that array
                warnings.filterwarnings("error", "scatter inputs have incompatible types")
            return _first_attempt(job)
    except (TypeError, ValueError, FutureWarning):
        if not precision.is_widened():
            raise
    with flags.in_precision(FLOAT32):
        _first_attempt(job)  # which raises a fault that has another cause
    raise OtherPrecision(
        "a function needs x to match a float32 array that was made outside it. "
        "Make that array with NumPy, or pass it in args"
    )


def admit(job: Job) -> Admitted:
    """Trace and check a job from `make_job`."""
    if flags.is_on("disable_jit") and not (checks.is_traced(job) or checks.is_inside_jit()):
        as_given = any(map(handing.needs_digits, handing.data_of(job.problem)))
        job = job.evaluated_with(problem=debugging.untraced(job.problem, as_given))
    before = noise.global_state()
    try:
        attempt, frozen = _traced(job)
    except (TypeError, AttributeError):
        if _with_pandas(job.problem) is None:
            raise
        return _on_host(job)
    has_drawn = noise.global_state() != before
    if precision.is_widened() and (checks.is_traced(frozen) or checks.is_inside_jit()):
        raise OtherPrecision("it is inside jit, vmap or grad, in float32. Call it outside them")

    if traces.bound_functions(frozen):
        noise.check_functions(frozen, has_drawn, lambda: _frozen(job, attempt))
        _check_precision(job, attempt, frozen)
        if _differs_from_pandas(job.problem, attempt, frozen):
            return _on_host(job)
    spoilt.refuse(frozen, handing.data_of(job.problem))
    indices.refuse(frozen)
    noise.check_algorithm(job)
    problem = jax.tree.map(with_fixed_type, attempt)
    return Admitted(job.evaluated_with(problem=problem), job.evaluated_with(problem=frozen))


def admit_problem(problem: Problem) -> Problem:
    """Trace and check a problem that no search goes with, and return it frozen."""
    job = make_job(problem, Algorithm(population_size=2), 0, None, None, None, 0)
    return admit(job).frozen.problem


def _check_precision(job: Job, attempt: Problem, frozen: Problem) -> None:
    """Only a trace in float64 shows all the digits of the numbers that a function closes over."""
    wide = frozen
    if checks.float_type() == FLOAT32:
        try:
            with flags.in_precision(FLOAT64), warnings.catch_warnings(action="ignore"):
                wide = _frozen(job, attempt)
        except (TypeError, ValueError):  # it has a float32 array that x must match
            return
        spoilt.refuse(wide)
    precision.check_same_function(wide)


def _from_pandas(leaves: list[Any]) -> list[Any]:
    return [leaf for leaf in leaves if hasattr(type(leaf), "iloc")]


def _with_pandas(given: Problem) -> np.ndarray | None:
    """The outputs of the user's own call, if it has columns of pandas and works with them."""
    if not _from_pandas(handing.data_of(given)) or given.is_host or checks.is_traced(given):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            return probes.outputs(handing.as_given(given))
    except Exception:  # it was written for arrays, and may raise anything on a column
        return None


def _differs_from_pandas(given: Problem, attempt: Problem, frozen: Problem) -> bool:
    """Arrays have no labels, skip no NaN and have another `std`, so they may give other values."""
    handed = jax.tree.leaves(attempt, is_leaf=lambda node: isinstance(node, trees.Static))
    kept = _from_pandas([getattr(leaf, "content", leaf) for leaf in handed])
    if len(kept) == len(_from_pandas(handing.data_of(given))) or checks.is_traced(frozen):
        return False
    own = _with_pandas(given)
    return own is not None and not probes.agree(own, probes.outputs(frozen))


def _on_host(job: Job) -> Admitted:
    """Run the functions as they are, since only pandas can compute what they mean."""
    return admit(job.evaluated_with(problem=debugging.untraced(job.problem, as_given=True)))
