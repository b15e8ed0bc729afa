"""Moving a point onto the equalities, which no random draw would meet."""

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import factors
from hedepso_jax.core.elementary import dot
from hedepso_jax.problem.constraints import join, traced_equalities
from hedepso_jax.problem.problem import Problem

_NEWTON_STEPS = 10


def onto_equalities(problem: Problem, start: jax.Array) -> jax.Array:
    """Take Newton's shortest steps to the equalities that are traced, by finite differences."""
    space, places = problem.space, jnp.arange(problem.dim)
    exact, (low, high) = traced_equalities(problem.conditions), space.first_bounds()
    scale, eps = high - low, jnp.finfo(start.dtype).eps

    def misses(x: jax.Array) -> jax.Array:
        found, low, high = join(exact, [c.at(problem.box, x, problem.data) for c in exact])
        return jnp.where(low == high, found - low, 0)

    def advance(_: jax.Array, x: jax.Array) -> jax.Array:
        miss, moved = misses(x), space.neighbours(x)
        around = lax.map(lambda j: misses(jnp.where(places == j, moved, x)), places, batch_size=128)
        rows = jnp.nan_to_num((around - miss).T * (scale / (moved - x)), posinf=0, neginf=0)
        step = jnp.zeros_like(x)
        for _pass in range(2):  # the second leaves out the variables that the first took to a wall
            rows = jnp.where(space.is_at_bound(x) & (space.usable(x, -step) != -step), 0, rows)
            sizes = jnp.where(rows.any(axis=1), jnp.max(jnp.abs(rows), axis=1), jnp.inf)
            unit = rows / sizes[:, None]
            ridge = space.dim * eps * jnp.eye(len(miss), dtype=x.dtype)
            shares = factors.by_lapack(jnp.linalg.solve, dot(unit, unit.T) + ridge, miss / sizes)
            step = -dot(shares, unit) * scale
        return space.fold(x + jnp.where(jnp.isfinite(step), step, 0))

    return lax.fori_loop(0, _NEWTON_STEPS, advance, start) if exact else start
