"""Small dense convex quadratic programs, with a box and elastic constraints.

The method is the dual active-set one of Goldfarb and Idnani (1983). A constraint is made elastic
by capping its multiplier, so that a program whose constraints conflict still has an answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from hedepso_jax.core import factors, trees
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.types import Real
from hedepso_jax.problem.box import confine

_ROUNDINGS = 8  # a residual within so many roundings of zero is zero
_PIVOTS_PER_VARIABLE = 10  # ends the cycling that rounding can cause at a degenerate vertex


class Program(NamedTuple):
    """Minimise ½·d·hessian·d + gradient·d + penalty·Σ excess over lower <= d <= upper.

    The excess of a row is the distance of row·d from [low, high]. Limits may be infinite.
    """

    hessian: jax.Array
    gradient: jax.Array
    rows: jax.Array
    low: jax.Array
    high: jax.Array
    lower: jax.Array
    upper: jax.Array
    penalty: Real


class _Basis(NamedTuple):
    """The search for min ½·|w|² + g·w + Σ cap·max(0, rows·w - limits), with w = -g - λ·rows."""

    point: jax.Array  # w
    multipliers: jax.Array  # λ: 0 or the cap, except for active rows and the entering one
    is_active: jax.Array
    inverse: jax.Array  # the active rows' pseudo-inverse, transposed; zero in the other rows
    entering: jax.Array  # ±1 at the row whose multiplier is on the move, as it rises or falls
    pivots: jax.Array


def _with_entering(basis: _Basis, rows: jax.Array, limits: jax.Array) -> _Basis:
    """Unless a row is entering, choose the one whose multiplier is the most wrong, if any is."""
    residual = dot(rows, basis.point) - limits
    rounding = jnp.finfo(rows.dtype).eps * dot(jnp.abs(rows), jnp.abs(basis.point))
    sign = jnp.where(basis.multipliers > 0, -1, 1).astype(rows.dtype)
    is_wrong = ~basis.is_active & (sign * residual > _ROUNDINGS * rounding)
    worst = jnp.argmax(jnp.where(is_wrong, sign * residual, 0))
    chosen = jnp.where(is_wrong & (jnp.arange(len(rows)) == worst), sign, 0)
    return basis._replace(entering=jnp.where(basis.entering.any(), basis.entering, chosen))


def _split(basis: _Basis, rows: jax.Array, normal: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`normal` as shares of the active rows, and a remainder at right angles to them."""
    shares = dot(basis.inverse, normal)
    remainder = normal - dot(shares, rows)
    # The second pass removes what rounding left of the active rows.
    more = dot(basis.inverse, remainder)
    shares, remainder = shares + more, remainder - dot(more, rows)
    rounding = jnp.finfo(rows.dtype).eps * (1 + jnp.sum(jnp.abs(shares)))
    return shares, jnp.where(jnp.linalg.norm(remainder) > _ROUNDINGS * rounding, remainder, 0)


def _pivot(basis: _Basis, rows: jax.Array, limits: jax.Array, caps: jax.Array) -> _Basis:
    """Move the entering multiplier until its row holds exactly, or a multiplier meets a limit."""
    is_entering, normal = basis.entering != 0, dot(basis.entering, rows)
    shares, remainder = _split(basis, rows, normal)
    rates, square = basis.entering - shares, dot(remainder, remainder)
    gap = jnp.sum(jnp.where(is_entering, basis.entering * (dot(rows, basis.point) - limits), 0))
    to_hold = jnp.where(square > 0, jnp.maximum(gap, 0) / square, jnp.inf)
    ends = jnp.where(rates > 0, caps, 0)
    to_end = jnp.where(rates != 0, (ends - basis.multipliers) / rates, jnp.inf)
    joins = to_hold <= to_end.min()
    leaves = ~joins & (jnp.arange(len(rows)) == jnp.argmin(to_end))
    length = jnp.minimum(to_hold, to_end.min())
    is_active = jnp.where(joins, basis.is_active | is_entering, basis.is_active & ~leaves)

    # Greville's rank-one updates of a pseudo-inverse, for a row more and for a row less.
    dual = dot(leaves.astype(rows.dtype), basis.inverse)
    removal = -dot(basis.inverse, dual) / dot(dual, dual)
    change = jnp.where(joins, jnp.outer(rates, remainder / square), jnp.outer(removal, dual))
    is_capped = (leaves & is_entering).any()
    inverse = jnp.where(is_active[:, None], basis.inverse + jnp.where(is_capped, 0, change), 0)

    # The first point may lie far away, and its rounding errors must not stay in the active rows.
    point = basis.point - length * remainder
    point -= dot(jnp.where(is_active, dot(rows, point) - limits, 0), inverse)
    multipliers = jnp.where(leaves, ends, jnp.clip(basis.multipliers + length * rates, 0, caps))
    entering = jnp.where(joins | is_capped, 0, basis.entering)
    after = _Basis(point, multipliers, is_active, inverse, entering, basis.pivots + 1)
    is_sound = jnp.isfinite(point).all()
    stopped = basis._replace(entering=jnp.zeros_like(entering))
    return trees.where(is_sound, _with_entering(after, rows, limits), stopped)


def _inverse_factor(matrix: jax.Array) -> jax.Array:
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def solve(program: Program) -> tuple[jax.Array, jax.Array]:
    """The minimiser, and each row's multiplier: positive at `high` and negative at `low`.

    The minimiser is NaN if the Hessian is not positive definite.
    """
    count, dim = program.rows.shape
    identity = jnp.eye(dim, dtype=program.rows.dtype)
    # With d = w·whitening, the Hessian in w is the identity.
    whitening = factors.by_lapack(_inverse_factor, program.hessian)
    rows = dot(jnp.concatenate([program.rows, identity]), whitening.T)
    rows = jnp.concatenate([rows, -rows])
    limits = jnp.concatenate([program.high, program.upper, -program.low, -program.lower])
    caps = jnp.tile(jnp.where(jnp.arange(count + dim) < count, program.penalty, jnp.inf), 2)
    norms = jnp.linalg.norm(rows, axis=1)
    limits, norms = jnp.where(norms > 0, limits, jnp.inf), jnp.where(norms > 0, norms, 1)
    rows, limits, caps = rows / norms[:, None], limits / norms, caps * norms

    zeros, start = jnp.zeros_like(limits), -dot(whitening, program.gradient)
    first = _Basis(start, zeros, zeros != 0, jnp.zeros_like(rows), zeros, jnp.zeros((), jnp.int32))
    most_pivots = _PIVOTS_PER_VARIABLE * dim + 2 * count
    last = lax.while_loop(
        lambda basis: basis.entering.any() & (basis.pivots < most_pivots),
        lambda basis: _pivot(basis, rows, limits, caps),
        _with_entering(first, rows, limits),
    )

    step = confine(dot(last.point, whitening), program.lower, program.upper)
    at_upper, at_lower = last.is_active.reshape(2, -1)[:, count:]
    step = jnp.where(at_upper, program.upper, jnp.where(at_lower, program.lower, step))
    above, below = (last.multipliers / norms).reshape(2, -1)[:, :count]
    return jnp.where(jnp.isfinite(last.point).all(), step, jnp.nan), above - below
