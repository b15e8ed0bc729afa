"""The wider searches, which need values alone: a sweep, CMA-ES and a shrinking population."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.algorithms.points import DriftingLSRTDE, has_collapsed
from hedepso_jax.algorithms.rivals.cmaes import CMAES, CMAESState
from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDEState
from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.operators import covariance, shrinking
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

BATCH = 16
_BATCHES = 4  # of a sweep, for each variable: two across the box, and two near the best point
_NEAR = 0.2  # of the box's widths
_GOLDEN = (math.sqrt(5) - 1) / 2
_LARGEST_POPULATION, _MOST_NUMBERS = 600, 500_000
_BEHIND = 1e-3  # of its height above the best value: the digits that a search which is behind needs
_POPULATION = DriftingLSRTDE(block_size=BATCH)


Found = tuple[jax.Array, Score]


class Sampler(NamedTuple):
    """`accept` also returns whether the search has ended, and its best point and score.

    After that, one that `restarts` is to `begin` again.
    """

    begin: Callable[[Ledger, Context], Any]
    propose: Callable[[Any, Ledger, Context], Proposal]
    accept: Callable[[Any, Ledger, Proposal, Score, Context], tuple[Any, jax.Array, Found]]
    restarts: bool = True


class Sweep(NamedTuple):
    """Each variable in turn gets evenly spaced values, through the best point."""

    batches: jax.Array
    shift: jax.Array


def _begin_sweep(ledger: Ledger, context: Context) -> Sweep:
    return Sweep(jnp.zeros((), jnp.int32), context.random.uniform())


def _propose_sweep(own: Sweep, ledger: Ledger, context: Context) -> Proposal:
    space, dtype, (variable, part) = context.space, own.shift.dtype, divmod(own.batches, _BATCHES)
    (low, high), (is_near, half) = space.first_bounds(), divmod(part, 2)
    shift = (own.shift + _GOLDEN * variable.astype(dtype)) % 1
    shares = (jnp.arange(BATCH, dtype=dtype) + (half.astype(dtype) + shift) / 2) / BATCH
    reach = jnp.where(is_near, _NEAR, 1) * (high - low)
    values = jnp.where(is_near, ledger.best - reach / 2, low) + shares[:, None] * reach
    if space.integrality is not None:  # the last batch tries their nearest neighbours
        steps = np.delete(np.arange(BATCH + 1) - BATCH // 2, BATCH // 2)[:, None].astype(dtype)
        is_last = space.integrality & (part == _BATCHES - 1)
        values = jnp.where(is_last, ledger.best + steps, values)
    points = jnp.where(jnp.arange(space.dim) == variable, values, ledger.best)
    # Whole numbers repeat, and a fixed variable has no other value.
    variables = space.to_variables(space.fold(points))
    is_new = jnp.any(variables != jnp.roll(variables, 1, axis=0), axis=1)
    return Proposal(points, is_new | (jnp.arange(BATCH) == 0))


def _accept_sweep(
    own: Sweep, ledger: Ledger, proposal: Proposal, score: Score, context: Context
) -> tuple[Sweep, jax.Array, Found]:
    """It starts from the best point, so it is never evidence for it."""
    has_ended = own.batches + 1 >= _BATCHES * context.dim
    return (
        own._replace(batches=own.batches + 1),
        has_ended,
        (ledger.best, score[0].masked(jnp.array(False))),
    )


def _started(algorithm: Algorithm, size: int, ledger: Ledger, context: Context) -> Any:
    """The state of another algorithm, with no ledger. Its first points are not evaluated."""
    points = context.random.between(*context.space.first_bounds(), (size, context.dim))
    unused: dict[str, Any] = dict.fromkeys(("ledger", "key", "tick", "initial_epsilon"))
    worst = ledger.best_score.masked(jnp.zeros(size, bool))
    state = algorithm.start(State(position=points, score=worst, **unused), context)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def _cma(dim: int) -> CMAES:
    room = _MOST_NUMBERS / 2 / (covariance.usual_size(dim) * dim)
    return CMAES(spread=0.2, doublings=min(max(int(math.log2(room)), 0), 5))


def _in_first_bounds(own: CMAESState, context: Context) -> CMAESState:
    """Move a new distribution from the whole box to the part where new points are drawn."""
    if context.space.first is None:
        return own
    (low, high), old = context.space.first_bounds(), own.attempt.distribution
    width = jnp.where(context.width > 0, context.width, 1)
    scale = jnp.where(high > low, (high - low) / width, 1)
    mean = (low - context.lower) / width + scale * context.random.uniform(context.dim)
    new = old._replace(mean=mean, covariance=old.covariance * scale**2, factor=old.factor * scale)
    return own.replace(attempt=own.attempt._replace(distribution=new))


def _begin_cma(ledger: Ledger, context: Context) -> CMAESState:
    cma = _cma(context.dim)
    return _in_first_bounds(_started(cma, cma.size(context.dim), ledger, context), context)


def _accept_cma(
    own: CMAESState, ledger: Ledger, proposal: Proposal, score: Score, context: Context
) -> tuple[CMAESState, jax.Array, Found]:
    assert ledger.tolerance is not None
    best = own.attempt.records[0]
    needless = _BEHIND * jnp.nan_to_num(best.value - ledger.best_score.value, posinf=0)
    needless = jnp.maximum(needless, ledger.tolerance.floor(ledger.best_score.value))
    cma = trees.changed(_cma(context.dim), value_tolerance=jnp.nan_to_num(needless))
    after = cma.accept(own.replace(ledger=ledger), proposal, score, context).replace(ledger=None)
    x = context.space.fold(context.lower + context.width * own.attempt.distribution.mean)
    has_ended = after.attempt.distribution.age < own.attempt.distribution.age
    return trees.where(has_ended, _in_first_bounds(after, context), after), has_ended, (x, best)


def _begin_population(ledger: Ledger, context: Context) -> LSRTDEState:
    size = max(min(20 * context.dim, _LARGEST_POPULATION, _MOST_NUMBERS // context.dim), BATCH)
    own = _started(_POPULATION, size, ledger, context)
    alive = shrinking.planned_size(size, _POPULATION.final_size, ledger).astype(jnp.int32)
    return own.replace(generation=own.generation._replace(size=alive))


def _accept_population(
    own: LSRTDEState, ledger: Ledger, proposal: Proposal, score: Score, context: Context
) -> tuple[LSRTDEState, jax.Array, Found]:
    tolerance = ledger.tolerance
    assert tolerance is not None
    own = _POPULATION.accept(own.replace(ledger=ledger), proposal, score, context)
    best, middle = own.top_score[0], trees.take(own.top_score, own.generation.size // 2)
    is_level = tolerance.is_clearly_better(ledger.best_score, best) & tolerance.are_one(
        middle, best
    )
    return own.replace(ledger=None), has_collapsed(context.width, own, is_level), (own.top[0], best)


SWEEP = Sampler(_begin_sweep, _propose_sweep, _accept_sweep)
CMA = Sampler(
    _begin_cma, lambda own, _, context: _cma(context.dim).propose(own, context), _accept_cma, False
)
POPULATION = Sampler(
    _begin_population, lambda own, _, context: _POPULATION.propose(own, context), _accept_population
)
