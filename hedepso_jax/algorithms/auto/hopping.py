"""Basin hopping (Wales and Doye 1997): a chain of minima, each found by shaking the last.

The size of a shake and the temperature adapt, so neither has to be chosen.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import evidence
from hedepso_jax.algorithms.auto.evidence import Ending
from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.problem.space import Space

_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.1, 1e-4, 0.5  # of the box's widths
_RETURNING = 0.25  # the share of hops that should fall back
_MOVING = 0.25  # the share of the others that should be accepted
_RATE = 0.1


class Chain(NamedTuple):
    """A chain whose score is the worst possible has yet to find its first minimum."""

    x: jax.Array
    score: Score
    first: Score
    best: Score
    radius: jax.Array
    temperature: jax.Array  # 0 until a hop has gone uphill
    staleness: jax.Array


def begin(x: jax.Array, score: Score) -> Chain:
    """A chain from a point that is known."""
    zero = jnp.zeros_like(score.value)
    return Chain(x, score, score, score, zero + _FIRST_RADIUS, zero, jnp.zeros((), jnp.int32))


def trial(space: Space, chain: Chain, random: Random) -> tuple[jax.Array, Score]:
    """The next start, and the score that it must beat: f - T·ln(u), by Metropolis's rule."""
    (low, high), share = space.first_bounds(), random.uniform(space.dim)
    reach = chain.radius * (high - low)
    if space.integrality is not None:  # about one of them should change
        reach = jnp.where(space.integrality, jnp.maximum(reach, 0.5 + 0.5 / space.dim), reach)
    x = jnp.where(
        chain.score.value < jnp.inf, chain.x + reach * (2 * share - 1), low + share * (high - low)
    )
    goal = chain.score.value - chain.temperature * jnp.log1p(-random.uniform())
    return x, trees.changed(chain.score, value=goal)


def select(
    tolerance: Tolerance, chain: Chain, x: jax.Array, score: Score, goal: Score, slack: jax.Array
) -> tuple[Chain, Ending]:
    """Move to the end of a descent, or not. One within `slack` of the chain has fallen back."""
    rise, is_new = score.value - chain.score.value, ~(chain.score.value < jnp.inf)
    has_returned = evidence.are_alike(tolerance, score, chain.score) | (jnp.abs(rise) <= slack)
    moves = compare.better(score, goal)
    growth = _RATE * (has_returned.astype(x.dtype) - _RETURNING)
    warming = jnp.where(has_returned | is_new, 0, 2 * _RATE * (_MOVING - moves.astype(x.dtype)))
    is_first_rise = (chain.temperature == 0) & ~has_returned & (rise > 0) & jnp.isfinite(rise)
    temperature = jnp.where(is_first_rise, rise / 4, chain.temperature * jnp.exp(warming))

    has_gained = evidence.is_clearly_better(tolerance, score, chain.best) & ~has_returned
    best = trees.where(is_new | compare.better(score, chain.best), score, chain.best)
    first = trees.where(is_new, score, chain.first)
    staleness = jnp.where(is_new | has_gained, 0, chain.staleness + 1)
    has_ended = staleness > 50 + 5 * len(x)
    x, score = trees.where(moves, (x, score), (chain.x, chain.score))
    radius = jnp.clip(chain.radius * jnp.exp(growth), _LEAST_RADIUS, _MOST_RADIUS)
    after = Chain(x, score.masked(~has_ended), first, best, radius, temperature, staleness)
    return after, Ending(has_ended, best, first)
