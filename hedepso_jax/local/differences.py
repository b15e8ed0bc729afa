"""Derivatives by finite differences: a second request, around points that are known."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import affordable
from hedepso_jax.core.types import Flag, Whole
from hedepso_jax.problem import linearising
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space


class Plan(NamedTuple):
    """Which points need slopes, how much to shorten their steps, and which get both sides."""

    is_wanted: Flag = True
    fineness: jax.Array | None = None
    is_central: jax.Array | None = None


def around(space: Space, request: Request, centre: Answer, plan: Plan, allowance: Whole) -> Request:
    """The request for the neighbours of some points. Those on the second side are paid for last."""
    x, is_wanted = request.points, (centre.answered & plan.is_wanted)[:, None]
    moved = space.neighbours(x, 1.0 if plan.fineness is None else plan.fineness)
    sides, flags = [moved], [is_wanted & (moved != x)]
    if plan.is_central is not None:
        sides.append(space.confine(x - (moved - x)))
        flags.append(flags[0] & plan.is_central[:, None] & (sides[1] != x))
    active = affordable(allowance, len(sides) * x.size, jnp.stack(flags).ravel())
    return dataclasses.replace(request, active=active, coverage="any", moved=jnp.stack(sides))


def completed(centre: Answer, request: Request, neighbours: Answer) -> Answer:
    """The answer at the centres, as autodiff would have given it."""
    assert request.moved is not None
    x, moved = request.points, request.moved
    outputs = trees.where(neighbours.answered, neighbours.outputs, jnp.nan)
    outputs = outputs.reshape(*moved.shape, -1)
    slopes = (outputs[0] - centre.outputs[:, None]) / (moved[0] - x)[..., None]
    if len(moved) == 2:
        central = (outputs[0] - outputs[1]) / (moved[0] - moved[1])[..., None]
        slopes = jnp.where(jnp.isfinite(central), central, slopes)
    if centre.residuals is None:
        return centre._replace(derivatives=slopes.swapaxes(1, 2))
    columns = trees.where(moved[0] != x, slopes[..., 1:], 0)
    linear, gradients = trees.map_rows(linearising.linearise)(centre.residuals, columns)
    return centre._replace(derivatives=gradients[:, None], residuals=None, linear=linear)


def of_penalty(request: Request, answer: Answer) -> Answer:
    """Turn the slopes of the objective and the constraints into the gradient of the penalty."""
    penalty, found, rows = request.penalty, answer.constraints, answer.derivatives
    assert penalty is not None and found is not None and rows is not None
    factors = jnp.column_stack([penalty.weight, penalty.stiffness * penalty.excess(found)])
    return answer._replace(derivatives=jnp.sum(factors[..., None] * rows, axis=1, keepdims=True))


def are_lacking(space: Space, answer: Answer) -> jax.Array:
    """Whether autodiff gave NaN at each point, for an output that is finite there."""
    assert answer.derivatives is not None
    is_finite = jnp.isfinite(answer.outputs[:, : answer.derivatives.shape[1]])
    is_lacking = is_finite[..., None] & jnp.isnan(answer.derivatives) & space.is_continuous()
    return is_finite[:, 0] & is_lacking.any(axis=(1, 2))
