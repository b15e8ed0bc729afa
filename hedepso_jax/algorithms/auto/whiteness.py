"""Evidence that a fit has of its own: residuals that are mere noise leave nothing to explain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core.types import Flag
from hedepso_jax.descent import marquardt
from hedepso_jax.problem.linearising import PLAIN
from hedepso_jax.problem.space import Space

_CHANCE = 3  # deviations of the pattern
_VAGUE = 0.02  # of a variable's range
_LEAST_SAMPLES = 8  # for each variable. With fewer, a misfit may be as rough as noise


class Whiteness(NamedTuple):
    """Of the `count` residuals at the best value.

    Any residuals look like noise if the samples are in no order. They are known to be in one once
    some bad fit has shown a plain pattern.
    """

    count: jax.Array  # type: ignore[assignment]
    is_ordered: jax.Array
    is_white: jax.Array
    is_patterned: jax.Array
    is_exact: jax.Array
    is_vague: jax.Array

    @property
    def holds(self) -> jax.Array:
        return (self.is_ordered & self.is_white) | self.is_exact


def blank(like: jax.Array) -> Whiteness:
    return Whiteness(jnp.zeros((), like.dtype), *[jnp.array(False)] * 5)


def _is_vague(space: Space, spot: marquardt.Spot) -> jax.Array:
    """Whether some variable has a wide standard error. Noise then makes minima close together."""
    (low, high), moves = space.first_bounds(), space.is_continuous()
    columns = jnp.where(moves[None], spot.model.factor[:-1, :-1] * (high - low)[None], 0)
    noise = jnp.sqrt(spot.score.value / spot.model.count)
    # The bounds themselves limit each error, so that the triangle has an inverse.
    limits = noise * jnp.diag(jnp.where(moves, 1, jnp.full_like(low, 10 / _VAGUE)))
    factor = jnp.linalg.qr(jnp.concatenate([columns, limits]), mode="r")
    roots = lax.linalg.triangular_solve(factor, noise * jnp.eye(len(low), dtype=low.dtype))
    return jnp.any(jnp.sum(roots**2, axis=1) > _VAGUE**2)


def after(
    space: Space, old: Whiteness, walk: marquardt.Walk, is_best: Flag, has_gained: Flag
) -> Whiteness:
    """`is_best` says that the walk is at the best value, and `has_gained` that this is new."""
    model = walk.best.model
    has_enough, pattern = model.count >= _LEAST_SAMPLES * len(model.factor), model.pattern
    is_exact = marquardt.is_exact(walk.best)
    found = (
        has_enough & (pattern < _CHANCE),
        has_enough & (pattern > PLAIN),
        is_exact,
        _is_vague(space, walk.best),
    )
    pairs = zip(found, (old.is_white, old.is_patterned, old.is_exact, old.is_vague), strict=True)
    return Whiteness(
        jnp.maximum(old.count, model.count),
        old.is_ordered | (walk.first_pattern > jnp.sqrt(model.count)),
        *(jnp.where(is_best, new, kept & ~has_gained) for new, kept in pairs),
    )
