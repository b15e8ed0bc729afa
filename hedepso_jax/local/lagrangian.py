"""An augmented Lagrangian on L-BFGS, for constrained problems that are too large for SQP.

It follows Birgin and Martínez (2014). Each lane goes through three parts:

1. A few short steps in irregular directions measure how steep each constraint is.
2. L-BFGS minimises the `Penalty`, and the multipliers are updated, until they stop changing.
3. L-BFGS minimises the penalty without the objective, until the point is feasible.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.local import quasi_newton
from hedepso_jax.local.base import Trial
from hedepso_jax.problem.requests import Answer, ConstraintValues, Penalty, Wants
from hedepso_jax.problem.space import Space

_INNER = quasi_newton.QuasiNewton(memory_size=10)
_PROBES, _PROBE_STEP = 4, 1e-4  # of the box's widths
_STIFFNESS = 10  # the penalty's first curvature, beside the objective's slope
_GROWTH, _ENOUGH_FALL = 4, 0.25  # the stiffness grows unless the excess has fallen to this share
_MOST_GROWTHS = 4  # since a stiffer penalty is harder for L-BFGS to minimise
_LEAST_STEPS, _PACE_DECAY, _PATIENCE = 30, 0.97, 1000
_MOST_UPDATES = 100
_RESTORING_STEPS = 50  # the last of the budget


class Lanes(NamedTuple):
    """`score` and `constraints` are those at `inner.x`. A multiplier is stiffness·shift."""

    inner: quasi_newton.Lanes
    penalty: Penalty
    score: Score
    constraints: jax.Array
    squares: jax.Array  # each constraint's squared slope, as the probes have measured it
    probes: jax.Array
    pace: jax.Array  # the largest recent gain of one step
    last_excess: jax.Array
    updates: jax.Array
    growths: jax.Array
    steps: jax.Array  # since the last update
    is_done: jax.Array


def _as_unconstrained(penalty: Penalty, answer: Answer) -> Answer:
    assert answer.constraints is not None
    return answer._replace(score=Score(value=penalty.at(answer.score.value, answer.constraints)))


def _updated(lanes: Lanes, found: ConstraintValues, is_late: jax.Array) -> tuple[Lanes, jax.Array]:
    """The lanes with new multipliers, and whether their inner descent has gone far enough."""
    old, eps = lanes.penalty, float(jnp.finfo(lanes.pace.dtype).eps)
    shift = old.excess(found)
    excess = jnp.sum(old.stiffness * (shift - old.shift) ** 2, axis=1)
    is_due = (_PATIENCE * lanes.pace < excess) & (lanes.steps >= _LEAST_STEPS)
    is_due |= lanes.inner.is_done | is_late
    rounding = 100 * eps * jnp.abs(lanes.inner.score.value)
    restores = (excess <= rounding) | (lanes.updates >= _MOST_UPDATES) | is_late
    grows = (excess > _ENOUGH_FALL**2 * lanes.last_excess) & (lanes.growths < _MOST_GROWTHS)
    growth = jnp.where(grows, _GROWTH, 1)[:, None]
    following = Penalty(old.weight, growth * old.stiffness, shift / growth, old.margin)

    # It aims as far inside the limits as it is outside them now, and so gets there at last.
    missed = old._replace(shift=0 * shift).excess(found)
    distance = jnp.sqrt(jnp.max(old.stiffness * missed**2, axis=1, keepdims=True))
    margin = distance / jnp.sqrt(old.stiffness)
    restoring = Penalty(0 * old.weight, old.stiffness, 0 * shift, margin)
    after = lanes._replace(
        penalty=trees.where(restores, restoring, following),
        last_excess=growth[:, 0] * excess,
        updates=lanes.updates + 1,
        growths=lanes.growths + grows,
        steps=0 * lanes.steps,
    )
    return after, is_due & (old.weight > 0)


@dataclasses.dataclass(frozen=True)
class AugmentedLagrangian:
    """The descent."""

    constraint_count: int

    wants: ClassVar[Wants] = "penalty"

    def begin(self, starts: jax.Array, like: Score) -> Lanes:
        count, dtype = len(starts), starts.dtype
        zeros, none = jnp.zeros((count, self.constraint_count), dtype), jnp.zeros(count, jnp.int32)
        one, inner = jnp.ones(count, dtype), _INNER.begin(starts, Score(value=like.value))
        penalty, worst = Penalty(one, zeros, zeros, zeros), like.masked(none > 0)
        return Lanes(
            inner,
            penalty,
            worst,
            zeros,
            zeros,
            none,
            one,
            jnp.inf * one,
            none,
            none,
            none,
            none > 0,
        )

    def propose(self, space: Space, lanes: Lanes) -> Trial:
        trial, x = _INNER.propose(space, lanes.inner), lanes.inner.x
        places = jnp.arange(1, space.dim + 1, dtype=x.dtype)
        step = _PROBE_STEP * space.widths() * jnp.cos(lanes.probes[:, None] * (places**2 % 997))
        step = jnp.where(space.confine(x + step) == x + step, step, -step)
        probe = jnp.where(space.is_continuous(), space.confine(x + step), x)
        points = trees.where((lanes.probes > 0) & (lanes.probes <= _PROBES), probe, trial.points)
        return trial._replace(points=points, penalty=lanes.penalty)

    def needs_slopes(self, space: Space, lanes: Lanes, trial: Trial, answer: Answer) -> jax.Array:
        inner = _as_unconstrained(lanes.penalty, answer)
        is_probing = (lanes.probes > 0) & (lanes.probes <= _PROBES)
        return _INNER.needs_slopes(space, lanes.inner, trial, inner) & ~is_probing

    def advance(
        self, space: Space, lanes: Lanes, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Lanes:
        assert answer.constraints is not None
        found, old = answer.constraints, lanes.inner
        is_probing = (lanes.probes > 0) & (lanes.probes <= _PROBES)
        moves = self.needs_slopes(space, lanes, trial, answer)
        merit = _as_unconstrained(lanes.penalty, answer)
        inner = trees.where(is_probing, old, _INNER.advance(space, old, trial, merit, steps_left))
        # A longer step toward a feasible point would land deep inside, where the value is worse.
        reach = 2 * inner.score.value / -jnp.sum(inner.slope * inner.direction, axis=1)
        reach = jnp.where(lanes.penalty.weight == 0, reach, jnp.inf)[:, None]
        inner = inner._replace(length=jnp.fmin(inner.length, reach))
        slopes = jnp.nan_to_num((found.values - lanes.constraints) / _PROBE_STEP)
        score, values = trees.where(
            moves, (answer.score, found.values), (lanes.score, lanes.constraints)
        )
        gain, is_known = old.score.value - inner.score.value, lanes.pace < jnp.inf
        pace = jnp.maximum(jnp.where(is_known, _PACE_DECAY * lanes.pace, 0), gain)
        lanes = lanes._replace(
            inner=inner,
            score=score,
            constraints=values,
            steps=lanes.steps + 1,
            squares=lanes.squares + trees.where(is_probing, 2 * slopes**2 / _PROBES, 0),
            probes=jnp.minimum(lanes.probes + 1, _PROBES + 2),
            pace=jnp.where(old.has_begun, jnp.where(gain > 0, pace, lanes.pace), jnp.inf),
        )

        steepness = jnp.linalg.norm(inner.slope, axis=1, keepdims=True)
        usual = jnp.mean(lanes.squares, axis=1, keepdims=True)
        squares = jnp.where(lanes.squares > 0, lanes.squares, jnp.where(usual > 0, usual, 1))
        stiffness = _STIFFNESS * jnp.where(steepness > 0, steepness, 1) / squares
        opened = lanes._replace(penalty=lanes.penalty._replace(stiffness=stiffness))
        updated, is_due = _updated(
            lanes, found._replace(values=values), steps_left <= _RESTORING_STEPS
        )
        opens, is_due = lanes.probes == _PROBES + 1, is_due & (lanes.probes > _PROBES + 1)
        after = trees.where(opens, opened, trees.where(is_due, updated, lanes))
        again = _INNER.begin(inner.x, Score(value=score.value[0]))
        is_restored = (after.penalty.weight == 0) & (
            (score.violation == 0) | inner.is_done & ~is_due
        )
        return after._replace(
            inner=trees.where(opens | is_due, again, inner),
            is_done=is_restored | ~(score.value < jnp.inf) | ~space.is_continuous().any(),
        )
