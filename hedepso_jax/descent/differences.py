"""Derivatives by finite differences: further requests, around a point that is known."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import affordable
from hedepso_jax.core.types import Flag, Real
from hedepso_jax.problem import linearising
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space

# They are taken this many at a time, so that no D×D matrix of points is built.
BLOCK = 128


class Stencil(NamedTuple):
    """Differences around `x`, where the outputs are `centre`. Variable j goes to `moved[j]`."""

    x: jax.Array
    moved: jax.Array
    centre: jax.Array
    around: jax.Array  # the outputs at each neighbour, and spare rows to fill the last block
    first: jax.Array  # the first variable of the next block
    goes_on: jax.Array


def fineness_for(value: jax.Array, slope: jax.Array) -> Real:
    """How much to shorten the next differences, given the last slope in units of the box.

    A float32 step of √eps biases the gradient enough to stall a descent. It is cut as far as
    rounding the value still leaves a difference three digits.
    """
    if value.dtype != jnp.float32:
        return 1.0
    safe = 4000 * jnp.sqrt(jnp.finfo(value.dtype).eps) * jnp.abs(value) / jnp.max(jnp.abs(slope))
    return jnp.where(safe < 1, jnp.maximum(safe, 1 / 64), 1)


def neighbours(space: Space, x: jax.Array, fineness: Real) -> jax.Array:
    """Where each variable goes: √eps of its scale away, within the box, if it is continuous."""
    lower, upper = space.bounds()
    width = upper - lower
    step = jnp.sqrt(jnp.finfo(x.dtype).eps) * jnp.maximum(
        jnp.minimum(jnp.abs(x), width), width / 100
    )
    step = jnp.maximum(fineness * step, 4 * jnp.abs(jnp.spacing(x)))
    moved = space.confine(jnp.where(x + step <= upper, x + step, x - step))
    return jnp.where(space.is_continuous(), moved, x)


def begin(
    space: Space, x: jax.Array, centre: jax.Array, fineness: Real, is_wanted: Flag
) -> Stencil:
    """Unless `is_wanted`, the stencil asks for nothing and its derivatives are NaN."""
    size = min(len(x), BLOCK)
    around = jnp.full((-(-len(x) // size) * size, len(centre)), jnp.nan, x.dtype)
    moved = neighbours(space, x, fineness)
    return Stencil(x, moved, centre, around, jnp.zeros((), jnp.int32), jnp.asarray(is_wanted))


def _block(stencil: Stencil) -> jax.Array:
    return stencil.first + jnp.arange(min(len(stencil.x), BLOCK), dtype=jnp.int32)


def ask(
    space: Space, stencil: Stencil, *, reads_constraints: bool, reads_residuals: bool = False
) -> Request:
    """The next block of neighbours. Those of integer and fixed variables are not active."""
    index = _block(stencil)
    moves = index[:, None] == jnp.arange(space.dim, dtype=jnp.int32)
    active = stencil.goes_on & (index < space.dim) & trees.take(space.is_continuous(), index)
    points = jnp.where(moves, stencil.moved, stencil.x)
    return Request(
        points, active, reads_constraints=reads_constraints, reads_residuals=reads_residuals
    )


def tell(stencil: Stencil, answer: Answer) -> Stencil:
    """Keep the outputs at a block of neighbours."""
    index = _block(stencil)
    around = answer.outputs
    if len(stencil.x) > BLOCK:  # under vmap this is a scatter, which accelerators are slow at
        around = lax.dynamic_update_slice_in_dim(stencil.around, around, stencil.first, axis=0)
    return stencil._replace(
        around=around,
        first=index[-1] + 1,
        goes_on=index[-1] + 1 < len(stencil.x),
    )


def mirrored(space: Space, stencil: Stencil, is_wanted: Flag) -> Stencil:
    """The same on the other side of `x`, before any of it is evaluated."""
    moved = space.confine(stencil.x - (stencil.moved - stencil.x))
    return stencil._replace(moved=moved, goes_on=stencil.goes_on & is_wanted)


def joined(one: Stencil, other: Stencil) -> Stencil:
    """A stencil whose `derivatives` are central, wherever the other side gave a number."""
    dim = len(one.x)
    step, span = one.moved - one.x, one.moved - other.moved
    central = one.centre[None] + (one.around[:dim] - other.around[:dim]) * (step / span)[:, None]
    around = jnp.where(jnp.isfinite(central), central, one.around[:dim])
    return one._replace(around=jnp.concatenate([around, one.around[dim:]]))


def derivatives(stencil: Stencil) -> jax.Array:
    """(f(x + h·eⱼ) - f(x))/h for each output f, as an `Answer` for one point has them."""
    changes = stencil.around[: len(stencil.x)] - stencil.centre
    return (changes.T / (stencil.moved - stencil.x))[None]


def completed(answer: Answer, stencil: Stencil) -> Answer:
    """The answer at the stencil's centre, as autodiff would have given it."""
    found = derivatives(stencil)
    if answer.residuals is None:
        return answer._replace(derivatives=found)
    columns = jnp.where((stencil.moved != stencil.x)[:, None], found[0, 1:].T, 0)
    linear, gradient = linearising.linearise(answer.residuals[0], columns)
    linear = jax.tree.map(lambda leaf: leaf[None], linear)
    return answer._replace(derivatives=gradient[None, None], residuals=None, linear=linear)


def lacking(space: Space, answer: Answer) -> jax.Array:
    """The variables for which autodiff gave NaN at one point, for an output that is finite."""
    assert answer.derivatives is not None
    is_finite = jnp.isfinite(answer.outputs[0])
    is_lacking = jnp.any(is_finite[:, None] & jnp.isnan(answer.derivatives[0]), axis=0)
    return is_finite[0] & space.is_continuous() & is_lacking


class Patch(NamedTuple):
    """Autodiff's `answer` at `x`, whose NaNs are replaced one `pending` variable at a time."""

    x: jax.Array
    moved: jax.Array
    answer: Answer
    pending: jax.Array
    goes_on: jax.Array


def begin_patch(
    space: Space, x: jax.Array, answer: Answer, fineness: Real, allowance: jax.Array
) -> Patch:
    """It asks for at most `allowance` points."""
    pending = affordable(allowance, len(x), lacking(space, answer))
    return Patch(x, neighbours(space, x, fineness), answer, pending, pending.any())


def _next_variable(patch: Patch) -> jax.Array:
    return affordable(1, len(patch.x), patch.pending)


def ask_patch(patch: Patch) -> Request:
    """The neighbour along the first pending variable."""
    point = jnp.where(_next_variable(patch), patch.moved, patch.x)
    reads_constraints = patch.answer.constraints is not None
    return Request(point[None], patch.goes_on[None], "all", None, reads_constraints)


def tell_patch(patch: Patch, neighbour: Answer) -> Patch:
    """Put its differences where that variable's derivatives are NaN."""
    known, is_moved = patch.answer.derivatives, _next_variable(patch)
    assert known is not None
    changes = (neighbour.outputs - patch.answer.outputs)[:, :, None]
    slopes = changes / jnp.sum(jnp.where(is_moved, patch.moved - patch.x, 0))
    mended = jnp.where(is_moved[None, None] & jnp.isnan(known), slopes, known)
    pending = patch.pending & ~is_moved
    return patch._replace(
        answer=patch.answer._replace(derivatives=mended), pending=pending, goes_on=pending.any()
    )
