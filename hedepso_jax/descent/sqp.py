"""Sequential quadratic programming: the polish of a constrained problem.

It follows Han and Powell (Nocedal and Wright 2006, chapter 18): a damped BFGS model of the
Lagrangian, an elastic quadratic program for each step, and a line search on the ℓ1 merit function
with a second-order correction. Steps are in units of the box's widths. The walk may leave the
feasible set; the ledger keeps the best point, so the answer cannot get worse.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.elementary import dot
from hedepso_jax.descent import damping, quadratic
from hedepso_jax.descent.base import Trial
from hedepso_jax.problem import constraints
from hedepso_jax.problem.box import confine
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space

LARGEST_DIM = 128
MOST_CONSTRAINTS = 1024

_FIRST_STEP = 0.01  # of the box's width
_ARMIJO = 1e-4
_SHORTENING = 0.3
_MOST_REJECTIONS = 25
_PATIENCE = 6  # stalls before a feasible walk ends; an infeasible one gets as many again
_FIRST_MARGIN = 2.0  # roundings
_MARGIN_GROWTH = 4
_OVERSHOOT = 0.01  # of the distance to the feasible set
_RESTORING_STEPS = 4  # the last of the budget


class _Reading(NamedTuple):
    """A score, and the constraints behind it: low <= constraints <= high."""

    score: Score
    constraints: jax.Array
    low: jax.Array
    high: jax.Array

    @classmethod
    def of(cls, answer: Answer) -> "_Reading":
        assert answer.constraints is not None
        values, low, high = answer.constraints
        return cls(answer.score[0], values[0], low, high)


class _Walk(NamedTuple):
    x: jax.Array
    reading: _Reading
    jacobian: jax.Array  # of the objective and then the constraints, in units of the box's widths
    hessian: jax.Array
    unit: jax.Array  # makes a first gradient's size 1, so that the objective's scale is nothing
    is_fresh: jax.Array  # whether the Hessian has learnt nothing yet
    weights: jax.Array  # of the constraints in the merit function
    margin: jax.Array  # how many roundings inside its limits each constraint aims
    is_restoring: jax.Array  # whether steps ignore the objective, and seek a feasible point
    stalls: jax.Array
    rejections: jax.Array  # in this line search
    bend: jax.Array  # what the linear model of the constraints missed over the full step
    plan: "_Plan"
    has_begun: jax.Array

    @property
    def score(self) -> Score:
        return self.reading.score


class _Plan(NamedTuple):
    """A line search: its full step, and the merit function that judges it."""

    step: jax.Array
    multipliers: jax.Array
    weights: jax.Array
    slope: jax.Array  # the change in merit that the linear models predict for the full step


def _size(rows: jax.Array) -> jax.Array:
    """The largest entry of each row, or 1 for a row of zeros. Squares could overflow."""
    largest = jnp.max(jnp.abs(rows), axis=-1)
    return jnp.where(largest > 0, largest, 1)


def _excess(values: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """Each constraint's own violation."""
    return constraints.violation(values[:, None], low[:, None], high[:, None])


def _width(space: Space) -> jax.Array:
    lower, upper = space.bounds()
    return jnp.where(space.is_continuous(), upper - lower, 1)


def _rounding(space: Space, walk: _Walk) -> jax.Array:
    """The likely rounding error of each constraint: eps·(|c| + Σ |x·∂c/∂x|)."""
    terms = dot(jnp.abs(walk.jacobian[1:]), jnp.abs(walk.x) / _width(space))
    size = jnp.abs(walk.reading.constraints) + terms
    return jnp.finfo(size.dtype).eps * jnp.where(jnp.isfinite(size), size, 0)


def _aims(space: Space, walk: _Walk) -> tuple[jax.Array, jax.Array]:
    """The constraints' limits, drawn in so that the walk ends on their feasible side.

    Newton's method nears a convex set from outside, so a restoring step aims further in.
    """
    reading, sizes = walk.reading, _size(walk.jacobian[1:])
    excess = _excess(reading.constraints, reading.low, reading.high)
    distance = jnp.max(jnp.where(walk.jacobian[1:].any(axis=1), excess / sizes, 0))
    margin = walk.margin * _rounding(space, walk)
    margin += jnp.where(walk.is_restoring, _OVERSHOOT * distance * sizes, 0)
    margin = jnp.minimum(margin, (reading.high - reading.low) / 2)
    return reading.low + margin, reading.high - margin


def _is_outside(walk: _Walk) -> jax.Array:
    return jnp.not_equal(jnp.asarray(walk.score.violation), 0)


def _penalty(like: jax.Array) -> float:
    """The cap on the multipliers of a quadratic program."""
    return jnp.finfo(like.dtype).eps ** -0.5


def _objective_weight(walk: _Walk) -> jax.Array:
    return jnp.where(walk.is_restoring, 0, walk.unit)


def _room(space: Space, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The steps that take each variable to its bounds; none for one that is frozen."""
    down, up = (
        jnp.where(space.is_continuous(), (bound - x) / _width(space), 0) for bound in space.walls(x)
    )
    return down, up


def _penalty_change(space: Space, walk: _Walk, weights: jax.Array, values: jax.Array) -> jax.Array:
    """The change in Σ weight·violation, were the constraints to take these values."""
    aims = _aims(space, walk)
    change = _excess(values, *aims) - _excess(walk.reading.constraints, *aims)
    return dot(weights, change)


def _make_plan(space: Space, walk: _Walk) -> _Plan:
    """Solve the quadratic program, and weigh the constraints as Powell (1978) does."""
    gradient, rows = _objective_weight(walk) * walk.jacobian[0], walk.jacobian[1:]
    sizes, values = _size(rows), walk.reading.constraints + walk.bend
    low, high = ((aim - values) / sizes for aim in _aims(space, walk))
    hessian = jnp.where(walk.is_restoring, jnp.eye(space.dim, dtype=rows.dtype), walk.hessian)
    penalty = _penalty(rows)
    step, multipliers = quadratic.solve(
        quadratic.Program(
            hessian, gradient, rows / sizes[:, None], low, high, *_room(space, walk.x), penalty
        )
    )
    # Twice the multipliers leave a restoring step, too, a slope to descend.
    needed = jnp.minimum(2 * jnp.abs(multipliers), penalty) / sizes
    weights = jnp.maximum(needed, (walk.weights + needed) / 2)
    modelled = walk.reading.constraints + dot(rows, step)
    slope = dot(gradient, step) + _penalty_change(space, walk, weights, modelled)
    return _Plan(step, multipliers / sizes, weights, slope)


def _trial(space: Space, walk: _Walk, corrected: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next point of the arc x + t·step + t²·correction, and its t.

    The correction brings the step back to curved constraints, whose bend would otherwise make the
    merit function refuse good steps (the Maratos effect). It gets one try at full length.
    """
    step, correction = walk.plan.step, corrected - walk.plan.step
    is_useful = correction.any() & (jnp.max(jnp.abs(correction)) < jnp.max(jnp.abs(step)))
    length = _SHORTENING ** (walk.rejections - is_useful).astype(step.dtype)
    step = length * step + jnp.where(is_useful, length**2 * correction, 0)
    (lower, upper), (down, up) = space.walls(walk.x), _room(space, walk.x)
    x = confine(walk.x + step * _width(space), lower, upper)
    x = jnp.where(step <= down, lower, jnp.where(step >= up, upper, x))
    return jnp.where(space.is_continuous() & walk.has_begun, x, walk.x), length


def _damped_bfgs(hessian: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """B - B·s·sᵀ·B/(s·B·s) + y·yᵀ/(s·y), with y damped."""
    step, change = step / _size(step), change / _size(step)
    modelled = dot(hessian, step)
    expected = dot(step, modelled)
    change = damping.damp(change, modelled, dot(step, change), expected)
    gained = jnp.outer(change, change) / dot(step, change)
    updated = hessian - jnp.outer(modelled, modelled) / expected + gained
    return jnp.where(jnp.isfinite(updated).all(), updated, hessian)


def _afresh(walk: _Walk) -> _Walk:
    """Forget the curvature. Each stall makes the first step bolder, in case it was too timid."""
    identity = jnp.eye(len(walk.x), dtype=walk.x.dtype)
    return walk._replace(
        hessian=identity / (_FIRST_STEP * 10 ** walk.stalls.astype(identity.dtype)),
        unit=1 / _size(walk.jacobian[0]),
        is_fresh=jnp.array(True),
        weights=jnp.zeros_like(walk.weights),
    )


def _move(space: Space, walk: _Walk, after: _Walk, length: jax.Array) -> _Walk:
    """Learn from an accepted step. A fresh Hessian first takes the scale that the search found."""
    factors = jnp.append(walk.unit[None], walk.plan.multipliers)
    change = dot(factors, after.jacobian - walk.jacobian)
    hessian = jnp.where(walk.is_fresh, walk.hessian / length, walk.hessian)
    learnt = after._replace(
        hessian=_damped_bfgs(hessian, (after.x - walk.x) / _width(space), change),
        is_fresh=jnp.array(False),
        weights=walk.plan.weights,
    )
    after = trees.where(walk.is_restoring, after, learnt)
    return trees.where(walk.has_begun, after, _afresh(after))


def _stall(walk: _Walk) -> _Walk:
    """Start again where no step gains, with a wider margin if the point is infeasible."""
    margin = jnp.where(_is_outside(walk), _MARGIN_GROWTH * walk.margin, walk.margin)
    return _afresh(walk._replace(stalls=walk.stalls + 1, margin=margin))


def _is_finite(reading: _Reading) -> jax.Array:
    return jnp.isfinite(reading.score.value) & jnp.isfinite(jnp.asarray(reading.score.violation))


def _accepts(space: Space, walk: _Walk, trial: Trial, reading: _Reading) -> jax.Array:
    """Armijo's condition on the merit function."""
    plan, length = trial.memo
    change = _objective_weight(walk) * (reading.score.value - walk.reading.score.value)
    change += _penalty_change(space, walk, plan.weights, reading.constraints)
    return ~walk.has_begun | (_is_finite(reading) & (change <= _ARMIJO * length * plan.slope))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SequentialQuadratic:
    """The descent. A step evaluates one point at most, so no inner loop can overrun the budget."""

    constraint_count: int

    batch_size: ClassVar[int] = 1
    reads_constraints: ClassVar[bool] = True

    def init(self, start: jax.Array, like: Score) -> _Walk:
        zeros, one = jnp.zeros(self.constraint_count, start.dtype), jnp.ones((), start.dtype)
        no, count = jnp.array(False), jnp.zeros((), jnp.int32)
        return _Walk(
            x=start,
            reading=_Reading(jax.tree.map(jnp.zeros_like, like), zeros, zeros, zeros),
            jacobian=jnp.zeros((1 + len(zeros), len(start)), start.dtype),
            hessian=jnp.eye(len(start), dtype=start.dtype),
            unit=one,
            is_fresh=no,
            weights=zeros,
            margin=_FIRST_MARGIN * one,
            is_restoring=no,
            stalls=count,
            rejections=count,
            bend=zeros,
            plan=_Plan(jnp.zeros_like(start), zeros, zeros, one),
            has_begun=no,
        )

    def next_point(self, space: Space, walk: _Walk) -> Trial:
        """A step whose gain rounding would hide is not wanted: the walk has stalled."""
        latest = _make_plan(space, walk)
        plan = trees.where(walk.rejections == 0, latest, walk.plan)
        x, length = _trial(space, walk._replace(plan=plan), latest.step)
        value = walk.reading.score.value
        rounding = jnp.finfo(x.dtype).eps * _objective_weight(walk) * jnp.abs(value)
        rounding += dot(plan.weights, _rounding(space, walk))
        is_visible = (-length * plan.slope > rounding / 4) & jnp.any(x != walk.x)
        tries = ~walk.has_begun | (is_visible & (walk.rejections < _MOST_REJECTIONS))
        return Trial(x[None], tries, memo=(plan, length))

    def accepts(self, space: Space, walk: _Walk, trial: Trial, answer: Answer) -> jax.Array:
        return _accepts(space, walk, trial, _Reading.of(answer))

    def advance(
        self, space: Space, walk: _Walk, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> _Walk:
        assert answer.derivatives is not None and trial.is_wanted is not None
        x, tries, (plan, length) = trial.points[0], trial.is_wanted, trial.memo
        walk, reading, width = walk._replace(plan=plan), _Reading.of(answer), _width(space)
        jacobian = answer.derivatives[0] * width
        jacobian = jnp.where(space.is_continuous() & jnp.isfinite(jacobian), jacobian, 0)
        there = walk._replace(x=x, reading=reading, jacobian=jacobian)
        moves = tries & _accepts(space, walk, trial, reading)
        after = trees.where(moves, _move(space, walk, there, length), walk)
        after = trees.where(tries, after, _stall(walk))

        is_late = steps_left <= _RESTORING_STEPS
        is_restoring = _is_outside(after) & (walk.is_restoring | ~tries | is_late)
        searches_on = tries & ~moves & (is_restoring == walk.is_restoring)
        modelled = walk.reading.constraints + dot(walk.jacobian[1:], (x - walk.x) / width)
        bend = jnp.where(walk.rejections == 0, reading.constraints - modelled, walk.bend)
        return after._replace(
            is_restoring=is_restoring,
            rejections=jnp.where(searches_on, walk.rejections + 1, 0),
            bend=jnp.where(searches_on & jnp.isfinite(bend), bend, 0),
            has_begun=jnp.array(True),
        )

    def is_over(self, space: Space, walk: _Walk) -> jax.Array:
        has_hope = walk.stalls < jnp.where(_is_outside(walk), 2 * _PATIENCE, _PATIENCE)
        has_hope &= (_is_finite(walk.reading) | ~walk.has_begun) & space.is_continuous().any()
        return ~has_hope
