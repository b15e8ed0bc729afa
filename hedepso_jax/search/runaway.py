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
from hedepso_jax.problem.chart import FARTHEST
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space

_POINTS = 3
_ROUNDS = 5  # each after the first narrows the edge to a quarter


class Look(NamedTuple):
    """The edge lies between `inner`, which is worse than the best point, and `outer`."""

    ledger: Ledger
    inner: jax.Array
    inner_score: Score
    outer: jax.Array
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
    goes_on = is_due & _reach(space, x).any() & ~ledger.has_reached_target
    return Look(
        ledger, x, ledger.best_score, x, x, none, goes_on & (ledger.spent < ledger.max_evals)
    )


def _ends(space: Space, x: jax.Array) -> jax.Array:
    """The farthest variable at its origin; the same at its end; and all of them moved outward."""
    reach = _reach(space, x)
    is_farthest = jnp.arange(space.dim) == jnp.argmax(reach)
    along_ray = jnp.arcsinh(jnp.sinh(reach) / jnp.sinh(reach.max()) * jnp.sinh(FARTHEST))
    moves = (is_farthest, 0), (is_farthest, FARTHEST), (reach > 0, along_ray)
    return jnp.stack([jnp.where(which, jnp.sign(x) * to, x) for which, to in moves])


def ask(space: Space, look: Look) -> Request:
    """The ends, and in later rounds the points that quarter the edge."""
    ledger, shares = look.ledger, jnp.arange(1, _POINTS + 1, dtype=look.far.dtype) / (_POINTS + 1)
    between = look.inner + shares[:, None] * (look.outer - look.inner)
    points = jnp.where(look.rounds == 0, _ends(space, look.outer), between)
    active = affordable(ledger.max_evals - ledger.spent, _POINTS, jnp.full(_POINTS, look.goes_on))
    return Request(space.confine(points), active, keys=ledger.keys_for(active))


def _fades(edge: Score, best: Score) -> jax.Array:
    """Whether the score just off the level ground is the same but for rounding."""

    def is_close(near: jax.Array, lowest: jax.Array) -> jax.Array:
        kind = jnp.finfo(near.dtype)
        return jnp.abs(near - lowest) <= float(kind.eps) ** 0.7 * jnp.abs(lowest) + kind.tiny**0.5

    return jnp.stack(jax.tree.leaves(jax.tree.map(is_close, edge, best))).all()


def tell(look: Look, points: jax.Array, answer: Answer) -> Look:
    """Of equal points the first is kept, so a variable that has no effect goes to its origin."""
    ledger, score = look.ledger.record(points, answer.score, answer.answered)
    is_as_good = answer.answered & ~compare.better(ledger.best_score, score)
    first = jnp.where(is_as_good.any(), jnp.argmax(is_as_good), _POINTS)
    is_opening, has_gained = (
        look.rounds == 0,
        compare.better(ledger.best_score, look.ledger.best_score),
    )
    before = jnp.where(is_opening, 0, first - 1)
    inner, inner_score = trees.where(
        before >= 0, trees.take((points, score), before), (look.inner, look.inner_score)
    )
    found = jnp.where(first < _POINTS, trees.take(points, first), look.outer)
    outer, far = trees.where(is_opening, (look.outer, found), (found, look.far))

    is_level = ~has_gained & ~(is_opening & ((first == 0) | (first == _POINTS)))
    goes_on = is_level & (look.rounds + 1 < _ROUNDS) & (ledger.spent < ledger.max_evals)
    ends_far = is_level & (is_opening | _fades(inner_score, ledger.best_score))
    best = jnp.where(goes_on, ledger.best, jnp.where(ends_far, far, found))
    ledger = dataclasses.replace(ledger, best=best)
    return Look(ledger, inner, inner_score, outer, far, look.rounds + 1, goes_on)


def look(driver: Driver, is_due: Flag, ledger: Ledger) -> Ledger:
    """If it is due, evaluate those points and charge them."""

    def step(last: Look) -> Look:
        request = driver.call(ask, driver.space, last)
        return driver.call(tell, last, request.points, driver.evaluate(request))

    first = driver.call(begin, driver.space, is_due, ledger)
    return driver.loop(lambda last: driver.read(last.goes_on), step, first).ledger
