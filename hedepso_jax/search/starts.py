"""The starting points that a user gives as `x0`."""

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.result import Result
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem import rows
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.problem import Problem


def for_one_run(x0: PyTree, has_rows: bool = False) -> PyTree:
    """A lone run goes on from the best of an earlier result's, in each row."""
    if rows.is_each(x0) and not has_rows:
        raise ValueError("Only hp.minimize takes hp.each. Give the x0 of one problem.")
    return x0.best() if isinstance(x0, Result) and x0.fun.ndim > has_rows else x0


def example(x0: PyTree) -> PyTree:
    """A usual starting point, if there is one for each row or run."""
    while isinstance(x0, Result) and x0.fun.ndim:
        x0 = x0.best()
    if rows.is_each(x0):
        return jax.tree.map(
            lambda leaf: numpy_for(leaf).sort(numpy_for(leaf).asarray(leaf), 0)[len(leaf) // 2],
            x0.rows,
        )
    return x0.x if isinstance(x0, Result) else x0


def _rows(box: Box, x0: PyTree) -> Array:
    layout, x0 = box.layout, x0.rows if rows.is_each(x0) else x0
    if isinstance(x0, Result):
        lead = x0.fun.ndim
        x0 = (
            jax.tree.map(lambda a: numpy_for(a).asarray(a).reshape(-1, *a.shape[lead:]), x0.x)
            if lead > 1
            else x0.x
        )
    is_list_of_trees = layout.structure.num_nodes > 1 and type(x0) is list
    if is_list_of_trees and type(layout.structure.unflatten(layout.shapes)) is not list:
        points = [layout.flatten(point, "x0") for point in x0]
        return checks.as_array(points, float).reshape(-1, box.dim)
    return layout.flatten(x0, "x0").reshape(-1, box.dim)


def fitted_to(problem: Problem, x0: PyTree) -> Problem:
    """The same problem, with its open sides on the scale of the starting points."""
    box = problem.box
    if x0 is None or box.chart is None or not len(points := _rows(box, x0)):
        return problem
    points = numpy_for(points).nan_to_num(points, posinf=0, neginf=0)  # `read_starts` refuses those
    return trees.changed(problem, box=box.fitted_to(points))


def _faults(problem: Problem, starts: np.ndarray) -> dict[str, np.ndarray]:
    """They are judged in the working precision, so that a returned x is always a valid x0."""
    box, dtype = problem.box, checks.float_type()
    with np.errstate(over="ignore"):
        point, low, high = (np.asarray(array, dtype) for array in (starts, *box.limits()))
    wraps = chooses = np.zeros(box.dim, bool)
    if box.chart is not None:
        wraps, chooses = (np.asarray(box.chart.has(k)) for k in (Kind.PERIODIC, Kind.CHOICE))
    is_inside = np.isfinite(point) & (wraps | ((point >= low) & (point <= high)))
    if not is_inside.all():
        return {"lies outside its bounds": ~is_inside}
    is_whole = False if problem.integrality is None else np.asarray(problem.integrality)
    nearest = np.asarray(box.values(box.coordinates(starts)), dtype)
    return {
        "is no whole number": is_whole & ~chooses & (point % 1 != 0),
        "is none of its choices": chooses
        & (nearest.astype(np.float32) != point.astype(np.float32)),
    }


def _of_each_run(problem: Problem, earlier: Array, lead: tuple[int, ...]) -> Array:
    """The nearest valid point to each of an earlier result's, and then none for further runs."""
    box, (low, high) = problem.box, problem.box.limits()
    numpy = numpy_for(box, earlier, problem.integrality)
    wraps = False if box.chart is None else box.chart.has(Kind.PERIODIC)
    starts = box.coordinates(numpy.where(wraps, earlier, numpy.clip(earlier, low, high)))
    starts = starts.reshape(*lead, -1, 1, box.dim)
    none = np.full((*lead, 1, 1, box.dim), np.nan)
    return checks.as_array(numpy.concatenate([starts, none], axis=-3), checks.float_type())


def _check_count(problem: Problem, count: int) -> None:
    if problem.table is not None and count != len(problem.table[0]):
        raise ValueError(
            f"x0 has {count} rows, but hp.each in args has {len(problem.table[0])}. Give as many, "
            "or one point for all, such as result.best().x."
        )


def read_starts(problem: Problem, x0: PyTree, size: int) -> Array | None:
    """Check one starting point or several, and return their coordinates as rows."""
    if x0 is None:
        return None
    box, starts = problem.box, _rows(problem.box, x0)
    if isinstance(x0, Result):
        lead = () if problem.table is None else x0.fun.shape[:1]
        for count in lead:
            _check_count(problem, count)
        return _of_each_run(problem, starts, lead)
    if rows.is_each(x0):
        if len(starts) != rows.count(jax.tree.leaves(x0)):
            raise ValueError("In x0, each row of hp.each must be one whole point.")
        _check_count(problem, len(starts))
    elif len(starts) > size:
        raise ValueError(f"x0 has {len(starts)} points, more than the population's {size}.")
    if not checks.is_traced((starts, box, problem.integrality)):
        low, high = box.limits()
        for fault, is_bad in _faults(problem, np.asarray(starts)).items():
            for row, index in np.argwhere(is_bad)[:1]:
                raise ValueError(
                    f"x0 has {box.layout.variable(index)} = {starts[row, index]}, which {fault} "
                    f"[{low[index]}, {high[index]}]."
                )
    points = checks.as_array(box.coordinates(starts), checks.float_type())
    return points[:, None, None] if rows.is_each(x0) else points
