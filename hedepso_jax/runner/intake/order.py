"""Functions that depend on the order of a dict's keys, which JAX has sorted."""

import collections
import dis
import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem import key_order
from hedepso_jax.problem.constraints import Condition
from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.key_order import Orders
from hedepso_jax.problem.problem import Problem


class _Reordering(NamedTuple):
    """A pytree with the leaves of `function`, so that its trace has the same inputs."""

    reorder: PyTree
    function: PyTree

    def __call__(self, *given: PyTree) -> Any:
        return self.function(*self.reorder(*given))


def complaint(orders: Orders) -> str:
    """The warning."""
    keys = " and ".join(
        f"{sorted(written)} in place of {list(written)}"  # type: ignore[type-var]
        for written in orders.values()
    )
    return (
        f"JAX sorts the keys of a dict, so their order is {keys}. The objective or a constraint "
        "seems to depend on that order, as .values() and the columns of a LinearConstraint do. "
        "Read each entry by its name, or give bounds as a dict of pairs, which is not sorted."
    )


def as_written(problem: Problem, orders: Orders) -> Problem:
    """The problem that the user would have, if its traced functions got dicts in their order."""
    places = problem.box.layout.unflatten(np.arange(problem.dim))
    in_order = jax.tree.leaves(key_order.as_written(places, orders, collections.OrderedDict))
    columns = np.concatenate([np.ravel(part) for part in in_order])

    def reordering(function: PyTree, is_flat: bool = False) -> PyTree:
        if isinstance(trees.unwrap_static(function), HostFunction):
            return function

        def reorder(x: PyTree, *args: PyTree) -> tuple[PyTree, ...]:
            x = x[columns] if is_flat and np.any(np.diff(columns) < 0) else x
            return key_order.as_written((x, *args), orders)

        return _Reordering(trees.Static(reorder), function)

    def condition(each: Condition) -> Condition:
        return trees.changed(each, function=reordering(each.function, each.is_flat))

    conditions = tuple(map(condition, problem.conditions))
    return trees.changed(problem, function=reordering(problem.function), conditions=conditions)


def matters_to_host(problem: Problem) -> bool:
    """Whether a host function takes the `.values()` of its point. A trial call may cost hours."""
    functions = [problem.fun, *(trees.unwrap_static(c.function) for c in problem.conditions)]
    hosts = [each.fun.content for each in functions if isinstance(each, HostFunction)]
    return bool(problem.box.key_orders) and any(map(_takes_values, hosts))


def _takes_values(function: Callable[..., Any]) -> bool:
    while isinstance(function, functools.partial):
        function = function.func
    method = function if hasattr(function, "__code__") else type(function).__call__
    code = getattr(method, "__code__", None)
    if code is None:
        return False
    steps = list(dis.get_instructions(code))
    parameters = code.co_varnames[: code.co_argcount]
    is_method = method is not function or hasattr(function, "__self__")
    return any(
        after.argval == "values" and step.argval in parameters[is_method : is_method + 1]
        for step, after in itertools.pairwise(steps)
    )
