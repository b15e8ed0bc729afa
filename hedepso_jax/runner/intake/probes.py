"""What the traces of a problem hold, and what they compute at a few points."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from hedepso_jax.core import checks, trees
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.traces import Bound, bound_functions
from hedepso_jax.runner.intake import handing

_PROBES = 4


def numbers_in(program: object) -> Iterator[Any]:
    """Every number that is written into a trace, in order."""
    if isinstance(program, ClosedJaxpr):
        yield from program.consts
        program = program.jaxpr  # which is the same object in a recent JAX
    if isinstance(program, Jaxpr):
        for equation in program.eqns:
            yield from numbers_in([*equation.invars, *equation.params.values()])
            yield equation.params.get("start_indices") or 0
        yield from numbers_in(program.outvars)
    elif isinstance(program, Literal):
        yield program.val
    elif isinstance(program, list | tuple):
        for part in program:
            yield from numbers_in(part)


def numbers_of(frozen: Problem) -> list[Any]:
    """The same for all of a problem's traces, with their constants."""
    bound = bound_functions(frozen)
    return [n for each in bound for n in (*each.constants, *numbers_in(each.trace.jaxpr))]


def are_equal(first: list[Any], second: list[Any]) -> bool:
    """Whether two lists hold the same arrays, as far as their values are known."""

    def is_equal(one: Any, other: Any) -> bool:
        if one is other or checks.is_traced((one, other)):
            return True
        one, other = (jax.random.key_data(x) if trees.is_key(x) else x for x in (one, other))
        return np.array_equal(one, other) or np.array_equal(one, other, equal_nan=True)

    return len(first) == len(second) and all(map(is_equal, first, second))


def at_hand(values: Mapping[Any, object]) -> dict[Any, np.ndarray]:
    """Those of the values whose numbers are known."""
    arrays = ((key, handing.as_numbers(value)) for key, value in values.items())
    return {key: array for key, array in arrays if array is not None}


def inputs_of(frozen: Problem, bound: Bound) -> dict[Any, np.ndarray]:
    """The known arrays that go into one of a problem's traces, by their variables there."""
    key = [None] * (frozen.is_noisy and bound is frozen.function)
    given = (*bound.constants, None, *bound.arrays, *key, *jax.tree.leaves(frozen.data))
    return at_hand(dict(zip(bound.trace.jaxpr.invars, given, strict=False)))


def outputs(problem: Problem) -> np.ndarray:
    """The outputs of the functions that are not on the host, with a row for each of some points."""
    lower, upper = map(np.asarray, problem.space.first or (problem.box.lower, problem.box.upper))
    points = lower + (upper - lower) * np.random.default_rng(0).random((_PROBES, problem.dim))
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        points = np.array(problem.space.to_variables(jax.device_put(points)))
        rows = ([part for part in problem.traced_outputs(x) if part is not None] for x in points)
        return np.array(list(map(np.concatenate, rows)))


def agree(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether two tables of `outputs` differ by no more than rounding."""
    tolerance = float(np.finfo(checks.float_type()).eps) ** 0.6
    usual = np.median(np.where(np.isfinite(one), np.abs(one), 0), axis=0)
    is_alike = one.shape == other.shape
    return is_alike and np.allclose(one, other, tolerance, tolerance * usual, equal_nan=True)
