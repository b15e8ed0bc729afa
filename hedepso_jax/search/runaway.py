"""The last look of a search with open sides: does the objective fall for ever?

One that flattens, as exp(-x) does, stops a search far short of the end of the box. So the best
point is moved to that end if it is no worse there, and the run is then reported as unbounded.

A hinge, or a dead unit of a network, is level too, but has its minimum. It is told apart at the
edge of the level ground, where it rises at once and exp(-x) rises by no more than rounding.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import Settings
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Context, Phase, Proposal, Stage, State, Traits

_POINTS = 4
_ROUNDS = 5  # each after the first narrows the edge to a fifth
_FAR_RATIO = 20  # a variable is far out if the farthest is at most so many times farther


class Look(State):
    """The edge is sought by drawing a `group` of the best point's variables in, along their ray.

    It lies where the farthest is between `inner`, at which the score is worse, and `outer`.
    """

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


def _propose(look: Look, context: Context) -> Proposal:
    """The ends, and in later rounds the points that divide the edge."""
    space = context.space
    later = _drawn_in(space, look, _between(look))
    points = jnp.where(look.rounds == 0, _ends(space, look.ledger.best), later)
    return Proposal(points, jnp.ones(_POINTS, bool), memo=look.ledger.best_score)


def _fades(edge: Score, best: Score) -> jax.Array:
    """Whether the score just off the level ground is the same but for rounding."""

    def is_close(near: jax.Array, lowest: jax.Array) -> jax.Array:
        kind = jnp.finfo(near.dtype)
        return jnp.abs(near - lowest) <= float(kind.eps) ** 0.7 * jnp.abs(lowest) + kind.tiny**0.5

    return jnp.stack(jax.tree.leaves(jax.tree.map(is_close, edge, best))).all()


def _accept(look: Look, proposal: Proposal, score: Score, context: Context) -> Look:
    """Of equal points the first is kept, so a variable that has no effect goes to its origin."""
    space, ledger, (points, is_answered, before) = context.space, look.ledger, proposal
    is_as_good = is_answered & ~compare.better(ledger.best_score, score)
    first = jnp.where(is_as_good.any(), jnp.argmax(is_as_good), _POINTS)
    found = jnp.where(first < _POINTS, trees.take(points, first), ledger.best)
    is_opening, reaches = look.rounds == 0, _between(look)
    opened = look.replace(group=trees.take(_groups(space, ledger.best), first), far=found)
    worse = trees.take((reaches, score), first - 1)
    inner, inner_score = trees.where(first > 0, worse, (look.inner, look.inner_score))
    level = trees.take((reaches, points), first)
    outer, near = trees.where(first < _POINTS, level, (look.outer, look.near))
    narrowed = look.replace(inner=inner, inner_score=inner_score, outer=outer, near=near)
    after = trees.where(is_opening, opened, narrowed)

    has_gained = compare.better(ledger.best_score, before)
    is_level = ~has_gained & ~(is_opening & ((first == 0) | (first == _POINTS)))
    goes_on = is_level & (look.rounds + 1 < _ROUNDS) & (ledger.spent < ledger.max_evals)
    fades = is_opening | _fades(after.inner_score, ledger.best_score)
    best = jnp.where(is_level, jnp.where(fades, after.far, after.near), found)
    ledger = dataclasses.replace(ledger, best=jnp.where(goes_on, ledger.best, best))
    return after.replace(ledger=ledger, rounds=look.rounds + 1, goes_on=goes_on)


class RunawayCheck(Settings):
    """The method. It follows a search, and comes before any polish."""

    @property
    def _gradient(self) -> str:
        return "auto"

    def start(self, state: State, context: Context) -> Look:
        x, reach = state.ledger.best, _reach(context.space, state.ledger.best).max()
        return Look.extending(
            state,
            group=jnp.zeros(len(x), bool),
            inner=jnp.zeros_like(reach),
            inner_score=state.ledger.best_score.masked(jnp.array(False)),
            outer=reach,
            near=x,
            far=x,
            rounds=jnp.zeros((), jnp.int32),
            goes_on=reach > 0,
        )

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        return [Stage([Phase(_propose, _accept)], lambda look: look.goes_on, is_generation=False)]
