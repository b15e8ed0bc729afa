"""The verdicts on thousands of fits, computed in blocks on the device that found them."""

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.fitting import probing, verdict
from hedepso_jax.fitting.probing import Slopes
from hedepso_jax.fitting.verdict import Answers, Verdict
from hedepso_jax.problem import rows
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling import programs, xla_options
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import placement

LEAST_FITS = 4096  # for fewer, NumPy is done before a program is compiled


def _of_block(
    problem: Problem, table: rows.Table, answers: Answers, *, is_absolute: bool
) -> tuple[Verdict, jax.Array]:
    of_values = trees.changed(problem, box=problem.box.of_values())
    outputs, columns = probing.over_batch(
        of_values, table, answers.values, of_row=probing.with_slopes
    )
    lacks_slopes = jnp.isfinite(outputs).all(axis=1) & ~jnp.isfinite(columns).all(axis=(1, 2))
    slopes = Slopes(outputs, columns, False, 1, 1)
    return verdict.judge(problem, answers, slopes, is_absolute), lacks_slopes


def judge(
    frozen: Problem, answers: Answers, device: jax.Device, is_absolute: bool
) -> tuple[Verdict, np.ndarray]:
    """Also returns the fits whose verdict is void, since autodiff gave them NaN."""
    problem, count, dim = trees.changed(frozen, table=None), len(answers.fun), frozen.dim
    numbers = (dim + 1) * max(workload_of(problem).largest_made, dim)
    size, options = placement.rows_at_once(count, numbers, device), xla_options.for_search(device)

    def inputs(first: int) -> tuple[Problem, rows.Table, Answers]:
        places, whole = np.arange(first, first + size), (frozen.table or [], answers)
        table, some = jax.tree.map(lambda array: array[trees.as_slice(places % len(array))], whole)
        return problem, table, some

    program = programs.kept(_of_block, inputs(0), device, options, True, is_absolute=is_absolute)
    parts = [program(jax.tree.leaves(inputs(first))) for first in range(0, count, size)]
    joined = (np.concatenate(each)[:count] for each in zip(*jax.device_get(parts), strict=True))
    return program.outputs.structure.unflatten(joined)
