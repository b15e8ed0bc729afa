"""The last look of a search with open sides: does the objective fall for ever?

One that flattens, as exp(-x) does, stops a search far short of the end of the box. So the best
point is moved to that end if it is no worse there, and the run is then reported as unbounded.

A hinge, or a dead unit of a network, is level too, but has its minimum. It is told apart at the
edge of the level ground, where it rises at once and exp(-x) rises by no more than rounding.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger, affordable
from hedepso_jax.core.types import Flag
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space

_POINTS = 4
_ROUNDS = 5  # each after the first narrows the edge to a fifth
_FAR_RATIO = 20  # a variable is far out if the farthest is at most so many times farther


class Look(NamedTuple):
    """The edge is sought by drawing a `group` of the best point's variables in, along their ray.

    It lies where the farthest is between `inner`, at which the score is worse, and `outer`.
    """

    ledger: Ledger
    group: jax.Array
    inner: jax.Array
    inner_score: Score
    outer: jax.Array
    near: jax.Array  # the point at `outer`
    far: jax.Array  # a point at the end of the box that is as good
    rounds: jax.Array
    goes_on: jax.Array


def reserve(space: Space) -> jax.Array | int:
    """The evaluations that the search leaves for it."""
    return 0 if space.opens is None else _POINTS * _ROUNDS * jnp.any(space.opens).astype(jnp.int32)


def _reach(space: Space, x: jax.Array) -> jax.Array:
    assert space.opens is not None
    return jnp.where(space.opens, jnp.abs(x), 0)


def begin(space: Space, is_due: Flag, ledger: Ledger) -> Look:
    """A look around the best point."""
    x, none = ledger.best, jnp.zeros((), jnp.int32)
    goes_on = _reach(space, x).any() & is_due & ~ledger.has_reached_target
    goes_on &= ledger.spent < ledger.max_evals
    reach = _reach(space, x).max()
    unknown = ledger.best_score.masked(jnp.array(False))
    return Look(
        ledger, jnp.zeros(len(x), bool), jnp.zeros_like(reach), unknown, reach, x, x, none, goes_on
    )


def _groups(space: Space, x: jax.Array) -> jax.Array:
    """What each of the first points moves: the farthest variable, all, the far, the farthest."""
    sizes = jnp.sinh(_reach(space, x))
    is_farthest = jnp.arange(space.dim) == jnp.argmax(sizes)
    return jnp.stack([is_farthest, sizes > 0, _FAR_RATIO * sizes >= sizes.max(), is_farthest])


def _scaled(x: jax.Array, group: jax.Array, factors: jax.Array) -> jax.Array:
    """Points whose `group` of variables lie so many times as far from their origin."""
    moved = jnp.arcsinh(factors[:, None] * jnp.sinh(jnp.where(group, x[None], 0)))
    return jnp.where(group, moved, x[None])


def _ends(space: Space, x: jax.Array) -> jax.Array:
    """The first group goes to its origin, and the others out until the farthest is at its end."""
    (lower, upper), reach = space.bounds(), _reach(space, x)
    end = jnp.where(x > 0, upper, -lower)[jnp.argmax(reach)]
    outward = jnp.sinh(end) / jnp.sinh(reach.max())
    return _scaled(x, _groups(space, x), jnp.where(jnp.arange(_POINTS) == 0, 0, outward))


def _between(look: Look) -> jax.Array:
    shares = jnp.arange(1, _POINTS + 1, dtype=look.far.dtype) / (_POINTS + 1)
    return look.inner + shares * (look.outer - look.inner)


def _drawn_in(space: Space, look: Look, reaches: jax.Array) -> jax.Array:
    x = look.ledger.best
    return _scaled(x, look.group[None], jnp.sinh(reaches) / jnp.sinh(_reach(space, x).max()))


def ask(space: Space, look: Look) -> Request:
    """The ends, and in later rounds the points that divide the edge."""
    ledger = look.ledger
    points = jnp.where(
        look.rounds == 0, _ends(space, ledger.best), _drawn_in(space, look, _between(look))
    )
    active = affordable(ledger.max_evals - ledger.spent, _POINTS, jnp.full(_POINTS, look.goes_on))
    return Request(space.confine(points), active, keys=ledger.keys_for(active))


def _fades(edge: Score, best: Score) -> jax.Array:
    """Whether the score just off the level ground is the same but for rounding."""

    def is_close(near: jax.Array, lowest: jax.Array) -> jax.Array:
        kind = jnp.finfo(near.dtype)
        return jnp.abs(near - lowest) <= float(kind.eps) ** 0.7 * jnp.abs(lowest) + kind.tiny**0.5

    return jnp.stack(jax.tree.leaves(jax.tree.map(is_close, edge, best))).all()


def tell(space: Space, look: Look, points: jax.Array, answer: Answer) -> Look:
    """Of equal points the first is kept, so a variable that has no effect goes to its origin."""
    ledger, score = look.ledger.record(points, answer.score, answer.answered)
    is_as_good = answer.answered & ~compare.better(ledger.best_score, score)
    first = jnp.where(is_as_good.any(), jnp.argmax(is_as_good), _POINTS)
    found = jnp.where(first < _POINTS, trees.take(points, first), ledger.best)
    is_opening, reaches = look.rounds == 0, _between(look)
    opened = look._replace(group=trees.take(_groups(space, ledger.best), first), far=found)
    worse = trees.take((reaches, score), first - 1)
    inner, inner_score = trees.where(first > 0, worse, (look.inner, look.inner_score))
    level = trees.take((reaches, points), first)
    outer, near = trees.where(first < _POINTS, level, (look.outer, look.near))
    narrowed = look._replace(inner=inner, inner_score=inner_score, outer=outer, near=near)
    after = trees.where(is_opening, opened, narrowed)

    has_gained = compare.better(ledger.best_score, look.ledger.best_score)
    is_level = ~has_gained & ~(is_opening & ((first == 0) | (first == _POINTS)))
    goes_on = is_level & (look.rounds + 1 < _ROUNDS) & (ledger.spent < ledger.max_evals)
    fades = is_opening | _fades(after.inner_score, ledger.best_score)
    best = jnp.where(is_level, jnp.where(fades, after.far, after.near), found)
    ledger = dataclasses.replace(ledger, best=jnp.where(goes_on, ledger.best, best))
    return after._replace(ledger=ledger, rounds=look.rounds + 1, goes_on=goes_on)


def look(driver: Driver, is_due: Flag, ledger: Ledger) -> Ledger:
    """If it is due, evaluate those points and charge them."""

    def step(last: Look) -> Look:
        request = driver.call(ask, driver.space, last)
        return driver.call(tell, driver.space, last, request.points, driver.evaluate(request))

    first = driver.call(begin, driver.space, is_due, ledger)
    return driver.loop(lambda last: driver.read(last.goes_on), step, first).ledger
