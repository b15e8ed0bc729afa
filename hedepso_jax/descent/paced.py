"""A descent that ends once, at its present pace, it can no longer matter."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Flag
from hedepso_jax.descent import differences
from hedepso_jax.descent.base import Startable, Trial
from hedepso_jax.descent.hybrid import Hybrid
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space

_LEAST_AGE = 4  # steps before a walk is judged; a rejected one counts as half
_DECAY = 0.7
_CLEAR_STEPS = 4
_MOST_PATIENT = 1000


class Aim(NamedTuple):
    """A walk goes on while pace·patience covers what it has yet to gain.

    That is its way down to `goal`; below that, a `share` of its way to `best`; and below that,
    whatever the tolerance can see.
    """

    goal: jax.Array
    best: jax.Array
    share: jax.Array
    patience: jax.Array
    tolerance: Tolerance


class Walk(NamedTuple):
    """The `inner` walk, the best point that it has evaluated, and the score of its start."""

    inner: Any
    aim: Aim
    x: jax.Array
    score: Score
    first: Score
    steps: jax.Array
    age: jax.Array
    pace: jax.Array  # the largest recent change of the value in one step
    is_flawed: jax.Array  # whether autodiff gave NaN where it last moved to
    clear_steps: jax.Array  # since one met a wall that the descent cannot see


def start(descent: Startable[Any], x: jax.Array, like: Score, aim: Aim) -> Walk:
    """A walk whose next point is `x`."""
    no, zero = jnp.array(False), jnp.zeros_like(like.value)
    worst, steps = like.masked(no), jnp.zeros((), jnp.int32)
    return Walk(
        descent.init(x, like), aim, x, worst, worst, steps, zero, zero, no, steps + _CLEAR_STEPS
    )


def is_blocked(walk: Walk) -> jax.Array:
    """Whether it has been creeping up to NaN, or to a constraint, along which it may still fall."""
    return walk.clear_steps < _CLEAR_STEPS


def _is_hopeless(walk: Walk) -> jax.Array:
    """Outside the constraints, a walk can only be judged by how far it is above its goal."""
    aim, value = walk.aim, walk.inner.score.value
    behind = value - aim.goal
    behind = jnp.where(
        (behind > 0) | ~jnp.asarray(compare.is_feasible(walk.inner.score)),
        behind,
        aim.share * (value - aim.best),
    )
    return (behind > aim.tolerance.margin(value)) & (walk.pace * aim.patience < behind)


def _has_settled(walk: Walk) -> jax.Array:
    """Only a walk that sets a new record needs its last digits."""
    tolerance, value = walk.aim.tolerance, walk.inner.score.value
    margin = tolerance.margin(value)
    least = jnp.where(value < walk.aim.best - margin, tolerance.floor(value), margin)
    return (walk.pace * _MOST_PATIENT < least) & compare.is_feasible(walk.inner.score)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Paced:
    """The descent. It takes at most `most_steps`, if that is given."""

    descent: Startable[Any]
    most_steps: int | None = None

    @property
    def batch_size(self) -> int:
        return self.descent.batch_size

    @property
    def reads_constraints(self) -> bool:
        return self.descent.reads_constraints

    @property
    def reads_residuals(self) -> bool:
        return isinstance(self.descent, Hybrid)

    def next_point(self, space: Space, walk: Walk) -> Trial:
        return self.descent.next_point(space, walk.inner)

    def accepts(self, space: Space, walk: Walk, trial: Trial, answer: Answer) -> Flag:
        return self.descent.accepts(space, walk.inner, trial, answer)

    def advance(
        self, space: Space, walk: Walk, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Walk:
        inner = self.descent.advance(space, walk.inner, trial, answer, steps_left)
        score, is_first = answer.score[0], walk.steps == 0
        change = jnp.abs(walk.inner.score.value - inner.score.value)
        change = jnp.where(jnp.isfinite(change) & ~is_first, change, 0)
        is_best = compare.better(score, walk.score) | is_first
        is_clear = (score.value < jnp.inf) | ~answer.answered[0]
        if not self.reads_constraints:
            is_clear &= compare.is_feasible(score)
        found = trial.points[0], score, differences.lacking(space, answer).any()
        x, score, is_flawed = trees.where(is_best, found, (walk.x, walk.score, walk.is_flawed))
        return Walk(
            inner=inner,
            aim=walk.aim,
            x=x,
            score=score,
            first=trees.where(is_first, score, walk.first),
            steps=walk.steps + 1,
            # The first steps are short, and may all be rejected before one shows the pace.
            age=walk.age + jnp.where(change > 0, 1, jnp.where(walk.pace > 0, 0.5, 0)),
            pace=jnp.maximum(walk.pace * jnp.where(change > 0, _DECAY, _DECAY**0.5), change),
            is_flawed=is_flawed,
            clear_steps=jnp.where(is_clear, walk.clear_steps + 1, 0),
        )

    def has_converged(self, space: Space, walk: Walk) -> jax.Array:
        """Whether it has reached the bottom, and has not merely been given up."""
        has_settled = (walk.age >= _LEAST_AGE) & _has_settled(walk)
        return has_settled | self.descent.is_over(space, walk.inner)

    def is_over(self, space: Space, walk: Walk) -> Flag:
        is_over = self.has_converged(space, walk) | ((walk.age >= _LEAST_AGE) & _is_hopeless(walk))
        return is_over if self.most_steps is None else is_over | (walk.steps >= self.most_steps)
