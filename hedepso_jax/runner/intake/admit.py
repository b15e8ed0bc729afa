"""Traces a job's functions, in the first way that works, and warns of what tracing has lost."""

import functools
import warnings
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, flags, notices, resolution, trees
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import debugging
from hedepso_jax.runner.compiling import traces
from hedepso_jax.runner.compiling.programs import Shelf
from hedepso_jax.runner.intake import noise, order, probes, spoilt, ways
from hedepso_jax.runner.job import Job, with_fixed_type

# Some checks take another trace, which functions that have passed them are spared.
_PASSED: Shelf[list[bool]] = Shelf(192)
_ROUGHLY = 2e-3  # pandas computes in float64, whatever JAX does
_UNLIKE_PANDAS = (
    "JAX cannot compute with pandas, so the columns in args became plain arrays. That changes "
    "what the objective or a constraint returns: an array has no index to align or look up, does "
    "not skip NaN, and has ddof=0. Pass .to_numpy() of each column, and write it for arrays."
)


class Admitted(NamedTuple):
    """A job with its data as they are handed over, and the same after `traces.freeze`."""

    job: Job
    frozen: Job


def _frozen(job: Job, problem: Problem) -> Problem:
    return traces.freeze(job.evaluated_with(problem=problem)).problem


def _first_way(job: Job, edit: Callable[[Any], Any] = lambda leaf: leaf) -> tuple[Problem, Problem]:
    """The problem as it is handed over, and frozen."""
    errors, misread = [], None
    for way in ways.ways_to_hand_over(job.problem, edit):
        try:
            problem = jax.tree.map(with_fixed_type, way)
            frozen = _frozen(job, problem)
        except Exception as error:
            errors.append(error)
            continue
        if misread or not spoilt.misreads_counts(frozen):
            return problem, frozen
        misread = problem, frozen
    if misread:
        return misread
    # The last way is the most forgiving, but its stand-ins lack the methods of what they stand for.
    raise next((e for e in reversed(errors) if not isinstance(e, AttributeError)), errors[0])


def admit(job: Job) -> Admitted:
    """Trace and check a job from `make_job`."""
    if flags.is_on("disable_jit") and not checks.is_traced((job, jax.device_put(np.int32(0)))):
        job = job.evaluated_with(
            problem=debugging.untraced(job.problem, ways.needs_digits(job.problem))
        )
    before = noise.global_state()
    problem, frozen = _first_way(job)
    has_drawn = noise.global_state() != before
    data = ways.data_of(job.problem)

    passed = _PASSED.get(_stamp(job.problem, frozen), list)
    faults = [None if passed and not has_drawn else _noise(job, problem, frozen, has_drawn)]
    originals = data if passed else [*spoilt.held_by(data), *filter(trees.is_numeric, data)]
    faults.append(spoilt.lost_digits(frozen, originals) or spoilt.lost_rows(job.problem))
    if not faults[0]:  # noise would make any two traces differ
        if any(map(np.ma.is_masked, data)):
            faults.append(_mask_in_args(job, frozen))
        elif not passed:
            faults.append(spoilt.lost_mask(frozen, originals))
        if not passed:
            faults += [_order(job, problem, frozen), _columns(job, problem, frozen)]
    passed[:] = [] if any(faults) else [True]
    for fault in filter(None, faults):
        notices.warn(fault)
    noise.check_algorithm(job)
    return Admitted(job.evaluated_with(problem=problem), job.evaluated_with(problem=frozen))


def _stamp(given: Problem, frozen: Problem) -> Hashable:
    """What the functions say and compute, with a sample of what they close over."""

    def of_constant(constant: object) -> Hashable:
        array = ways.as_numbers(constant)
        return None if array is None else hash(resolution.sample(array).tobytes())

    functions = trees.unwrap_static([given.function, *(c.function for c in given.conditions)])
    functions = [getattr(getattr(each, "fun", None), "content", each) for each in functions]
    return (
        *(hash(getattr(each, "__code__", type(each))) for each in functions),
        *(hash((b.trace, *map(of_constant, b.constants))) for b in traces.bound_functions(frozen)),
        *given.key_orders.values(),
        *((*column.index[:8], *column.index[-8:]) for column in _from_pandas(given)),
    )


def _noise(job: Job, problem: Problem, frozen: Problem, has_drawn: bool) -> str | None:
    def trace() -> list[Any]:
        return probes.numbers_of(_frozen(job, problem))

    varies = traces.bound_functions(frozen) and noise.varies(
        probes.numbers_of(frozen), has_drawn, trace
    )
    return noise.IN_FUNCTION if varies else None


def _mask_in_args(job: Job, frozen: Problem) -> str | None:
    """Refuse a function that reads what is under a mask. One may skip NaN, or have weights."""
    others = (
        _first_way(job, functools.partial(spoilt.refilled, filling=filling))[1]
        for filling in (1.0, np.nan)
    )
    first = next(others)
    if not traces.traces_of(frozen) or probes.are_identical(frozen, first):
        return None
    if probes.agree(frozen, first) or probes.agree(frozen, next(others)):
        return None
    if checks.is_traced(frozen):  # it was judged on stand-ins
        return checks.MASKED
    raise ValueError(checks.MASKED)


def _from_pandas(problem: Problem) -> list[Any]:
    return [leaf for leaf in ways.data_of(problem) if hasattr(type(leaf), "iloc")]


def _columns(job: Job, problem: Problem, frozen: Problem) -> str | None:
    """Arrays have no labels, and their `std` is another, so compare with the user's own call."""
    is_converted = len(_from_pandas(problem)) < len(_from_pandas(job.problem))
    if not is_converted or not traces.traces_of(frozen) or checks.is_traced(frozen):
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            is_same = probes.agree(ways.as_given(job.problem), frozen, _ROUGHLY)
    except Exception:  # it runs on arrays alone, so it was written for those
        return None
    # If nothing is finite, that is explained after the search.
    return None if is_same or not probes.agree(frozen, frozen) else _UNLIKE_PANDAS


def _order(job: Job, problem: Problem, frozen: Problem) -> str | None:
    orders = job.problem.key_orders
    if not orders:
        return None
    matters = order.matters_to_host(job.problem)
    if not matters and traces.bound_functions(frozen):
        try:
            other = _frozen(job, order.as_written(problem, orders))
            matters = not (probes.are_identical(frozen, other) or probes.agree(frozen, other))
        except Exception:  # it runs in the sorted order alone, so it was written for that
            return None
    return order.complaint(orders) if matters else None
