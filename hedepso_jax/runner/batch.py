"""The runs of a call with `each`. Of R rows, place i is run i // R of row i % R.

So further runs come after all the present ones, which a checkpoint relies on. The variants of a
study's algorithm are rows too, but share their seed.
"""

from typing import NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.types import Array, PyTree, Whole
from hedepso_jax.problem import rows
from hedepso_jax.runner.job import Job
from hedepso_jax.search.population import derive_key


class Seat(NamedTuple):
    """What one row has of its own: its data, seed and starting points, or else its settings.

    The seed is the call's key with the row's number, from which a device derives the row's key.
    """

    data: list[Array]
    seed: tuple[Array, Whole] | None
    points: Array | None
    settings: list[Array] | None = None


def count_rows(job: Job) -> int | None:
    """None without `each` or variants."""
    if job.variants is not None:
        return job.variants.count
    if job.start.is_by_row:
        return len(job.start.points)  # type: ignore[arg-type]
    return None if job.problem.table is None else len(job.problem.table[0])


def leading_shape(job: Job, runs: int | None) -> tuple[int, ...]:
    """That of the result's `fun`."""
    return tuple(length for length in (count_rows(job), runs) if length is not None)


def seats(job: Job, places: Whole) -> Seat | None:
    """That of a place, or those of an array of places. A spare place gets any."""
    if (count := count_rows(job)) is None:
        return None
    row, numpy = places % count, trees.numpy_for(job, places)

    index = trees.as_slice(row)

    def take(array: Array) -> Array:
        return numpy.asarray(array)[index]

    if job.variants is not None:
        return Seat([], None, None, list(map(take, job.variants.leaves)))
    points = take(job.start.points) if job.start.is_by_row else None  # type: ignore[arg-type]
    seed = numpy.broadcast_to(job.start.key, (*np.shape(row), 2)), numpy.asarray(row, np.uint32)
    return Seat(list(map(take, job.problem.table or [])), seed, points)


def run_numbers(job: Job, places: Whole) -> Whole:
    """The number of each place's run within its row. A spare place stays at -1."""
    return places // (count_rows(job) or 1)


def seated(job: Job, seat: Seat | None) -> Job:
    """The job of one row, which holds nothing of the others."""
    if seat is None:
        return job
    if seat.settings is not None:
        algorithm = jax.tree.unflatten(jax.tree.structure(job.algorithm), seat.settings)
        return job._replace(algorithm=algorithm, variants=None)
    assert seat.seed is not None
    problem = trees.changed(job.problem, data=rows.filled(job.problem.data, seat.data), table=None)
    points = job.start.points if seat.points is None else seat.points
    start = job.start._replace(key=derive_key(*seat.seed), points=points)
    return job.evaluated_with(problem=problem)._replace(start=start)


def by_row(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Give arrays that have a row for each place the `leading_shape`."""

    def arranged(leaf: Array) -> Array:
        leaf = leaf.reshape(shape[::-1] + leaf.shape[1:])
        return leaf.swapaxes(0, 1) if len(shape) == 2 else leaf

    return jax.tree.map(arranged, tree)


def by_place(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Undo `by_row`."""

    def flat(leaf: Array) -> Array:
        leaf = leaf.swapaxes(0, 1) if len(shape) == 2 else leaf
        return leaf.reshape(-1, *leaf.shape[len(shape) :])

    return jax.tree.map(flat, tree)
