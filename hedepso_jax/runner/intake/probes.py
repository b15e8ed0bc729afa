"""Whether two traced problems compute the same."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from hedepso_jax.core import checks, trees
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.traces import bound_functions, traces_of

_PROBES = 8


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


def are_identical(first: Problem, second: Problem) -> bool:
    """Whether two frozen problems have the same traces and the same inputs."""
    return traces_of(first) == traces_of(second) and are_equal(
        *map(jax.tree.leaves, (first, second))
    )


def agree(first: Problem, second: Problem, tolerance: float | None = None) -> bool:
    """Whether two problems have the same values at a few points."""
    with jax.ensure_compile_time_eval(), np.errstate(all="ignore"):
        one, other = _outputs(first), _outputs(second)
        if one.shape != other.shape or not np.isfinite(one).any():
            return False
        tolerance = tolerance or float(np.finfo(checks.float_type()).eps) ** 0.6
        usual = np.median(np.where(np.isfinite(one), np.abs(one), 0), axis=0)
        return np.allclose(one, other, tolerance, tolerance * usual, equal_nan=True)


def _stand_in(leaf: Any) -> Any:
    """Some numbers in the place of traced ones, which are not known yet."""
    if not checks.is_traced(leaf):
        return leaf
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return np.random.default_rng(0).uniform(0.5, 1.5, leaf.shape).astype(leaf.dtype)
    return jnp.zeros(leaf.shape, leaf.dtype)


def _outputs(problem: Problem) -> np.ndarray:
    """At each point, the value and each constraint's room, whose order does not matter."""
    problem = jax.tree.map(_stand_in, problem)
    lower, upper = map(np.asarray, problem.space.first or (problem.box.lower, problem.box.upper))
    width = upper - lower if np.any(upper > lower) else 1
    points = lower + width * np.random.default_rng(0).random((_PROBES, problem.dim))
    rows = []
    for x in np.array(problem.space.to_variables(jax.device_put(points))):
        parts = [] if problem.is_host else [np.ravel(problem.value(x))]
        for each in problem.conditions:
            if not each.is_host:
                values = np.asarray(each.at(problem.box, x, problem.data))
                parts.append(np.sort(np.minimum(values - each.low, each.high - values)))
        rows.append(np.concatenate(parts))
    return np.array(rows)
