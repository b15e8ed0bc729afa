"""Powell's damping, which keeps a quasi-Newton model convex."""

import jax
import jax.numpy as jnp

_LEAST_CURVATURE = 0.2


def damp(change: jax.Array, modelled: jax.Array, seen: jax.Array, expected: jax.Array) -> jax.Array:
    """Blend the gradient's change y with the model's, B·s, until s·y >= 0.2·s·B·s (Powell 1978).

    `seen` is s·y and `expected` is s·B·s. Where the objective is not convex, steps get longer.
    """
    blend = (1 - _LEAST_CURVATURE) * expected / (expected - seen)
    is_weak = seen < _LEAST_CURVATURE * expected
    return jnp.where(is_weak, blend * change + (1 - blend) * modelled, change)
