"""The starting points that a user gives as `x0`."""

import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.chart import Kind, numpy_for
from hedepso_jax.problem.problem import Problem


def for_one_run(x0: PyTree) -> PyTree:
    """A lone run goes on from the best of an earlier result's."""
    return x0.best() if isinstance(x0, Result) else x0


def _rows(box: Box, x0: PyTree) -> Array:
    layout, x0 = box.layout, x0.x if isinstance(x0, Result) else x0
    is_list_of_trees = layout.structure.num_nodes > 1 and type(x0) is list
    if is_list_of_trees and type(layout.structure.unflatten(layout.shapes)) is not list:
        rows = [layout.flatten(point, "x0") for point in x0]
        return checks.as_array(rows, float).reshape(-1, box.dim)
    return layout.flatten(x0, "x0").reshape(-1, box.dim)


def fitted_to(problem: Problem, x0: PyTree) -> Problem:
    """The same problem, with its open sides on the scale of the first starting point."""
    box = problem.box
    if x0 is None or box.chart is None or not len(rows := _rows(box, x0)):
        return problem
    start = numpy_for(rows).nan_to_num(rows[0], posinf=0, neginf=0)  # `read_starts` refuses those
    return trees.changed(problem, box=trees.changed(box, chart=box.chart.around(start)))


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


def _of_each_run(problem: Problem, earlier: Array) -> Array:
    """The nearest valid point to each of an earlier result's, and then none for further runs."""
    box, (low, high) = problem.box, problem.box.limits()
    numpy = numpy_for(box, earlier, problem.integrality)
    wraps = False if box.chart is None else box.chart.has(Kind.PERIODIC)
    starts = box.coordinates(numpy.where(wraps, earlier, numpy.clip(earlier, low, high)))
    rows = numpy.concatenate([starts, numpy.full((1, box.dim), np.nan)])
    return checks.as_array(rows[:, None], checks.float_type())


def read_starts(problem: Problem, x0: PyTree, size: int) -> Array | None:
    """Check one starting point or several, and return their coordinates as rows."""
    if x0 is None:
        return None
    box, starts = problem.box, _rows(problem.box, x0)
    if isinstance(x0, Result):
        return _of_each_run(problem, starts)
    if len(starts) > size:
        raise ValueError(f"x0 has {len(starts)} points, more than the population's {size}.")
    if not checks.is_traced((starts, box, problem.integrality)):
        low, high = box.limits()
        for fault, is_bad in _faults(problem, np.asarray(starts)).items():
            for row, index in np.argwhere(is_bad)[:1]:
                raise ValueError(
                    f"x0 has {box.layout.variable(index)} = {starts[row, index]}, which {fault} "
                    f"[{low[index]}, {high[index]}]."
                )
    return checks.as_array(box.coordinates(starts), checks.float_type())
