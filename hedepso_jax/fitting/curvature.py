"""Second derivatives at the answers, from which a likelihood gets its errors.

They are those of the *levels*: the deviance, which is twice the negative log-likelihood, and then
the values of the constraints.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array
from hedepso_jax.problem import losses
from hedepso_jax.problem.problem import Problem

_ROUNDS = 6  # in which the step of a difference finds its length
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
    return dim * (2 * _ROUNDS + dim - 1)


def by_differences(
    levels_at: Callable[[Array], Array], values: Array, centre: Array, sizes: Array, room: Array
) -> Curvature:
    """Central differences, within the `room` that each variable has on both sides.

    As in Minuit, each step is fitted to the curvature that it finds, so units do not matter.
    """
    numpy, dim = numpy_for(values, centre), values.shape[1]
    wanted = numpy.maximum(_RISE, np.finfo(values.dtype).eps ** 0.5 * numpy.abs(centre[:, 0]))

    def around(steps: Array, *variables: int) -> tuple[Array, Array]:
        """The first and the second difference, as these variables move together."""
        shift = steps * np.isin(np.arange(dim), variables)[None]
        up, down = (levels_at((values + each).astype(values.dtype)) for each in (shift, -shift))
        return (up - down) / 2, (up - centre) + (down - centre)

    proposed = sizes / 1000
    for _ in range(_ROUNDS):
        steps = (values + numpy.minimum(proposed, room)).astype(values.dtype) - values
        pairs = [around(steps, j) for j in range(dim)]
        firsts, seconds = (numpy.stack(each, axis=1) for each in zip(*pairs, strict=True))
        growth = numpy.sqrt(2 * wanted[:, None] / numpy.abs(seconds[..., 0]))
        proposed = steps * numpy.fmin(numpy.fmax(growth, 0.01), 100)
    table = {(j, j): seconds[:, j] for j in range(dim)}
    for i, j in itertools.combinations(range(dim), 2):
        table[i, j] = table[j, i] = (around(steps, i, j)[1] - seconds[:, i] - seconds[:, j]) / 2
    rows = [numpy.stack([table[i, j] for j in range(dim)], axis=1) for i in range(dim)]
    inverse = numpy.where(steps > 0, 1 / steps, 0)[..., None]
    hessians = numpy.stack(rows, axis=1) * inverse[:, None] * inverse[:, :, None]
    return Curvature(firsts * inverse, hessians)
