"""The first population of a run: how it is drawn, and the state that it makes."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, epsilon, limits, trees
from hedepso_jax.core.ledger import affordable, open_ledger
from hedepso_jax.core.random import Random, fold_in, threefry
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Array, Real, Whole
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space
from hedepso_jax.search import runaway, stopping
from hedepso_jax.search.records import State, Traits

_NOISE = 2**31 - 1  # folded into a run's key for the objective's own; algorithms use low numbers


def check_budget(algorithm: Any, dim: int, max_evals: Real) -> np.int32 | jax.Array:
    """Refuse a population or a budget that cannot work."""
    size = algorithm.size(dim)
    checks.whole(size * dim, "population_size × dimension", 1, limits.MAX_COORDINATES)
    if checks.is_traced(max_evals):
        return jnp.astype(max_evals, jnp.int32)
    budget = checks.whole(max_evals, "max_evals", 1, limits.MAX_EVALS)
    if budget < size:
        raise ValueError(
            f"max_evals is {budget}, but the first population alone needs {size}. "
            f"Give at least {size}, or a smaller population_size."
        )
    return np.int32(budget)


def derive_key(key: Array, index: Whole) -> Array:
    """`fold_in`, in NumPy where it can be, since each eager JAX operation compiles.

    An array of indices gives a row for each.
    """
    if checks.is_traced((key, index)):
        return fold_in(key, index).T
    count = np.atleast_1d(index).astype(np.uint32)
    words = threefry(np.asarray(key)[:, None], np.zeros_like(count), count, rounds=20)  # type: ignore[arg-type]
    return np.stack(words, axis=-1).reshape(*np.shape(index), 2)


class Start(NamedTuple):
    """What a run begins from. `points` take the first places, and a NaN `target` means none.

    A point that is NaN is drawn instead. With three axes, `points` has those of each run in turn,
    and its last entry serves all further runs. With four, it has that for each row of `each`.
    """

    key: Array
    max_evals: Whole
    points: Array | None
    target: Real
    tol: Real | None = None

    @property
    def is_by_row(self) -> bool:
        return self.points is not None and self.points.ndim == 4

    def keyed(self) -> "Start":
        """With the key from which the run draws, in the place of the one that names it."""
        return self._replace(key=derive_key(self.key, 0))

    def of_run(self, index: Whole) -> "Start":
        """That of one run of a call."""
        points = self.points
        if points is not None and points.ndim == 3:
            numpy = trees.numpy_for(points, index)
            points = numpy.take(numpy.asarray(points), index, axis=0, mode="clip")
        return self._replace(key=derive_key(self.key, index), points=points)


def draw(algorithm: Any, space: Space, traits: Traits, start: Start) -> tuple[State, Request]:
    """The first population, uniform in the box, and the request for its scores."""
    size, words = algorithm.size(space.dim), jnp.asarray(start.key)
    points = Random(words, 0).between(*space.first_bounds(), (size, space.dim))
    if start.points is not None:
        count = len(start.points)
        given = jnp.where(jnp.isnan(start.points), points[:count], start.points)
        points = jnp.concatenate([given, points[count:]])
    points, max_evals = space.fold(points), start.max_evals
    reserve = 0 if algorithm.polish is None else algorithm.polish.reserve(space, max_evals)
    reserve = jnp.clip(reserve + runaway.reserve(space), 0, jnp.maximum(max_evals - size, 0))
    variables = space.to_variables(points)
    ledger = open_ledger(variables[0], max_evals, reserve, start.target, traits.is_constrained)
    if traits.is_noisy:
        ledger = dataclasses.replace(ledger, key=fold_in(words, _NOISE))
    if start.tol is not None:
        tol = jnp.asarray(start.tol, points.dtype)
        ledger = dataclasses.replace(ledger, tolerance=Tolerance(tol, tol, jnp.array(False)))
    state = State(
        position=points,
        score=jax.tree.map(lambda worst: jnp.full(size, worst), ledger.best_score),
        ledger=ledger,
        key=words,
        tick=jnp.zeros((), jnp.uint32),
        initial_epsilon=None,
    )
    active = affordable(max_evals, size, None)
    return state, Request(variables, active, keys=ledger.keys_for(active))


def scored(algorithm: Any, space: Space, state: State, answer: Answer) -> State:
    """Record the first population's scores."""
    variables = space.to_variables(state.position)
    ledger, score = state.ledger.record(variables, answer.score, answer.answered)
    ledger = stopping.with_level(ledger, score)
    if space.has_exact_rows:
        ledger = dataclasses.replace(ledger, lead=(ledger.best, state.ledger.best_score))
    start = None if score.violation is None else epsilon.initial(score.violation)
    if start is not None and not (algorithm.relax_constraints or space.has_exact_rows):
        start = jnp.zeros_like(start)
    return state.replace(score=score, ledger=ledger, initial_epsilon=start)
