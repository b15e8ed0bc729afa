"""BFGS and L-BFGS, projected on the box, with a backtracking line search.

On an ill-conditioned bowl of 60 variables, BFGS takes a tenth of the steps of L-BFGS. The latter
(Liu and Nocedal 1989) has optax's two-loop recursion, and memory that is linear in the dimension.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import optax

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import PyTree
from hedepso_jax.local import damping
from hedepso_jax.local.base import Trial
from hedepso_jax.problem.requests import Answer, Wants
from hedepso_jax.problem.space import Space

_FIRST_STEP = 0.01  # of the box's widths


class Lanes(NamedTuple):
    """The lowest point of each lane, and its next step: length·direction, in the box's widths."""

    x: jax.Array
    score: Score
    slope: jax.Array  # the usable gradient, in units of the box's widths
    direction: jax.Array
    length: jax.Array
    unit: jax.Array  # makes a first gradient's size 1, so that the objective's scale is nothing
    memory: PyTree
    is_fresh: jax.Array  # whether `memory` is to be forgotten, and the direction is the steepest
    has_begun: jax.Array
    is_done: jax.Array


def _dot(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.sum(first * second, axis=-1, keepdims=True)


def _whole_update(
    inverse: jax.Array, is_fresh: jax.Array, step: jax.Array, change: jax.Array, slope: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """H ← (I - s·yᵀ/s·y)·τH·(I - y·sᵀ/s·y) + s·sᵀ/s·y (Nocedal and Wright 2006), and H·slope.

    τ = s·y/(y·H·y) is the self-scaling of Oren and Luenberger (1974). After the first step it is
    used only to enlarge H (Al-Baali 1998), since BFGS is slow to correct an H that is too small.
    """
    inverse = jnp.where(is_fresh[..., None], jnp.eye(step.shape[1], dtype=step.dtype), inverse)
    product = jnp.sum(inverse * change[..., None], axis=1)
    seen, expected = _dot(step, change), _dot(change, product)
    scale = jnp.where(is_fresh, seen / expected, jnp.maximum(seen / expected, 1))
    shift = ((1 + scale * expected / seen) / 2 * step - scale * product) / seen
    is_sound = (seen > 0) & (expected > 0) & jnp.isfinite(_dot(shift, step) + scale)
    scale, shift = jnp.where(is_sound, scale, 1), jnp.where(is_sound, shift, 0)
    inverse = scale[..., None] * inverse + (
        shift[..., None] * step[:, None] + step[..., None] * shift[:, None]
    )
    return jnp.sum(inverse * slope[..., None], axis=1), inverse


def _ahead(space: Space, x: jax.Array, shift: jax.Array) -> jax.Array:
    return space.confine(x + jnp.where(jnp.isfinite(shift), shift, 0) * space.widths())


@dataclasses.dataclass(frozen=True)
class QuasiNewton:
    """The descent. It remembers `memory_size` steps, or all of them if that is None.

    `least_gain` is Armijo's constant c.
    """

    memory_size: int | None = 10
    least_gain: float = 1e-4

    wants: ClassVar[Wants] = "gradients"

    def _blank(self, x: jax.Array) -> PyTree:
        if self.memory_size is None:
            return jnp.zeros((*x.shape, x.shape[1]), x.dtype)
        return trees.map_rows(optax.scale_by_lbfgs(self.memory_size).init)(x)._replace(
            count=jnp.ones(len(x), jnp.int32)
        )

    def begin(self, starts: jax.Array, like: Score) -> Lanes:
        """Until its start is evaluated, a lane's score is the worst possible."""
        no, flat = jnp.zeros(len(starts), bool), jnp.zeros_like(starts)
        zero, worst = flat[:, :1], like.masked(no)
        return Lanes(starts, worst, flat, flat, zero, zero, self._blank(starts), no, no, no)

    def propose(self, space: Space, lanes: Lanes) -> Trial:
        points, value = _ahead(space, lanes.x, lanes.length * lanes.direction), lanes.score.value
        if value.dtype != jnp.float32:
            return Trial(points)
        # A float32 step of √eps biases a finite difference enough to stall a descent. It is cut
        # as far as rounding the value still leaves the difference three digits.
        safe = 4000 * jnp.finfo(value.dtype).eps ** 0.5 * jnp.abs(value)
        safe /= jnp.max(jnp.abs(lanes.slope), axis=1)
        return Trial(points, fineness=jnp.where(safe < 1, jnp.maximum(safe, 1 / 64), 1)[:, None])

    def needs_slopes(self, space: Space, lanes: Lanes, trial: Trial, answer: Answer) -> jax.Array:
        """Armijo's condition: f(point) <= f(x) + c·gradient·(point - x)."""
        predicted = _dot(lanes.slope, (trial.points - lanes.x) / space.widths())[:, 0]
        is_low = answer.score.value <= lanes.score.value + self.least_gain * predicted
        is_low &= (predicted < 0) & compare.better(answer.score, lanes.score)
        return is_low | ~lanes.has_begun

    def _learn(
        self, lanes: Lanes, learns: jax.Array, step: jax.Array, slope: jax.Array
    ) -> tuple[jax.Array, PyTree]:
        """The direction and the memory after an accepted step s, for which B·s = -length·g."""
        before, after = lanes.unit * lanes.slope, lanes.unit * slope
        is_free = (step != 0) | ((before != 0) & (after != 0))
        change, modelled = jnp.where(is_free, after - before, 0), -lanes.length * before
        change = damping.damp(change, modelled, _dot(step, change), _dot(step, modelled))
        if self.memory_size is None:
            step = trees.where(learns, step, 0)
            return _whole_update(lanes.memory, lanes.is_fresh[:, None], step, change, after)
        # optax takes differences from the last point it saw, so show it one that gives (s, y).
        shown = trees.where(lanes.is_fresh, self._blank(step), lanes.memory)
        shown = shown._replace(params=jnp.zeros_like(step), updates=after - change)
        update = trees.map_rows(optax.scale_by_lbfgs(self.memory_size).update)
        ascent, memory = update(after, shown, step)
        return ascent, trees.where(learns, memory, lanes.memory)

    def advance(
        self, space: Space, lanes: Lanes, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Lanes:
        """A lane that is stuck tries steepest descent again, and is done if that is stuck too."""
        moves, width = self.needs_slopes(space, lanes, trial, answer), space.widths()
        step = (trial.points - lanes.x) / width
        slope = space.usable(trial.points, answer.gradients) * width
        ascent, memory = self._learn(lanes, moves & lanes.has_begun, step, slope)

        # A rejected step is cut to the minimum of the parabola through what is known.
        predicted, rise = _dot(lanes.slope, step), (answer.score.value - lanes.score.value)[:, None]
        cut = -predicted / (2 * (rise - predicted))
        cut = jnp.where(cut > 0.1, jnp.minimum(cut, 0.5), 0.1)
        x, score, slope, direction, length = trees.where(
            moves,
            (trial.points, answer.score, slope, jnp.where(slope == 0, 0, -ascent), 1),
            (lanes.x, lanes.score, lanes.slope, lanes.direction, cut * lanes.length),
        )

        shift, is_fresh = length * direction, lanes.is_fresh & ~moves
        rounding = jnp.finfo(x.dtype).eps / 4 * jnp.abs(score.value)
        is_stuck = ~(-_dot(slope, shift)[:, 0] > rounding) | ~lanes.has_begun
        is_stuck |= jnp.all(_ahead(space, x, shift) == x, axis=1)
        unit = 1 / jnp.max(jnp.abs(slope), axis=1, keepdims=True)
        is_flat = ~(_FIRST_STEP * _dot(slope, unit * slope)[:, 0] > rounding)
        direction, reach, unit = trees.where(
            is_stuck, (-unit * slope, _FIRST_STEP, unit), (direction, length, lanes.unit)
        )
        is_done, has_begun = is_stuck & (is_fresh | is_flat), jnp.ones_like(moves)
        return Lanes(
            x,
            score,
            slope,
            direction,
            jnp.asarray(reach),
            unit,
            memory,
            is_fresh | is_stuck,
            has_begun,
            is_done,
        )
