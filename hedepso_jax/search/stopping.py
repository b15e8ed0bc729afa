"""When a population has converged."""

import dataclasses

import jax.numpy as jnp

from hedepso_jax.core import compare, epsilon, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.search.records import State

_CLOSE = 1e-3


def with_level(ledger: Ledger, first: Score) -> Ledger:
    """Note the median of the first population's values. A lone point's size stands for a spread."""
    if ledger.tolerance is None:
        return ledger
    size, values = len(first.value), Score(value=first.value)
    level = compare.best_and_middle(values, size)[1].value
    level += jnp.abs(level) if size == 1 else 0
    return dataclasses.replace(ledger, tolerance=ledger.tolerance._replace(level=level))


def judged(state: State) -> State:
    """Converged, once the better half of the members agree and are feasible.

    They must also be far closer to each other than to where they began, which on a plateau they
    are not.
    """
    tolerance, standing = state.ledger.tolerance, state._standing()
    if tolerance is None or standing is None:
        return state
    score, count = standing
    if state.ledger.lead is not None:  # the band of equalities is the polish's to close
        is_near = score.violation <= epsilon.WIDTH * state.initial_epsilon  # type: ignore[operator]
        score = dataclasses.replace(score, violation=trees.where(~is_near, score.violation, 0))
    best, middle = compare.best_and_middle(score, count)
    progress = jnp.nan_to_num(jnp.abs(tolerance.level - best.value), nan=jnp.inf)
    is_close = jnp.abs(middle.value - best.value) < jnp.maximum(tolerance.tol, _CLOSE) * progress
    is_met = tolerance.are_alike(middle, best, is_plain=True) & is_close
    is_met &= compare.is_feasible(best)
    tolerance = tolerance._replace(is_met=is_met)
    return state.replace(ledger=dataclasses.replace(state.ledger, tolerance=tolerance))
