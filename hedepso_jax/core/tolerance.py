"""When two values count as the same, and whether a run has converged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare
from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Real

USUAL = 1e-8
_ROUNDINGS = 64
_MARGINS = 100  # within which two values are those of one minimum
_WIDEST = 0.01  # the most that this may make of a large tol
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

    def margin(self, value: jax.Array, is_plain: bool = False, count: Real = 1) -> jax.Array:
        """So many of tol·(|value| + unit), or what rounding may hide. A `tol` of 0 is the usual.

        Unless it `is_plain`, the unit shrinks with a small value. In a box that is far too wide,
        all the minima of a fit may lie below 1e-8, and must still be told apart. Nor does a
        constant that is added to the objective then widen the margin.
        """
        tol, eps = jnp.where(self.tol > 0, self.tol, USUAL), float(jnp.finfo(value.dtype).eps)
        size, unit = jnp.abs(value), self.unit(value)
        rounding = _ROUNDINGS * eps * size
        if not is_plain:
            unit = jnp.clip(_SMALL * size, eps**0.5 * unit, unit)
            size = jnp.fmin(size, jnp.abs(self.level - value))
        margin = count * (jnp.maximum(tol, _ROUNDINGS * eps) * size + tol * unit)
        return jnp.where(jnp.isfinite(value), jnp.maximum(margin, rounding), 0)

    def floor(self, value: jax.Array) -> jax.Array:
        """The least gain that is worth pursuing: a hundredth of the margin, or else any."""
        eps = jnp.finfo(value.dtype).eps
        least = eps * (jnp.abs(value) + eps * self.unit(value))
        return jnp.where(self.tol > 0, self.margin(value) / 100, least)

    def are_alike(
        self, first: Score, second: Score, margins: Real = 1, is_plain: bool = False
    ) -> jax.Array:
        """Whether two scores are within so many margins. NaN is like nothing."""
        is_alike = jnp.abs(first.value - second.value) <= self.margin(
            second.value, is_plain, margins
        )
        if first.violation is None or second.violation is None:
            return is_alike
        gap = jnp.abs(first.violation - second.violation)
        return is_alike & (gap <= margins * jnp.maximum(self.tol, USUAL) * second.violation)

    def are_one(self, first: Score, second: Score, is_plain: bool = False) -> jax.Array:
        """Whether two scores may be those of one minimum."""
        return self.are_alike(first, second, jnp.clip(_WIDEST / self.tol, 1, _MARGINS), is_plain)

    def is_clearly_better(self, first: Score, second: Score) -> jax.Array:
        return compare.better(first, second) & ~self.are_one(second, first)
