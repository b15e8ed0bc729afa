"""When two values count as the same, and whether a run has converged."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score

USUAL = 1e-8
_ROUNDINGS = 64


class Tolerance(NamedTuple):
    """`tol` is 0 for a run that never stops by itself. `level` is its first values' median."""

    tol: jax.Array
    level: jax.Array
    is_met: jax.Array

    def unit(self, value: jax.Array) -> jax.Array:
        """What makes a tolerance absolute near 0: 1, or less if the objective varies by less."""
        return jnp.where(self.level - value < 1, jnp.abs(self.level - value), 1)

    def margin(self, value: jax.Array) -> jax.Array:
        """tol·(|value| + unit), and at least what rounding may hide. A `tol` of 0 is the usual."""
        tol = jnp.where(self.tol > 0, self.tol, USUAL)
        relative = jnp.maximum(tol, _ROUNDINGS * jnp.finfo(value.dtype).eps)
        return jnp.where(jnp.isfinite(value), relative * jnp.abs(value) + tol * self.unit(value), 0)

    def floor(self, value: jax.Array) -> jax.Array:
        """The least gain that is worth pursuing: a hundredth of the margin, or else any."""
        eps = jnp.finfo(value.dtype).eps
        least = eps * (jnp.abs(value) + eps * self.unit(value))
        return jnp.where(self.tol > 0, self.margin(value) / 100, least)

    def are_alike(self, first: Score, second: Score, margins: float = 1) -> jax.Array:
        """Whether two scores are within so many margins. NaN is like nothing."""
        is_alike = jnp.abs(first.value - second.value) <= margins * self.margin(second.value)
        if first.violation is None or second.violation is None:
            return is_alike
        gap = jnp.abs(first.violation - second.violation)
        return is_alike & (gap <= margins * jnp.maximum(self.tol, USUAL) * second.violation)
