"""Sequential quadratic programming: the descent of a constrained problem.

It follows Han and Powell (Nocedal and Wright 2006, chapter 18): a damped BFGS model of the
Lagrangian, an elastic quadratic program for each step, and a line search on the ℓ1 merit function
with a second-order correction. Steps are in units of the box's widths. A lane may leave the
feasible set; the ledger keeps the best point, so the answer cannot get worse.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.elementary import dot
from hedepso_jax.local import damping, quadratic
from hedepso_jax.local.base import Trial
from hedepso_jax.problem import constraints
from hedepso_jax.problem.box import confine
from hedepso_jax.problem.requests import Answer, Wants
from hedepso_jax.problem.space import Space

LARGEST_DIM = 128
MOST_CONSTRAINTS = 1024

_FIRST_STEP = 0.01  # of the box's width
_ARMIJO = 1e-4
_SHORTENING = 0.3
_MOST_REJECTIONS = 25
_PATIENCE = 6  # stalls before a feasible lane ends; an infeasible one gets as many again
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
        return cls(answer.score, values, *jnp.broadcast_arrays(low, high, values)[:2])


class _Lane(NamedTuple):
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
    is_done: jax.Array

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


def _rounding(space: Space, lane: _Lane) -> jax.Array:
    """The likely rounding error of each constraint: eps·(|c| + Σ |x·∂c/∂x|)."""
    terms = dot(jnp.abs(lane.jacobian[1:]), jnp.abs(lane.x) / space.widths())
    size = jnp.abs(lane.reading.constraints) + terms
    return jnp.finfo(size.dtype).eps * jnp.where(jnp.isfinite(size), size, 0)


def _aims(space: Space, lane: _Lane) -> tuple[jax.Array, jax.Array]:
    """The constraints' limits, drawn in so that the lane ends on their feasible side.

    Newton's method nears a convex set from outside, so a restoring step aims further in.
    """
    reading, sizes = lane.reading, _size(lane.jacobian[1:])
    excess = _excess(reading.constraints, reading.low, reading.high)
    distance = jnp.max(jnp.where(lane.jacobian[1:].any(axis=1), excess / sizes, 0))
    margin = lane.margin * _rounding(space, lane)
    margin += jnp.where(lane.is_restoring, _OVERSHOOT * distance * sizes, 0)
    margin = jnp.minimum(margin, (reading.high - reading.low) / 2)
    return reading.low + margin, reading.high - margin


def _is_outside(lane: _Lane) -> jax.Array:
    return jnp.not_equal(jnp.asarray(lane.score.violation), 0)


def _penalty(like: jax.Array) -> float:
    """The cap on the multipliers of a quadratic program."""
    return jnp.finfo(like.dtype).eps ** -0.5


def _objective_weight(lane: _Lane) -> jax.Array:
    return jnp.where(lane.is_restoring, 0, lane.unit)


def _room(space: Space, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The steps that take each variable to its bounds; none for one that is frozen."""
    down, up = (
        jnp.where(space.is_continuous(), (bound - x) / space.widths(), 0)
        for bound in space.walls(x)
    )
    return down, up


def _penalty_change(space: Space, lane: _Lane, weights: jax.Array, values: jax.Array) -> jax.Array:
    """The change in Σ weight·violation, were the constraints to take these values."""
    aims = _aims(space, lane)
    change = _excess(values, *aims) - _excess(lane.reading.constraints, *aims)
    return dot(weights, change)


def _make_plan(space: Space, lane: _Lane) -> _Plan:
    """Solve the quadratic program, and weigh the constraints as Powell (1978) does."""
    gradient, rows = _objective_weight(lane) * lane.jacobian[0], lane.jacobian[1:]
    sizes, values = _size(rows), lane.reading.constraints + lane.bend
    low, high = ((aim - values) / sizes for aim in _aims(space, lane))
    hessian = jnp.where(lane.is_restoring, jnp.eye(space.dim, dtype=rows.dtype), lane.hessian)
    penalty = _penalty(rows)
    step, multipliers = quadratic.solve(
        quadratic.Program(
            hessian, gradient, rows / sizes[:, None], low, high, *_room(space, lane.x), penalty
        )
    )
    # Twice the multipliers leave a restoring step, too, a slope to descend.
    needed = jnp.minimum(2 * jnp.abs(multipliers), penalty) / sizes
    weights = jnp.maximum(needed, (lane.weights + needed) / 2)
    modelled = lane.reading.constraints + dot(rows, step)
    slope = dot(gradient, step) + _penalty_change(space, lane, weights, modelled)
    return _Plan(step, multipliers / sizes, weights, slope)


def _trial(space: Space, lane: _Lane, corrected: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next point of the arc x + t·step + t²·correction, and its t.

    The correction brings the step back to curved constraints, whose bend would otherwise make the
    merit function refuse good steps (the Maratos effect). It gets one try at full length.
    """
    step, correction = lane.plan.step, corrected - lane.plan.step
    is_useful = correction.any() & (jnp.max(jnp.abs(correction)) < jnp.max(jnp.abs(step)))
    length = _SHORTENING ** (lane.rejections - is_useful).astype(step.dtype)
    step = length * step + jnp.where(is_useful, length**2 * correction, 0)
    (lower, upper), (down, up) = space.walls(lane.x), _room(space, lane.x)
    x = confine(lane.x + step * space.widths(), lower, upper)
    x = jnp.where(step <= down, lower, jnp.where(step >= up, upper, x))
    return jnp.where(space.is_continuous() & lane.has_begun, x, lane.x), length


def _damped_bfgs(hessian: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """B - B·s·sᵀ·B/(s·B·s) + y·yᵀ/(s·y), with y damped."""
    step, change = step / _size(step), change / _size(step)
    modelled = dot(hessian, step)
    expected = dot(step, modelled)
    change = damping.damp(change, modelled, dot(step, change), expected)
    gained = jnp.outer(change, change) / dot(step, change)
    updated = hessian - jnp.outer(modelled, modelled) / expected + gained
    return jnp.where(jnp.isfinite(updated).all(), updated, hessian)


def _afresh(lane: _Lane) -> _Lane:
    """Forget the curvature. Each stall makes the first step bolder, in case it was too timid."""
    identity = jnp.eye(len(lane.x), dtype=lane.x.dtype)
    return lane._replace(
        hessian=identity / (_FIRST_STEP * 10 ** lane.stalls.astype(identity.dtype)),
        unit=1 / _size(lane.jacobian[0]),
        is_fresh=jnp.array(True),
        weights=jnp.zeros_like(lane.weights),
    )


def _move(space: Space, lane: _Lane, after: _Lane, length: jax.Array) -> _Lane:
    """Learn from an accepted step. A fresh Hessian first takes the scale that the search found."""
    factors = jnp.append(lane.unit[None], lane.plan.multipliers)
    change = dot(factors, after.jacobian - lane.jacobian)
    hessian = jnp.where(lane.is_fresh, lane.hessian / length, lane.hessian)
    learnt = after._replace(
        hessian=_damped_bfgs(hessian, (after.x - lane.x) / space.widths(), change),
        is_fresh=jnp.array(False),
        weights=lane.plan.weights,
    )
    after = trees.where(lane.is_restoring, after, learnt)
    return trees.where(lane.has_begun, after, _afresh(after))


def _stall(lane: _Lane) -> _Lane:
    """Start again where no step gains, with a wider margin if the point is infeasible."""
    margin = jnp.where(_is_outside(lane), _MARGIN_GROWTH * lane.margin, lane.margin)
    return _afresh(lane._replace(stalls=lane.stalls + 1, margin=margin))


def _is_finite(reading: _Reading) -> jax.Array:
    return jnp.isfinite(reading.score.value) & jnp.isfinite(jnp.asarray(reading.score.violation))


def _accepts(space: Space, lane: _Lane, memo: tuple[_Plan, jax.Array], reading: _Reading) -> Any:
    """Armijo's condition on the merit function."""
    plan, length = memo
    change = _objective_weight(lane) * (reading.score.value - lane.reading.score.value)
    change += _penalty_change(space, lane, plan.weights, reading.constraints)
    return ~lane.has_begun | (_is_finite(reading) & (change <= _ARMIJO * length * plan.slope))


def _begin(count: int, like: Score, start: jax.Array) -> _Lane:
    zeros, one = jnp.zeros(count, start.dtype), jnp.ones((), start.dtype)
    no, none = jnp.array(False), jnp.zeros((), jnp.int32)
    return _Lane(
        x=start,
        reading=_Reading(jax.tree.map(jnp.zeros_like, like), zeros, zeros, zeros),
        jacobian=jnp.zeros((1 + count, len(start)), start.dtype),
        hessian=jnp.eye(len(start), dtype=start.dtype),
        unit=one,
        is_fresh=no,
        weights=zeros,
        margin=_FIRST_MARGIN * one,
        is_restoring=no,
        stalls=none,
        rejections=none,
        bend=zeros,
        plan=_Plan(jnp.zeros_like(start), zeros, zeros, one),
        has_begun=no,
        is_done=no,
    )


def _propose(space: Space, lane: _Lane) -> tuple[jax.Array, jax.Array, tuple[_Plan, jax.Array]]:
    """A step whose gain rounding would hide is not tried: the lane has stalled."""
    latest = _make_plan(space, lane)
    plan = trees.where(lane.rejections == 0, latest, lane.plan)
    x, length = _trial(space, lane._replace(plan=plan), latest.step)
    value = lane.reading.score.value
    rounding = jnp.finfo(x.dtype).eps * _objective_weight(lane) * jnp.abs(value)
    rounding += dot(plan.weights, _rounding(space, lane))
    is_visible = (-length * plan.slope > rounding / 4) & jnp.any(x != lane.x)
    return x, ~lane.has_begun | (is_visible & (lane.rejections < _MOST_REJECTIONS)), (plan, length)


def _advance(
    space: Space, is_late: jax.Array, lane: _Lane, trial: Trial, reading: _Reading, rows: jax.Array
) -> _Lane:
    assert trial.is_wanted is not None
    x, tries, (plan, length) = trial.points, trial.is_wanted, trial.memo
    lane, width = lane._replace(plan=plan), space.widths()
    jacobian = jnp.where(space.is_continuous() & jnp.isfinite(rows * width), rows * width, 0)
    there = lane._replace(x=x, reading=reading, jacobian=jacobian)
    moves = tries & _accepts(space, lane, trial.memo, reading)
    after = trees.where(moves, _move(space, lane, there, length), lane)
    after = trees.where(tries, after, _stall(lane))

    is_restoring = _is_outside(after) & (lane.is_restoring | ~tries | is_late)
    searches_on = tries & ~moves & (is_restoring == lane.is_restoring)
    modelled = lane.reading.constraints + dot(lane.jacobian[1:], (x - lane.x) / width)
    bend = jnp.where(lane.rejections == 0, reading.constraints - modelled, lane.bend)
    has_hope = after.stalls < jnp.where(_is_outside(after), 2 * _PATIENCE, _PATIENCE)
    return after._replace(
        is_restoring=is_restoring,
        rejections=jnp.where(searches_on, lane.rejections + 1, 0),
        bend=jnp.where(searches_on & jnp.isfinite(bend), bend, 0),
        has_begun=jnp.array(True),
        is_done=~(has_hope & _is_finite(after.reading) & space.is_continuous().any()),
    )


@dataclasses.dataclass(frozen=True)
class SequentialQuadratic:
    """The descent. A step evaluates one point at most, so no inner loop can overrun the budget."""

    constraint_count: int

    wants: ClassVar[Wants] = "constraints"

    def begin(self, starts: jax.Array, like: Score) -> _Lane:
        return trees.map_rows(_begin, self.constraint_count, like)(starts)

    def propose(self, space: Space, lanes: _Lane) -> Trial:
        points, tries, memo = trees.map_rows(_propose, space)(lanes)
        return Trial(points, tries, memo=memo)

    def needs_slopes(self, space: Space, lanes: _Lane, trial: Trial, answer: Answer) -> jax.Array:
        return trees.map_rows(_accepts, space)(lanes, trial.memo, _Reading.of(answer))

    def advance(
        self, space: Space, lanes: _Lane, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> _Lane:
        advance = trees.map_rows(_advance, space, steps_left <= _RESTORING_STEPS)
        return advance(lanes, trial, _Reading.of(answer), answer.derivatives)
