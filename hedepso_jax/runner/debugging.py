"""What JAX's debugging flags do to the user's functions during a search."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, flags, named, trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem.constraints import Condition
from hedepso_jax.problem.host import HostFunction, host
from hedepso_jax.problem.problem import Problem
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.runner import batch
from hedepso_jax.runner.job import Job


def watches_values() -> bool:
    """Whether the user wants an error at the first NaN or infinity."""
    return flags.is_on("debug_nans") or flags.is_on("debug_infs")


def _as_jax(tree: PyTree) -> PyTree:
    def is_plain(leaf: object) -> bool:
        return type(leaf) is np.ndarray and trees.is_numeric(leaf)

    return named.map_in_order(lambda leaf: jnp.asarray(leaf) if is_plain(leaf) else leaf, tree)


def untraced(problem: Problem, as_given: bool) -> Problem:
    """Make host functions of a problem's own, which then get real values, one point at a time.

    Unless they are to get them `as_given`, the point and the data become JAX's arrays.
    """
    dtype, converted = checks.float_type(), (lambda tree: tree) if as_given else _as_jax
    args = problem.args_of_row() if as_given else _as_jax(problem.args)

    def eager(function: PyTree, takes_args: bool, takes_key: bool = False) -> PyTree:
        original = trees.unwrap_static(function)
        if isinstance(original, HostFunction):
            return function

        def call(x: PyTree, *given: PyTree) -> PyTree:
            with flags.in_precision(dtype):
                own = args if problem.table is None else converted(given[takes_key:])
                return original(converted(x), *given[:takes_key], *own * takes_args)

        return trees.Static(host(call))

    def condition(each: Condition) -> Condition:
        if each.is_flat:
            return each
        return problem.sized(trees.changed(each, function=eager(each.function, each.takes_args)))

    conditions = tuple(map(condition, problem.conditions))
    return trees.changed(
        problem, function=eager(problem.function, True, problem.is_noisy), conditions=conditions
    ).with_sized_residuals()


def examine(job: Job, place: int, request: Request, answer: Answer) -> None:
    """Repeat a faulty evaluation step by step, so that JAX raises its error at the user's line."""
    problem = batch.seated(job, batch.seats(job, place)).problem
    value, violation = answer.score.value, answer.score.violation
    is_faulty = ~np.isfinite(value) if flags.is_on("debug_infs") else np.isnan(value)
    if violation is not None:
        is_faulty |= np.isinf(violation)
    if answer.derivatives is not None:
        is_faulty |= np.isnan(answer.derivatives).any(axis=(1, 2))
    functions: list[Callable[[jax.Array], Any]] = []
    if not problem.is_host:
        functions.append(lambda x: problem.value(x, key))
    for each in (each for each in problem.conditions if not each.is_host):
        functions.append(lambda x, each=each: each.at(problem.box, x, problem.data))  # type: ignore[misc]
    differentiate = {"reverse": jax.jacrev, "forward": jax.jacfwd}.get(request.derivative or "")
    for row in np.flatnonzero(is_faulty & np.asarray(answer.answered))[:1]:
        x, key = (
            request.rows(np.array([row]))[0],
            None if request.keys is None else request.keys[row],
        )
        with flags.restored(keeps_precision=True):
            for function in functions:
                function(x)
                if differentiate and (request.reads_constraints or function is functions[0]):
                    differentiate(function)(x)
