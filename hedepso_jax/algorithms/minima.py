"""HeDE-PSO over minima: lanes descend side by side, and the minima found breed their next starts.

The members are minima. Each descent has a member as its target, and its end takes that
place if it is lower. A lane that can no longer matter is given up, and gets a new start.
"""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Flag, Real, Whole
from hedepso_jax.local import lanes as descents
from hedepso_jax.local.base import Descent
from hedepso_jax.local.lanes import Lanes
from hedepso_jax.operators import mutation
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Context

_TOP_SHARE = 0.3
_EXPLORER_SHARE = 0.3
_CROSSOVER_RATE = 0.9
_GOOD_SUCCESS = 0.3  # the rate above which F is at its largest
_SUCCESS_SPAN = 3  # descents for each member
_FIRST_RADIUS, _LEAST_RADIUS, _MOST_RADIUS = 0.1, 1e-4, 0.5  # of a shake, in the box's widths
_RETURNING = 0.25  # the share of shakes that should fall back into a known minimum
_REDRAWN_SHARE, _REDRAWN = 0.5, 1.5  # of the shakes, which draw about so many variables anew
_RANDOM_PATIENCE = 2.5  # times that of a bred start


class Origin(enum.IntEnum):
    """Where a lane's start came from. The last two have no part in the population."""

    RANDOM, SCALED, BRED, REDRAWN, SHAKEN, REFINING, BRIDGING = range(7)


class Breeding(NamedTuple):
    """The settings. The shares are of all starts, and the rest are bred by differential evolution.

    A population has ended once half of it agrees, or `staleness` descents have not lowered its
    best; with an infinite one it never ends. While the search `is_thorough`, no descent from a
    random point is given up.
    """

    tolerance: Tolerance
    random_share: Real
    scaled_share: Real
    shaken_share: Real
    patience: Real
    staleness: Real
    is_thorough: Flag = False
    scale_factor: Real = 0.5
    least_scale_factor: Real = 0.2


class Swarm(NamedTuple):
    """The members and the lanes. A member that has the worst score is not yet drawn."""

    position: jax.Array
    score: Score
    lanes: Lanes
    target: jax.Array
    origin: jax.Array
    starts: jax.Array  # so far; the first ones are the members' own positions
    staleness: jax.Array
    success: jax.Array  # the recent share of bred starts that replaced their target
    radius: jax.Array

    def is_from(self, origin: Origin) -> jax.Array:
        return self.origin == origin.value

    @property
    def is_bred(self) -> jax.Array:
        return self.origin >= Origin.BRED.value

    @property
    def is_aside(self) -> jax.Array:
        return self.origin >= Origin.REFINING.value


def ample_steps(dim: int) -> int:
    """More steps than a descent takes where the objective is smooth."""
    return 200 + 20 * dim


def usable(score: Score) -> jax.Array:
    """The values, with infinity for those that any feasible point would beat."""
    return jnp.where((score.value < jnp.inf) & compare.is_feasible(score), score.value, jnp.inf)


def begin(descent: Descent, points: jax.Array, like: Score, width: int, running: Whole) -> Swarm:
    """A member for each point, and `width` lanes, of which so many are `running` from those."""
    places, zero = jnp.arange(width, dtype=jnp.int32), jnp.zeros((), jnp.int32)
    one = jnp.ones((), points.dtype)
    return Swarm(
        position=points,
        score=like.masked(jnp.zeros(len(points), bool)),
        lanes=descents.begin(descent, points[:width], like, places < running),
        target=places,
        origin=jnp.full(width, Origin.RANDOM.value, jnp.int32),
        starts=zero + running,
        staleness=zero,
        success=one,
        radius=_FIRST_RADIUS * one,
    )


def have_settled(lanes: Lanes, tolerance: Tolerance, best: Score) -> jax.Array:
    """Which lanes are at the bottom. Only one that holds the `best` value needs its last digits."""
    value = lanes.inner.score.value
    return lanes.has_settled(
        jnp.where(value <= best.value, tolerance.floor(value), tolerance.margin(value))
    )


def paced(swarm: Swarm, breeding: Breeding, best: Score, of_interest: Real = -jnp.inf) -> Swarm:
    """End the lanes that have settled, and those that are too slow to reach their goal.

    A bred start's goal is its target's value. After that it is the best value of the population,
    or else the highest that is `of_interest`.
    """
    lanes, members = swarm.lanes, usable(swarm.score)
    value, to_beat = lanes.inner.score.value, trees.take(members, swarm.target)
    lowest = jnp.min(usable(lanes.score), where=~swarm.is_aside, initial=jnp.inf)
    goal = jnp.maximum(jnp.minimum(lowest, members.min()), of_interest)
    is_bred = swarm.is_bred
    gap = value - jnp.where(is_bred & (value > to_beat), jnp.maximum(to_beat, goal), goal)
    patience = breeding.patience * jnp.where(is_bred, 1, _RANDOM_PATIENCE)
    is_hopeless = lanes.is_too_slow(gap, patience) & (gap > breeding.tolerance.margin(value))
    is_hopeless &= is_bred | ~(breeding.is_thorough & (lanes.steps < ample_steps(lanes.x.shape[1])))
    ends = (is_hopeless & ~swarm.is_aside) | have_settled(lanes, breeding.tolerance, best)
    return swarm._replace(lanes=lanes._replace(is_running=lanes.is_running & ~ends))


def select(swarm: Swarm, breeding: Breeding) -> tuple[Swarm, jax.Array, tuple[jax.Array, Score]]:
    """Let the lanes that have ended compete for their targets' places.

    Also returns whether the population has ended, and its best score. It is then drawn again, and
    the descents that it has bred are dropped, so that the next one owes it nothing.
    """
    lanes, size, tolerance = swarm.lanes, len(swarm.position), breeding.tolerance
    ended, is_shaken = lanes.has_ended & ~swarm.is_aside, swarm.origin >= Origin.REDRAWN.value
    # A shake that falls back would fill the population with copies of its best.
    is_known = tolerance.are_one(swarm.score, lanes.score[:, None]).any(axis=1)
    wins = (
        ended
        & ~(is_known & is_shaken)
        & compare.better(lanes.score, trees.take(swarm.score, swarm.target))
    )
    claims = wins & (swarm.target == jnp.arange(size)[:, None])
    winner = compare.best_index(lanes.score[None].masked(claims))
    found = trees.take((lanes.x, lanes.score), winner)
    position, score = trees.where(claims.any(axis=1), found, (swarm.position, swarm.score))

    x, best = trees.take((position, score), compare.best_index(score))
    has_gained = tolerance.is_clearly_better(
        best, trees.take(swarm.score, compare.best_index(swarm.score))
    )
    staleness = jnp.where(has_gained, 0, swarm.staleness + jnp.sum(ended, dtype=jnp.int32))
    is_gaining = lanes.is_running & ~swarm.is_aside & compare.better(lanes.score, best)
    agree = 2 * jnp.sum(tolerance.are_one(score, best)) > size
    agree &= breeding.staleness < jnp.inf
    has_ended = ((staleness > breeding.staleness) | agree) & ~is_gaining.any()

    def surprise(origin: Origin, flags: jax.Array, expected: Real) -> jax.Array:
        return jnp.sum(flags.astype(position.dtype) - expected, where=ended & swarm.is_from(origin))

    success = swarm.success + surprise(Origin.BRED, wins, swarm.success) / (_SUCCESS_SPAN * size)
    radius = swarm.radius * jnp.exp(surprise(Origin.SHAKEN, is_known, _RETURNING) * 2 / size)
    is_dropped = has_ended & swarm.is_bred & ~swarm.is_aside
    swarm = swarm._replace(
        position=position,
        score=score.masked(~has_ended),
        lanes=lanes._replace(is_running=lanes.is_running & ~is_dropped),
        staleness=jnp.where(has_ended, 0, staleness),
        success=jnp.where(has_ended, 1, success),
        radius=jnp.clip(radius, _LEAST_RADIUS, _MOST_RADIUS),
    )
    return swarm, has_ended, (x, best)


def _bred(swarm: Swarm, breeding: Breeding, target: jax.Array, top: jax.Array, draws: Any) -> Any:
    """The paper's two exemplars: DE/rand/1 explores, and DE/current-to-pbest/1 exploits.

    F = F₀·success/0.3, within its limits. Long moves cross a lattice of minima, as in Rastrigin's
    function; where they keep failing, as in a cluster of atoms, short ones do better.
    """
    (kind, *picks), crossing = draws
    size, position = len(swarm.position), swarm.position
    base, plus, apart = ((pick * (size - 1)).astype(jnp.int32) + 1 for pick in picks)
    explores, plus = kind < _EXPLORER_SHARE, (target + plus) % size
    base = jnp.where(explores, (target + base) % size, target)
    index = jnp.stack([target, base, jnp.where(explores, base, top), plus, (plus + apart) % size])
    parent, *donors = trees.take(position, index)
    scale = breeding.scale_factor * swarm.success / _GOOD_SUCCESS
    scale = jnp.clip(scale, breeding.least_scale_factor, breeding.scale_factor)
    mutant = mutation.current_to_pbest(donors[0], donors[1], donors[2], donors[3], scale)
    return parent, jnp.where(crossing < _CROSSOVER_RATE, mutant, parent)


def _scaled(space: Space, anywhere: jax.Array, draws: Any) -> jax.Array:
    """Points drawn in toward 0 or a bound, by any number of decades.

    People write ±1e6 for "I don't know", and a rate in [0, 1] may well be 1e-5. Uniform draws never
    come there. Half of the points shrink as a whole, and the others each variable by its own power.
    """
    (kind, side, power), powers = draws
    (low, high), (lower, upper) = space.first_bounds(), space.bounds()
    anchor = jnp.where(side < 0.8, jnp.clip(0, low, high), jnp.where(side < 0.9, low, high))
    decades = jnp.log10(jnp.maximum(high - low, 1)) + jnp.where(kind < 0.5, 1, 5)
    power = jnp.where(kind < 0.5, power, jnp.maximum(powers - power, 0) / (1 - power))
    points = anchor + (anywhere - anchor) * jnp.exp(-jnp.log(10.0) * decades * power)
    if space.opens is None:
        return points
    # The coordinate of an open side is a logarithm already, so there the points go outward.
    far = lower + (anywhere - low) / jnp.where(high > low, high - low, 1) * (upper - lower)
    return jnp.where(space.opens, far * power**2, points)


def _next_starts(
    swarm: Swarm, breeding: Breeding, context: Context, number: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """A start for each lane, and its origin. `number` counts the starts before it."""
    space, dim, size = context.space, context.dim, len(swarm.position)
    draws = context.random.uniform((len(number), 2 * dim + 10))
    shares, others, (kind, pick, *rest) = draws[:, :dim], draws[:, dim:-10], draws[:, -10:].T
    (low, high), target = space.first_bounds(), number % size
    anywhere, is_drawn = low + shares * (high - low), swarm.score.value < jnp.inf
    places = pick**3 * jnp.ceil(_TOP_SHARE * jnp.sum(is_drawn, dtype=pick.dtype))
    top = compare.holders(compare.rank(swarm.score), places.astype(jnp.int32))

    parent, bred = _bred(swarm, breeding, target, top, (rest[:4], others))
    bred = mutation.midpoint_repair(bred, parent, *space.bounds())
    scaled = _scaled(space, anywhere, ([draw[:, None] for draw in rest[4:7]], others))
    leader, reach = trees.take(swarm.position, top), swarm.radius * (high - low)
    if space.integrality is not None:  # about one of them should change
        reach = jnp.where(space.integrality, jnp.maximum(reach, 0.5 + 0.5 / dim), reach)
    shaken = leader + reach * (2 * shares - 1)
    is_redrawn = others <= jnp.maximum(others.min(axis=1, keepdims=True), _REDRAWN / dim)
    redrawn = jnp.where(is_redrawn, anywhere, leader)

    is_given, fresh = number < size, breeding.random_share + breeding.scaled_share
    kind = jnp.where(trees.take(is_drawn, target), kind, kind * fresh)
    origin = jnp.where(kind < breeding.scaled_share, Origin.SCALED.value, Origin.RANDOM.value)
    origin = jnp.where(kind > fresh, Origin.BRED.value, jnp.where(is_given, 0, origin))
    shakes = jnp.where(rest[7] < _REDRAWN_SHARE, Origin.REDRAWN.value, Origin.SHAKEN.value)
    origin = jnp.where((kind > fresh) & (kind > 1 - breeding.shaken_share), shakes, origin)
    points = trees.where(is_given, parent, anywhere)
    for place, other in enumerate((scaled, bred, redrawn, shaken), Origin.SCALED):
        points = trees.where(origin == place, other, points)
    return points, origin.astype(jnp.int32)


def refill(
    swarm: Swarm,
    descent: Descent,
    breeding: Breeding,
    context: Context,
    is_open: Flag,
    aside: tuple[jax.Array, jax.Array, jax.Array] | None = None,
) -> Swarm:
    """Start each idle lane that `is_open` again. `aside` is (which lanes, points, origins)."""
    is_idle = ~swarm.lanes.is_running
    starts = is_idle & is_open if aside is None else is_idle & is_open & ~aside[0]
    number = swarm.starts + jnp.cumsum(starts, dtype=jnp.int32) - starts
    points, origin = _next_starts(swarm, breeding, context, number)
    count = swarm.starts + jnp.sum(starts, dtype=jnp.int32)
    if aside is not None:
        points, origin = trees.where(aside[0], aside[1:], (points, origin))
        starts, is_idle = starts | aside[0], is_idle | aside[0]
    points = context.space.to_variables(context.space.fold(points))
    fresh = descents.begin(descent, points, swarm.score[0], starts)
    old = swarm.lanes, swarm.target, swarm.origin
    lanes, target, origin = trees.where(is_idle, (fresh, number % len(swarm.position), origin), old)
    return swarm._replace(lanes=lanes, target=target, origin=origin, starts=count)
