"""The verdicts on thousands of fits, computed in blocks on the device that found them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.types import Array
from hedepso_jax.fitting import probing, verdict
from hedepso_jax.fitting.curvature import Curvature
from hedepso_jax.fitting.probing import Slopes
from hedepso_jax.fitting.verdict import Answers, Verdict
from hedepso_jax.problem import rows
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import placement

LEAST_FITS = 4096  # for fewer, NumPy is done before a program is compiled


def _of_block(
    problem: Problem,
    table: rows.Table,
    answers: Answers,
    predictors: Array | None,
    *,
    second_order: Callable[..., Curvature] | None,
    is_absolute: bool,
) -> tuple[Verdict, Array]:
    of_values = trees.changed(problem, box=problem.box.of_values())
    at_answers = functools.partial(probing.over_batch, of_values, table, answers.values)
    outputs, columns = at_answers(of_row=probing.with_slopes)
    slopes, is_void = Slopes(outputs, columns, False, 1, 1), probing.lacks(columns, outputs)
    if second_order is not None:
        bends = at_answers(of_row=second_order)
        slopes = slopes._replace(curvature=bends)
        is_void |= probing.lacks(bends.hessians, outputs)
    is_void |= (slopes.are_flat & probing.is_continuous(problem)[None]).any(axis=1)
    return verdict.judge(problem, answers, slopes, predictors, is_absolute), is_void


def judge(
    frozen: Problem, answers: Answers, predictors: Array | None, device: jax.Device, **static: Any
) -> tuple[Verdict, np.ndarray]:
    """Also returns the fits whose verdict is void, since autodiff gave them NaN or no slope."""
    problem, count, dim = trees.changed(frozen, table=None), len(answers.fun), frozen.dim
    numbers = (dim + 1) * max(workload_of(problem).largest_made, dim)
    size = placement.rows_at_once(count, numbers, device)
    options = xla_options.for_search(device) | xla_options.for_width(device, size * numbers)
    predictors = None if predictors is None else predictors.astype(answers.fun.dtype)

    def inputs(first: int) -> tuple[Problem, rows.Table, Answers, Array | None]:
        places, whole = np.arange(first, first + size), (frozen.table or [], answers)
        table, some = jax.tree.map(lambda array: array[trees.as_slice(places % len(array))], whole)
        return problem, table, some, predictors

    program = programs.kept(_of_block, inputs(0), device, options, True, **static)
    parts = [program(jax.tree.leaves(inputs(first))) for first in range(0, count, size)]
    joined = (np.concatenate(each)[:count] for each in zip(*jax.device_get(parts), strict=True))
    return program.outputs.structure.unflatten(joined)
