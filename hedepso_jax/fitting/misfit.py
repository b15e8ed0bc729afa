"""The residuals of a model: (model - y)/sigma."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from operator import itemgetter
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.fitting import data
from hedepso_jax.fitting.uncertainty import product
from hedepso_jax.problem.constraints import Condition, as_conditions
from hedepso_jax.problem.host import HostFunction, host
from hedepso_jax.problem.outputs import value_and_extras
from hedepso_jax.problem.problem import Problem

DATA_ARGS = 4  # x, y, the weights and the arrangement come before the user's own args


def arguments(measured: data.Data) -> tuple[PyTree, ...]:
    """Those args."""
    samples = measured.x, measured.y, measured.weights, measured.arrangement
    return tuple(each.as_argument() for each in samples)


def count(measured: data.Data) -> int:
    """The number of real residuals."""
    leaves = jax.tree.leaves(measured.y.of_row(0))
    return sum(leaf.size * (1 + np.iscomplexobj(leaf)) for leaf in leaves)


def _check_shapes(predicted: PyTree, y: PyTree) -> None:
    """One number may stand for a whole array, as for a constant model."""
    is_alike = trees.same_structure(predicted, y)
    shapes = [list(map(np.shape, jax.tree.leaves(tree))) for tree in (predicted, y)]
    if is_alike and all(own in ((), wanted) for own, wanted in zip(*shapes, strict=True)):
        for own, wanted in zip(*map(jax.tree.leaves, (predicted, y)), strict=True):
            if np.iscomplexobj(own) != np.iscomplexobj(wanted):
                kinds = ("complex", "real") if np.iscomplexobj(own) else ("real", "complex")
                raise TypeError(
                    "The model returns {} numbers, but y is {}. Take the real part or the absolute "
                    "value of the one, or add 0j to the other.".format(*kinds)
                )
        return
    remedy = "Make them the same: for a column, use .ravel(); for the other way round, .T."
    if sum(map(math.prod, shapes[0])) != sum(map(math.prod, shapes[1])):
        remedy = "It is called as model(params, x), and x must have a sample for each of y's."
    if is_alike and shapes[1][0][1:] == shapes[0][0] != (1,) and shapes[1][0][-1] != 1:
        remedy = "To fit each row of y by itself, give hp.each(y)."
    raise ValueError(
        f"The model returns the shape {data.describe(predicted)}, but y has {data.describe(y)}. "
        + remedy
    )


def weighted(predicted: PyTree, y: PyTree, weights: PyTree, arrangement: Array | None) -> PyTree:
    """Where a weight is 0, even a prediction of NaN leaves a residual of 0."""
    predicted = data.stacked(predicted)
    _check_shapes(predicted, y)
    numpy = trees.numpy_for(predicted, y, weights)

    def of_leaf(own: Array, value: Array, weight: Array) -> Array:
        difference = (own if checks.is_traced(own) else checks.unmasked(own)) - value
        found = numpy.where(weight > 0, difference, 0) * numpy.asarray(weight, difference.dtype)
        if arrangement is None:
            return found
        if arrangement.ndim == 1:
            return found[arrangement]
        return product(numpy.asarray(arrangement, found.dtype), found)

    return jax.tree.map(of_leaf, predicted, y, weights)


def paired(predicted: PyTree, y: PyTree, weights: PyTree, order: Array | None) -> PyTree:
    """The expected counts and the observed ones, for the Poisson loss. Both are 0 at a gap."""
    zeros = jax.tree.map(lambda counts: 0 * counts, y)
    return tuple(weighted(each, zeros, weights, order) for each in (predicted, y))


def _of_point(
    model: Callable[..., Any],
    compare: Callable[..., PyTree],
    has_aux: bool,
    is_batch: bool,
    *given: PyTree,
) -> PyTree:
    params, x, *measured = given[: 1 + DATA_ARGS]
    output = model(params, x, *given[1 + DATA_ARGS :])
    predicted, extras = value_and_extras(output) if has_aux else (output, None)
    if is_batch:
        size = len(jax.tree.leaves(params)[0])
        found = [
            compare(jax.tree.map(itemgetter(row), predicted), *measured) for row in range(size)
        ]
        residuals = jax.tree.map(lambda *leaves: np.stack(leaves), *found)
    else:
        residuals = compare(predicted, *measured)
    return (residuals, extras) if has_aux else residuals


def around(outer: Callable[..., Any], function: Callable[..., Any], *fixed: object) -> Any:
    """`outer(function, *fixed, ...)`, which is a host function if `function` is."""
    if isinstance(function, HostFunction):
        return host(functools.partial(outer, function.fun.content, *fixed), function.vectorized)
    return jax.tree_util.Partial(outer, function, *fixed)


def calling(condition: Condition, function: Callable[..., Any]) -> Condition:
    """The same constraint on another function, which takes the problem's args."""
    wrapped = Condition(function, condition.low, condition.high).function
    return trees.changed(condition, function=wrapped, takes_args=True)


def of_model(
    model: Callable[..., Any], has_aux: bool, count: int, are_counts: bool
) -> Callable[..., PyTree]:
    """A function of the parameters, the `arguments` and the `count` args of the user's own."""
    with contextlib.suppress(ValueError):  # some callables have no signature
        inner = model.fun.content if isinstance(model, HostFunction) else model
        try:
            inspect.signature(inner).bind(*[None] * (2 + count))
        except TypeError as error:
            raise TypeError(
                f"The model is called as model(params, x, *args), but: {error}. For curve_fit's "
                "f(x, a, b), give lambda p, x: f(x, *p), or f(x, **p) if the bounds are a dict."
            ) from None
    is_batch = isinstance(model, HostFunction) and model.vectorized
    return around(_of_point, model, paired if are_counts else weighted, has_aux, is_batch)


def _without_data(constraint: Callable[..., Any], params: PyTree, *given: PyTree) -> PyTree:
    return constraint(params, *given[DATA_ARGS:])


def conditions(
    problem: Problem, constraints: object, args: tuple[Any, ...]
) -> tuple[Condition, ...]:
    """The constraints of a fit, which get the user's own args alone."""

    def adapted(condition: Condition) -> Condition:
        if not condition.takes_args:
            return condition
        return calling(condition, around(_without_data, trees.unwrap_static(condition.function)))

    return tuple(problem.sized(adapted(c)) for c in as_conditions(constraints, problem.box, args))
