"""When two values count as the same, and whether a run has converged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Real

USUAL = 1e-8
_ROUNDINGS = 64
_SMALL = 1000  # a value is small if it is under the unit by so many times


class Tolerance(NamedTuple):
    """`tol` is 0 for a run that never stops by itself. `level` is its first values' median."""

    tol: jax.Array
    level: jax.Array
    is_met: jax.Array

    def unit(self, value: jax.Array) -> jax.Array:
        """What makes a tolerance absolute near 0: 1, or less if the objective varies by less."""
        gap = jnp.abs(self.level - value)
        return jnp.where(gap < 1, gap, 1)

    def margin(self, value: jax.Array, is_plain: bool = False) -> jax.Array:
        """tol·(|value| + unit), and at least what rounding may hide. A `tol` of 0 is the usual.

        Unless it `is_plain`, the unit shrinks with a small value. In a box that is far too wide,
        all the minima of a fit may lie below 1e-8, and must still be told apart.
        """
        tol, eps = jnp.where(self.tol > 0, self.tol, USUAL), float(jnp.finfo(value.dtype).eps)
        size, unit = jnp.abs(value), self.unit(value)
        if not is_plain:
            unit = jnp.clip(_SMALL * size, eps**0.5 * unit, unit)
        relative = jnp.maximum(tol, _ROUNDINGS * eps)
        return jnp.where(jnp.isfinite(value), relative * size + tol * unit, 0)

    def floor(self, value: jax.Array) -> jax.Array:
        """The least gain that is worth pursuing: a hundredth of the margin, or else any."""
        eps = jnp.finfo(value.dtype).eps
        least = eps * (jnp.abs(value) + eps * self.unit(value))
        return jnp.where(self.tol > 0, self.margin(value) / 100, least)

    def are_alike(
        self, first: Score, second: Score, margins: Real = 1, is_plain: bool = False
    ) -> jax.Array:
        """Whether two scores are within so many margins. NaN is like nothing."""
        is_alike = jnp.abs(first.value - second.value) <= margins * self.margin(
            second.value, is_plain
        )
        if first.violation is None or second.violation is None:
            return is_alike
        gap = jnp.abs(first.violation - second.violation)
        return is_alike & (gap <= margins * jnp.maximum(self.tol, USUAL) * second.violation)
