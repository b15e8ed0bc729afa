"""Fits in which one parameter is held at a value, as the rows of one call of `minimize`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result import Status
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.fitting import misfit
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.propagation import in_a_row
from hedepso_jax.fitting.source import Source
from hedepso_jax.problem import rows
from hedepso_jax.problem.constraints import Condition
from hedepso_jax.problem.layout import Layout
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.minimize import minimize


def _holding(
    function: Callable[..., Any], layout: Layout, takes_args: bool, *given: PyTree
) -> PyTree:
    point, is_held, value, *args = given
    flat = layout.flatten(point, "x")
    moved = trees.numpy_for(flat, is_held).where(is_held > 0, value, flat)
    return function(layout.unflatten(moved), *args * takes_args)


def _held(problem: Problem, places: np.ndarray, is_held: Array, values: Array) -> Problem:
    """A row for each of the problem's rows `places`, in which one variable has a given value."""
    layout = problem.box.layout

    def held(condition: Condition) -> Condition:
        own = layout.flat() if condition.is_flat else layout
        inner = trees.unwrap_static(condition.function)
        return misfit.calling(condition, misfit.around(_holding, inner, own, condition.takes_args))

    args = problem.args_with([rows.Each(array[places]) for array in problem.table or []])  # type: ignore[misc]
    whole = Problem(
        misfit.around(_holding, problem.fun, layout, True),
        problem.box,
        (rows.Each(is_held), rows.Each(values), *args),
        has_aux=problem.has_aux,
    )
    conditions = tuple(map(held, problem.conditions))
    return trees.changed(
        whole, loss=problem.loss, conditions=conditions, integrality=problem.integrality
    )


class Paths:
    """Path i follows the floor of the valley of fit `fit[i]`, as its `variable[i]` is moved.

    Each new point is sought from two starts: the last one, and where the path was heading. Along a
    narrow valley the first may lie far up its wall, and past a bend the second may.
    """

    def __init__(
        self, found: FitFields, source: Source, values: np.ndarray, fit: Array, variable: Array
    ) -> None:
        problem, self._dtype = source.problem, found.fun.dtype
        self._problem, self._places = problem, source.rows.ravel()[fit]
        self.is_held, self._last = np.eye(problem.dim, dtype=bool)[variable], values[fit]
        order = np.argsort(problem.box.layout.written_order)
        covariance = in_a_row(found.covariance, found.fun.ndim)
        self._heading = covariance[fit, order[variable]][:, order].astype(float)
        self._is_whole = problem.integrality is not None and np.asarray(problem.integrality)
        self._is_rough = np.any(self._is_whole) or any(map(np.any, jax.tree.leaves(found.stepwise)))

    def to(self, paths: np.ndarray, held: np.ndarray, highest: Array) -> tuple[Array, Array]:
        """The least values, and their points, with each path's variable as in its row of `held`.

        A path moves there if its value is below `highest`.
        """
        is_held, last, heading = self.is_held[paths], self._last[paths], self._heading[paths]
        stride = heading * ((held - last)[is_held] / heading[is_held])[:, None]
        stride = np.where(np.isfinite(stride) & ~is_held & ~np.asarray(self._is_whole), stride, 0)
        ahead = np.where(stride == 0, last, np.clip(last + stride, *self._problem.box.limits()))
        # A whole search needs no good start.
        starts = np.stack([ahead] if self._is_rough else [ahead, last], axis=1)
        funs, ends = self._descend(paths, held, starts)
        best = np.arange(len(paths)), funs.argmin(axis=1)
        fun, end = funs[best], ends[best]
        points, moves = np.where(is_held, held, end), fun < highest
        self._heading[paths[moves]] = (points - last)[moves]
        self._last[paths[moves]] = points[moves]
        return fun, points

    def _descend(self, paths: np.ndarray, held: np.ndarray, starts: Array) -> tuple[Array, Array]:
        problem, (count, each, dim) = self._problem, starts.shape
        # An accelerator would compile again for another number of rows.
        padded = np.resize(np.arange(count), count if problem.uses_host else len(self._last))
        own, layout = padded.repeat(each), problem.box.layout
        is_held = self.is_held[paths[own]].astype(self._dtype)
        result = minimize(
            _held(problem, self._places[paths[own]], is_held, held[own]),
            x0=rows.Each(layout.unflatten(starts[padded].reshape(-1, dim))),
            algorithm="auto" if self._is_rough else "local",
            dtype=self._dtype,
            progress=False,
        )[: count * each]
        if np.any(result.status == Status.INTERRUPTED):
            raise KeyboardInterrupt
        fun = np.where(np.isfinite(result.fun) & (result.violation == 0), result.fun, np.inf)
        return fun.reshape(count, each), np.reshape(layout.flatten(result.x, "x"), starts.shape)
