"""The ε schedule of Takahama and Sakai (Lin et al. 2023, Eqs. 17 and 18)."""

import jax
import jax.numpy as jnp
import optax

from hedepso_jax.core import compare
from hedepso_jax.core.compare import Score

_QUANTILE = 0.5
_SHARE_OF_BUDGET = 0.2
_POWER = 3
WIDTH = 1e-4  # of ε₀: the band that a population has around equalities


def initial(violation: jax.Array) -> jax.Array:
    """ε₀: the median violation of the first population, or the largest finite one if it is not."""
    middle = compare.order(Score(value=violation))[int(_QUANTILE * (len(violation) - 1))]
    return jnp.minimum(violation[middle], jnp.max(jnp.where(jnp.isfinite(violation), violation, 0)))


def at(progress: jax.Array, start: jax.Array) -> jax.Array:
    """ε(t) = ε₀·(1 - t/T)³ until T = 0.2·max_evals, and 0 afterwards."""
    decay = optax.polynomial_schedule(1.0, 0.0, _POWER, transition_steps=1)
    return start * decay(progress / _SHARE_OF_BUDGET)


def for_equalities(progress: jax.Array, start: jax.Array) -> jax.Array:
    """The same, but at least ε₀·min(1e-4, eps^(progress⁴)), which falls to rounding at the end.

    A population cannot move along a set that has no width.
    """
    closing = float(jnp.finfo(start.dtype).eps) ** (progress**4)
    return jnp.maximum(at(progress, start), start * jnp.minimum(WIDTH, closing))
