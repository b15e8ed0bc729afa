"""Evidence that a fit has of its own: residuals that are mere noise leave nothing to explain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core.types import Flag
from hedepso_jax.descent import marquardt
from hedepso_jax.problem.linearising import PLAIN

_CHANCE = 3  # deviations of the pattern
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

    @property
    def holds(self) -> jax.Array:
        return (self.is_ordered & self.is_white) | self.is_exact


def blank(like: jax.Array) -> Whiteness:
    return Whiteness(jnp.zeros((), like.dtype), *[jnp.array(False)] * 4)


def after(old: Whiteness, walk: marquardt.Walk, is_best: Flag, has_gained: Flag) -> Whiteness:
    """`is_best` says that the walk is at the best value, and `has_gained` that this is new."""
    model = walk.best.model
    has_enough, pattern = model.count >= _LEAST_SAMPLES * len(model.factor), model.pattern
    is_exact = marquardt.is_exact(walk.best)
    found = has_enough & (pattern < _CHANCE), has_enough & (pattern > PLAIN), is_exact
    pairs = zip(found, (old.is_white, old.is_patterned, old.is_exact), strict=True)
    return Whiteness(
        jnp.maximum(old.count, model.count),
        old.is_ordered | (walk.first_pattern > jnp.sqrt(model.count)),
        *(jnp.where(is_best, new, kept & ~has_gained) for new, kept in pairs),
    )
