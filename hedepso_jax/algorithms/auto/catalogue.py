"""The best distinct minima, for a result that lists them.

Two places with one value may be separate minima, or may lie in one level valley. A descent from a
short way between them tells: it stays where it is if the valley is level, and else it falls back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto.evidence import NEAR
from hedepso_jax.algorithms.minima import Origin, Swarm, usable
from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.problem.space import Space

_BRIDGE = 5 * NEAR  # how far from a minimum the test for a valley starts
_MARGINS = 10_000  # within which two values in one place agree. Near 0 they differ by many times


class Catalogue(NamedTuple):
    """The minima, best first. An empty place has an infinite value."""

    x: jax.Array
    value: jax.Array
    count: jax.Array  # type: ignore[assignment]
    is_level: jax.Array


def blank(size: int, like: jax.Array) -> Catalogue:
    """Room for so many minima, of points that are `like` this one."""
    none, x = jnp.zeros(size, jnp.int32), jnp.zeros((size, len(like)), like.dtype)
    return Catalogue(x, jnp.full(size, jnp.inf, like.dtype), none, none > 0)


def entered(
    old: Catalogue, space: Space, tolerance: Tolerance, swarm: Swarm, is_minimum: jax.Array
) -> tuple[Catalogue, jax.Array, jax.Array]:
    """Add the lanes that have ended in a minimum.

    Also returns which lanes are to test for a valley next, and from where.
    """
    lanes, size, is_bridge = swarm.lanes, len(old.x), swarm.is_from(Origin.BRIDGING)
    x = jnp.concatenate([old.x, lanes.x])
    value = jnp.concatenate([old.value, jnp.where(is_minimum, usable(lanes.score), jnp.inf)])
    score, places, distances = (
        Score(value=value),
        jnp.arange(len(x)),
        space.distances(x[:, None], x),
    )
    is_equal = tolerance.are_one(score, score[:, None])
    is_near = tolerance.are_alike(score, score[:, None], _MARGINS, is_plain=True) & (
        distances <= NEAR
    )

    is_earlier = places < places[size:, None]
    is_twin = (is_equal[size:] & is_earlier).any(1) & ~(is_near[size:] & is_earlier).any(1)
    is_level = (is_equal & jnp.concatenate([old.is_level, is_twin & is_bridge])).any(axis=1)
    nearest = jnp.argmin(jnp.where(is_equal[size:] & is_earlier, distances[size:], jnp.inf), axis=1)
    known, distance = trees.take(x, nearest), distances[places[size:], nearest][:, None]
    bridges = known + (lanes.x - known) * jnp.minimum(_BRIDGE / distance, 0.5)

    ranks, is_same = compare.rank(score), is_near | (is_equal & is_level)
    keeper = jnp.argmin(jnp.where(is_same, ranks, len(x)), axis=1)
    count = jnp.concatenate([old.count, ~swarm.is_aside]) * (value < jnp.inf)
    count = jnp.sum((keeper[:, None] == places) * count[:, None], axis=0, dtype=jnp.int32)
    value = jnp.where(keeper == places, value, jnp.inf)
    best = compare.order(Score(value=value))[:size]
    after = trees.take(Catalogue(x, value, count * (value < jnp.inf), is_level), best)
    return after, is_twin & ~is_level[size:], bridges
