"""L-BFGS on a box (Liu and Nocedal 1989), with optax's two-loop recursion.

A rejected step is shortened in the next one, so every step is one evaluation: there is no inner
loop to overrun the budget or to wait for under `vmap`.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.descent import damping, dense, differences
from hedepso_jax.descent.base import Trial
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space

_FIRST_STEP = 0.01  # of the box's width


class _Heading(NamedTuple):
    """A direction in units of the box's widths, and what L-BFGS learnt on the way to it."""

    direction: jax.Array
    length: jax.Array
    unit: jax.Array  # makes the first gradient's size 1, so that the objective's scale is nothing
    memory: optax.ScaleByLBFGSState
    is_fresh: jax.Array


class Walk(NamedTuple):
    """The lowest point of a descent, and where it goes next."""

    x: jax.Array
    score: Score
    slope: jax.Array  # the usable gradient, in units of the box's widths
    heading: _Heading
    has_begun: jax.Array
    is_done: jax.Array


def _width(space: Space) -> jax.Array:
    lower, upper = space.bounds()
    return jnp.where(upper > lower, upper - lower, 1)


def _dot(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.sum(first * second)


def _afresh(two_loop: optax.GradientTransformation, slope: jax.Array) -> _Heading:
    """Steepest descent, with nothing remembered."""
    unit = 1 / jnp.max(jnp.abs(slope))
    memory = two_loop.init(slope)._replace(count=jnp.ones((), jnp.int32))
    length = jnp.asarray(_FIRST_STEP, slope.dtype)
    return _Heading(-unit * slope, length, unit, memory, jnp.array(True))


def _turn(
    two_loop: optax.GradientTransformation, walk: Walk, step: jax.Array, slope: jax.Array
) -> _Heading:
    """The quasi-Newton direction after an accepted step s, for which B·s = -length·g."""
    heading = walk.heading
    before, after = heading.unit * walk.slope, heading.unit * slope
    is_free = (step != 0) | ((before != 0) & (after != 0))
    change, modelled = jnp.where(is_free, after - before, 0), -heading.length * before
    change = damping.damp(change, modelled, _dot(step, change), _dot(step, modelled))
    # optax takes differences from the last point it saw, so show it one that gives (s, y).
    memory = heading.memory._replace(params=jnp.zeros_like(step), updates=after - change)
    ascent, memory = two_loop.update(after, memory, step)
    direction = jnp.where(slope == 0, 0, -ascent)
    return _Heading(
        direction, jnp.ones_like(heading.length), heading.unit, memory, jnp.array(False)
    )


def _backtrack(walk: Walk, predicted: jax.Array, value: jax.Array) -> _Heading:
    """Shorten the step to the minimum of the parabola through what is known."""
    factor = -predicted / (2 * (value - walk.score.value - predicted))
    factor = jnp.where(factor > 0.1, jnp.minimum(factor, 0.5), 0.1)
    return walk.heading._replace(length=walk.heading.length * factor)


def _is_spent(space: Space, walk: Walk) -> jax.Array:
    """Whether the next step could gain no more than rounding hides."""
    heading = walk.heading
    gain = -heading.length * _dot(walk.slope, heading.direction)
    is_visible = gain > jnp.finfo(gain.dtype).eps / 4 * jnp.abs(walk.score.value)
    return ~is_visible | jnp.all(ahead(space, walk) == walk.x)


def ahead(space: Space, walk: Walk) -> jax.Array:
    """x + length·direction, projected on the box."""
    shift = walk.heading.length * walk.heading.direction * _width(space)
    return space.confine(walk.x + jnp.where(jnp.isfinite(shift), shift, 0))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class LimitedMemory:
    """The descent. It remembers `memory_size` steps, or all of them if that is None.

    `least_gain` is Armijo's constant c.
    """

    memory_size: int | None = 10
    least_gain: float = 1e-4

    batch_size: ClassVar[int] = 1
    reads_constraints: ClassVar[bool] = False

    def _memory(self) -> optax.GradientTransformation:
        size = self.memory_size
        return dense.SCALE_BY_BFGS if size is None else optax.scale_by_lbfgs(size)

    def init(self, start: jax.Array, like: Score) -> Walk:
        """Until `start` is evaluated, the walk's score is the worst possible."""
        no, flat = jnp.array(False), jnp.zeros_like(start)
        heading = _afresh(self._memory(), flat)
        return Walk(start, like.masked(no), flat, heading, no, no)

    def next_point(self, space: Space, walk: Walk) -> Trial:
        fineness = differences.fineness_for(walk.score.value, walk.slope)
        return Trial(ahead(space, walk)[None], fineness=fineness)

    def accepts(self, space: Space, walk: Walk, trial: Trial, answer: Answer) -> jax.Array:
        return self._is_enough(space, walk, trial.points[0], answer.score[0])

    def advance(
        self, space: Space, walk: Walk, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Walk:
        return self.step(space, walk, trial.points[0], answer.score[0], answer.gradients[0])

    def is_over(self, space: Space, walk: Walk) -> jax.Array:
        return walk.is_done

    def _is_enough(self, space: Space, walk: Walk, point: jax.Array, score: Score) -> jax.Array:
        """Armijo's condition: f(point) <= f(x) + c·gradient·(point - x)."""
        predicted = _dot(walk.slope, (point - walk.x) / _width(space))
        is_low = (score.value <= walk.score.value + self.least_gain * predicted) & (predicted < 0)
        return ~walk.has_begun | (is_low & compare.better(score, walk.score))

    def step(
        self, space: Space, walk: Walk, point: jax.Array, score: Score, gradient: jax.Array
    ) -> Walk:
        """The walk after `point` was evaluated. One that is stuck tries steepest descent again."""
        two_loop, width = self._memory(), _width(space)
        step, slope = (point - walk.x) / width, space.usable(point, gradient) * width
        moves = self._is_enough(space, walk, point, score)
        heading = lax.cond(
            moves,
            lambda: _turn(two_loop, walk, step, slope),
            lambda: _backtrack(walk, _dot(walk.slope, step), score.value),
        )
        x, score, slope = trees.where(
            moves, (point, score, slope), (walk.x, walk.score, walk.slope)
        )
        after = Walk(x, score, slope, heading, jnp.array(True), jnp.array(False))
        is_stuck = _is_spent(space, after) | ~walk.has_begun
        after = after._replace(heading=trees.where(is_stuck, _afresh(two_loop, slope), heading))
        return after._replace(is_done=(is_stuck & heading.is_fresh) | _is_spent(space, after))
