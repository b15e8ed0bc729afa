"""When a population has converged."""

import dataclasses

import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Whole
from hedepso_jax.search.records import State


def _best_and_middle(score: Score, count: Whole) -> Score:
    """Those of the first `count` rows."""
    ranks = compare.rank(score.masked(jnp.arange(len(score.value)) < count))
    wanted = jnp.array([0, count // 2], jnp.int32)
    return trees.take(score, compare.holders(ranks, wanted))


def with_level(ledger: Ledger, first: Score) -> Ledger:
    """Note the median of the first population's values. One point has no spread to measure."""
    if ledger.tolerance is None:
        return ledger
    size, values = len(first.value), Score(value=first.value)
    level = (
        _best_and_middle(values, size).value[1]
        if size > 1
        else jnp.full_like(first.value[0], jnp.nan)
    )
    return dataclasses.replace(ledger, tolerance=ledger.tolerance._replace(level=level))


def judged(state: State) -> State:
    """Converged, once the better half of the members agree and are feasible.

    A population that has never left the plateau on which it began has not.
    """
    tolerance = state.ledger.tolerance
    if tolerance is None:
        return state
    scores = _best_and_middle(*state._standing())
    best, middle = scores[0], scores[1]
    is_met = tolerance.are_alike(middle, best) & (best.value != tolerance.level)
    if best.violation is not None:
        is_met &= best.violation == 0
    tolerance = tolerance._replace(is_met=is_met)
    return state.replace(ledger=dataclasses.replace(state.ledger, tolerance=tolerance))
