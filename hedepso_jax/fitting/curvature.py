"""Second derivatives at the answers, from which a likelihood gets its errors.

They are those of the *levels*: the deviance, which is twice the negative log-likelihood, and then
the values of the constraints.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array
from hedepso_jax.fitting.uncertainty import product
from hedepso_jax.problem import losses
from hedepso_jax.problem.problem import Problem

_ROUNDS = 5, 3  # in which the steps find their lengths: along the variables, and then the axes
_RISE = 1e-3  # of the deviance over that step, which is then a thirtieth of an error


class Curvature(NamedTuple):
    """For k answers and m levels: the gradients, (k, D, m), and the Hessians, (k, D, D, m)."""

    gradients: Array
    hessians: Array


def is_needed(problem: Problem) -> bool:
    """Least squares takes its errors from the slopes alone."""
    return problem.loss is None or problem.loss.name == losses.POISSON


def deviance(problem: Problem, outputs: Array) -> Array:
    """That of the objective's outputs, which lie along the last axis. For squares it is χ²."""
    if problem.loss is None:
        return 2 * outputs[..., 0]
    return losses.sum_of_squares(problem.loss.softened(outputs))


def _by_autodiff(first: Callable[..., Any], problem: Problem, values: jax.Array) -> Curvature:
    def levels(values: jax.Array) -> Array:
        *parts, outputs = problem.traced_outputs(values)
        return jax.numpy.concatenate([deviance(problem, outputs)[None], *parts])  # type: ignore[arg-type, list-item]

    hessians, gradients = jax.jacfwd(lambda x: (first(levels)(x),) * 2, has_aux=True)(values)
    return Curvature(gradients.T, hessians.T)


def by_reverse_mode(problem: Problem, values: jax.Array) -> Curvature:
    """At one answer."""
    return _by_autodiff(jax.jacrev, problem, values)


def by_forward_mode(problem: Problem, values: jax.Array) -> Curvature:
    """The same through a `while_loop`, for D times the work."""
    return _by_autodiff(jax.jacfwd, problem, values)


def most_evaluations(dim: int) -> int:
    """Those of `by_differences`."""
    return 2 * dim * (sum(_ROUNDS) + dim - 1)


def _along(
    levels_at: Callable[[Array], Array], centre: Array, basis: Array, longest: Array, rounds: int
) -> tuple[Curvature, Array]:
    """Central differences along the rows of `basis`, (k, D, D), and the multiples that it took.

    As in Minuit, each step is fitted to the curvature that it finds, so units do not matter.
    """
    numpy, dim, eps = numpy_for(centre, basis), basis.shape[1], np.finfo(checks.float_type()).eps
    wanted = numpy.maximum(_RISE, eps**0.5 * numpy.abs(centre[:, :1]))

    def around(steps: Array, *rows: int) -> tuple[Array, Array]:
        shift = sum(steps[:, row, None] * basis[:, row] for row in rows)
        up, down = levels_at(shift), levels_at(-shift)  # type: ignore[arg-type]
        return (up - down) / 2, (up - centre) + (down - centre)

    proposed = numpy.ones_like(longest)
    for _ in range(rounds):
        steps = numpy.minimum(proposed, longest)
        pairs = [around(steps, j) for j in range(dim)]
        firsts, seconds = (numpy.stack(each, axis=1) for each in zip(*pairs, strict=True))
        growth = numpy.sqrt(2 * wanted / numpy.abs(seconds[..., 0]))
        proposed = steps * numpy.fmin(numpy.fmax(growth, 0.01), 100)
    table = {(j, j): seconds[:, j] for j in range(dim)}
    for i, j in itertools.combinations(range(dim), 2):
        table[i, j] = table[j, i] = (around(steps, i, j)[1] - seconds[:, i] - seconds[:, j]) / 2
    rows = [numpy.stack([table[i, j] for j in range(dim)], axis=1) for i in range(dim)]
    return Curvature(firsts, numpy.stack(rows, axis=1)), steps


def by_differences(
    levels_at: Callable[[Array], Array], centre: Array, sizes: Array, room: Array
) -> Curvature:
    """`levels_at` takes shifts from the answers, each within the `room` of its variable.

    Differences along the variables are too rough for a narrow valley, but they show its axes.
    """
    numpy, identity, first = numpy_for(centre, room), np.eye(room.shape[1])[None], sizes / 1000
    longest = numpy.where(room > 0, room / first, 0)
    rough, steps = _along(levels_at, centre, identity * first[:, None], longest, _ROUNDS[0])
    hessian = numpy.nan_to_num(rough.hessians[..., 0], posinf=0, neginf=0)
    # A variable that cannot move, or has no effect, must stay an axis of its own.
    is_alive = numpy.diagonal(hessian, 0, 1, 2) != 0
    hessian = numpy.where(is_alive[:, None] & is_alive[..., None], hessian, -identity)
    axes, units = numpy.linalg.eigh(hessian)[1].mT, first * steps * is_alive
    basis = axes * units[:, None]
    longest = numpy.where(basis == 0, np.inf, room[:, None] / numpy.abs(basis)).min(axis=2) / 2
    (gradients, hessians), steps = _along(levels_at, centre, basis, longest, _ROUNDS[1])
    back = axes / steps[..., None] * numpy.where(is_alive, 1 / units, 0)[:, None]
    hessians = product(product(back.mT[:, None], numpy.moveaxis(hessians, 3, 1)), back[:, None])
    return Curvature(product(back.mT, gradients), numpy.moveaxis(hessians, 1, 3))
