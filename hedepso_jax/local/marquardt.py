"""Levenberg-Marquardt on a box (Marquardt 1963).

A step s minimises |r + J·s|² + λ·|S·s|² over the variables that are free to move, where S holds the
lengths of J's columns. It is found by QR, since the normal equations would square the condition of
J. Every step is one evaluation.

In a narrow valley that bends, a long step climbs the wall, and the classic method must creep. Here
such a step is followed by corrections from where it landed. They are damped more, so they only lead
back down to the floor, and the whole detour is accepted if it ends lower.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import compare, factors, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.local.base import Trial
from hedepso_jax.problem.linearising import lengths
from hedepso_jax.problem.requests import Answer, Linear, Wants
from hedepso_jax.problem.space import Space

_FIRST_DAMPING = 3e-4
_VALLEY_DAMPING = 1e-4  # below which a failed step is corrected
_CORRECTIONS, _STIFFER = 2, 100
_LEAST_GAIN = 1e-13  # of the value
# A height or a width that lands on 0 takes the slopes of other variables with it. So a step covers
# only a share of the way to a wall, until several in a row have pressed against it.
_SHARE, _PRESSING = 0.7, 3
_MOST_SOLVES = 8


class Spot(NamedTuple):
    """A point that was evaluated."""

    x: jax.Array
    score: Score
    model: Linear


class _Lane(NamedTuple):
    """The `best` spot of a descent, and the `point` that it tries next."""

    best: Spot
    point: jax.Array
    predicted: jax.Array  # its gain
    damping: jax.Array
    growth: jax.Array  # of λ, if the next step fails
    pressing: jax.Array  # for each variable, the steps in a row that have neared a wall
    corrections: jax.Array
    to_correct: jax.Array  # the value below which the next failure is corrected
    first_pattern: jax.Array
    has_begun: jax.Array
    is_done: jax.Array

    @property
    def score(self) -> Score:
        return self.best.score


def _begin(like: Score, start: jax.Array) -> _Lane:
    """Until `start` is evaluated, the lane's score is the worst possible."""
    no, zero, size = jnp.array(False), jnp.zeros((), start.dtype), len(start) + 1
    model = Linear(jnp.zeros((size, size), start.dtype), zero, zero)
    return _Lane(
        best=Spot(start, like.masked(no), model),
        point=start,
        predicted=zero,
        damping=zero + _FIRST_DAMPING,
        growth=zero + 2,
        pressing=jnp.zeros(len(start), jnp.int32),
        corrections=jnp.zeros((), jnp.int32),
        to_correct=zero,
        first_pattern=zero,
        has_begun=no,
        is_done=no,
    )


def _moves(lane: _Lane, score: Score) -> jax.Array:
    return ~lane.has_begun | compare.better(score, lane.best.score)


def _needs_slopes(lane: _Lane, score: Score) -> jax.Array:
    """Whether the next step starts from the point that has this score."""
    return _moves(lane, score) | (score.value < lane.to_correct)


def _terms(spot: Spot) -> jax.Array:
    """Σ|xⱼ·Jⱼ|²: the squared size of the model, by which its rounding is judged."""
    terms = jnp.sum((spot.model.factor[..., :-1] * spot.x[..., None, :]) ** 2, axis=(-2, -1))
    return jnp.where(terms < jnp.inf, terms, 0)


def is_exact(spot: Spot) -> jax.Array:
    """Whether the residuals are little more than rounding."""
    return spot.score.value <= (4 * float(jnp.finfo(spot.x.dtype).eps)) ** 2 * _terms(spot)


class _Plan(NamedTuple):
    shift: jax.Array
    is_free: jax.Array
    damping: jax.Array
    predicted: jax.Array
    solves: jax.Array
    is_final: jax.Array


def _plan(
    space: Space, spot: Spot, damping: jax.Array, is_pressed: jax.Array, may_relax: jax.Array
) -> tuple[_Plan, jax.Array, jax.Array, jax.Array]:
    """A step from `spot`. A variable that meets a wall stays there, and the rest adapt.

    Also returns where it ends, which variables near a wall, and whether it is too small to matter.
    """
    x, columns, residuals = spot.x, spot.model.factor[:, :-1], spot.model.factor[:, -1]
    (lower, upper), eps = space.walls(x), float(jnp.finfo(x.dtype).eps)
    scales = lengths(columns.T)
    can_move = space.usable(x, jnp.sum(columns * residuals[:, None], axis=0)) != 0
    can_move &= (scales > 0) & (scales < jnp.inf)
    scales = jnp.where(can_move, scales, 1)
    share = jnp.where(is_pressed, 1, jnp.full_like(x, _SHARE))
    down, up = share * (lower - x), share * (upper - x)
    least = jnp.maximum(max(eps, _LEAST_GAIN) * spot.score.value, eps**2 * _terms(spot))

    def solve(plan: _Plan) -> _Plan:
        held = jnp.where(plan.is_free, 0, plan.shift)
        scaled = jnp.where(plan.is_free[None], columns / scales[None], 0)
        missed = residuals + jnp.sum(columns * held[None], axis=1)
        found = factors.damped_solution(scaled.T, missed, plan.damping)
        wanted = jnp.where(plan.is_free, found / scales, held)
        shift = jnp.clip(jnp.where(jnp.isnan(wanted), 0, wanted), down, up)
        change = jnp.sum(columns * shift[None], axis=1)
        predicted = -jnp.sum((2 * residuals + change) * change)
        is_free = plan.is_free & (shift == wanted)
        is_inside = jnp.all(is_free == plan.is_free)
        # A gain that is too small to see may be the damping's fault. One below 0 is the walls'.
        is_timid = may_relax & (predicted >= 0) & (predicted <= least) & (plan.damping > eps**1.5)
        is_timid &= is_inside & (plan.damping * jnp.sum(found**2) > jnp.sum(change**2))
        is_uphill = is_inside & (predicted < 0) & jnp.any(is_free != can_move)
        factor = jnp.where(is_timid, 1e-3, jnp.where(is_uphill, 100, jnp.ones_like(predicted)))
        is_final = (is_inside & (factor == 1)) | (plan.solves + 1 >= _MOST_SOLVES)
        is_free = jnp.where(factor == 1, is_free, can_move)
        return _Plan(shift, is_free, factor * plan.damping, predicted, plan.solves + 1, is_final)

    zero, no = jnp.zeros((), jnp.int32), jnp.array(False)
    first = _Plan(jnp.zeros_like(x), can_move, damping, least, zero, no)
    plan = lax.while_loop(lambda plan: ~plan.is_final, solve, first)
    point = space.confine(x + plan.shift)
    for side, limit in ((lower, down), (upper, up)):  # x + (side - x) may be rounded
        point = jnp.where((plan.shift == limit) & is_pressed, side, point)
    is_near = (plan.shift < down / 2) | (plan.shift > up / 2)
    is_unseen = ~(jnp.abs(plan.predicted) > least) & ~jnp.any(is_near)
    return plan, point, is_near, is_unseen | jnp.all(point == x)


def _step(space: Space, lane: _Lane, score: Score, model: Linear) -> _Lane:
    """The lane after its `point` was evaluated.

    λ falls after a step that gains a quarter of what was predicted. Failures in a row multiply it
    by 2, 4, 8 and so on (Nielsen 1999).
    """
    moves, trial = _moves(lane, score), Spot(lane.point, score, model)
    corrects = _needs_slopes(lane, score) & ~moves
    is_good = (lane.best.score.value - score.value > lane.predicted / 4) | (lane.corrections > 0)
    change = jnp.where(moves & is_good, 0.4, jnp.where(moves, 2, lane.growth))
    least = float(jnp.finfo(change.dtype).eps) ** 1.5
    damping = jnp.maximum(jnp.where(lane.has_begun & ~corrects, change, 1) * lane.damping, least)
    pressing = jnp.where(moves | corrects, lane.pressing, 0)

    best = trees.where(moves, trial, lane.best)
    origin, used = trees.where(corrects, (trial, _STIFFER * damping), (best, damping))
    plan, point, is_near, is_spent = _plan(space, origin, used, pressing >= _PRESSING, moves)
    damping = jnp.where(corrects, damping, plan.damping)
    corrections = jnp.where(corrects, lane.corrections + 1, 0)
    may_correct = (damping < _VALLEY_DAMPING) & (corrections < _CORRECTIONS)
    return _Lane(
        best=best,
        point=point,
        predicted=plan.predicted,
        damping=damping,
        growth=jnp.where(moves, 2, jnp.where(corrects, lane.growth, 2 * lane.growth)),
        pressing=jnp.where(corrects, pressing, jnp.where(is_near, pressing + 1, 0)),
        corrections=corrections,
        to_correct=jnp.where(may_correct, jnp.where(corrects, score.value, jnp.inf), 0),
        first_pattern=jnp.where(lane.has_begun, lane.first_pattern, model.pattern),
        has_begun=jnp.array(True),
        is_done=(is_spent & ~corrects) | ~(best.score.value < jnp.inf),
    )


@dataclasses.dataclass(frozen=True)
class LevenbergMarquardt:
    """The descent."""

    wants: ClassVar[Wants] = "residuals"

    def begin(self, starts: jax.Array, like: Score) -> _Lane:
        return trees.map_rows(_begin, like)(starts)

    def propose(self, space: Space, lanes: _Lane) -> Trial:
        return Trial(lanes.point)

    def needs_slopes(self, space: Space, lanes: _Lane, trial: Trial, answer: Answer) -> jax.Array:
        return _needs_slopes(lanes, answer.score)

    def advance(
        self, space: Space, lanes: _Lane, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> _Lane:
        return trees.map_rows(_step, space)(lanes, answer.score, answer.linear)
