"""Lanes of any descent, with the best point and the pace of each, by which it may be ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Real
from hedepso_jax.local import differences
from hedepso_jax.local.base import Descent, Trial
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space

_LEAST_AGE = 3  # steps before a lane is judged; a rejected one counts as half
_DECAY = 0.7
_FOLLOWING = 0.3  # how closely the pace follows a change that is far smaller, on a log scale
_CLEAR_STEPS = 4
_MOST_PATIENT = 1000


class Lanes(NamedTuple):
    """The descent's own state, the best point that each lane has evaluated, and its first score."""

    inner: Any
    x: jax.Array
    score: Score
    first: Score
    steps: jax.Array
    age: jax.Array
    pace: jax.Array  # the change of the value in one step, which is slow to fall
    flaws: jax.Array  # its best points in a row at which autodiff gave NaN
    blocked: jax.Array  # the step at which it last met a wall that the descent cannot see
    is_running: jax.Array

    @property
    def has_ended(self) -> jax.Array:
        return ~self.is_running & (self.steps > 0)

    @property
    def is_blocked(self) -> jax.Array:
        """Whether it has been creeping up to NaN or to a constraint, along which it may fall."""
        return self.steps - self.blocked < _CLEAR_STEPS

    def is_too_slow(self, gain: Real, patience: Real) -> jax.Array:
        """Whether, at its present pace, it would not gain so much within so many steps."""
        return (self.age >= _LEAST_AGE) & (self.pace * patience < gain)

    def has_settled(self, least_gain: Real) -> jax.Array:
        """Whether it has reached the bottom, to within a gain that is too small to matter."""
        is_slow, here = self.is_too_slow(least_gain, _MOST_PATIENT), self.inner.score
        if here.violation is not None:  # it may stand a rounding outside, beside its best point
            is_slow &= compare.is_feasible(self.score)
            is_slow &= jnp.abs(here.value - self.score.value) <= least_gain
        return self.inner.is_done | is_slow


def begin(descent: Descent, starts: jax.Array, like: Score, is_running: Any = True) -> Lanes:
    """Lanes whose next points are `starts`. `like` is any one score of the problem."""
    none, zero = jnp.zeros(len(starts), jnp.int32), jnp.zeros(len(starts), starts.dtype)
    worst, inner = like.masked(none > 0), descent.begin(starts, like)
    is_running = jnp.full(len(starts), is_running)
    return Lanes(
        inner, starts, worst, worst, none, zero, zero, none, none - _CLEAR_STEPS, is_running
    )


def advance(
    descent: Descent,
    space: Space,
    lanes: Lanes,
    trial: Trial,
    answer: Answer,
    steps_left: jax.Array,
) -> Lanes:
    """The lanes after one step. Those that were not running, or not answered, are as before."""
    takes = answer.answered
    if trial.is_wanted is not None:
        takes |= lanes.is_running & ~trial.is_wanted
    inner = trees.where(
        takes, descent.advance(space, lanes.inner, trial, answer, steps_left), lanes.inner
    )
    score, is_first, steps = answer.score, takes & (lanes.steps == 0), lanes.steps + takes
    change = jnp.abs(lanes.inner.score.value - inner.score.value)
    has_moved = (change > 0) & (change < jnp.inf) & ~is_first
    is_best = compare.better(score, lanes.score) | is_first
    is_clear = score.value < jnp.inf
    if answer.constraints is None:
        is_clear &= compare.is_feasible(score)
    flaws = (lanes.flaws + 1) * differences.are_lacking(space, answer)
    x, best, flaws = trees.where(
        is_best, (trial.points, score, flaws), (lanes.x, lanes.score, lanes.flaws)
    )
    # The first steps are short, and may all be rejected before one shows the pace.
    weight = jnp.where(has_moved, 1, 0.5 * (takes & (lanes.pace > 0))).astype(x.dtype)
    pace = lanes.pace * _DECAY**weight
    falling = pace * (change / lanes.pace) ** _FOLLOWING
    return Lanes(
        inner=inner,
        x=x,
        score=best,
        first=trees.where(is_first, score, lanes.first),
        steps=steps,
        age=lanes.age + weight,
        pace=jnp.where(has_moved, jnp.fmax(falling, change), pace),
        flaws=flaws,
        blocked=jnp.where(answer.answered & ~is_clear, steps, lanes.blocked),
        is_running=lanes.is_running & ~inner.is_done,
    )
