"""Residuals and their Jacobian, reduced to a size that does not depend on the data."""

import jax
import jax.numpy as jnp

from hedepso_jax.core import factors
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array
from hedepso_jax.problem.requests import Linear

PLAIN = 4  # the deviations beyond which a pattern is no chance
RIVAL = 9  # the rise in χ² within which a minimum fits about as well: three deviations
_LAGS = 4


def lengths(rows: Array) -> Array:
    """Along the last axis, without squaring what float32 cannot square."""
    numpy = numpy_for(rows)
    largest = numpy.abs(rows).max(axis=-1, initial=0)
    unit = numpy.where(largest > 0, largest, 1)
    return unit * numpy.linalg.norm(rows / unit[..., None], axis=-1)


def pattern_in(residuals: Array) -> Array:
    """How far residuals are from independent noise along the last axis, in standard deviations.

    For noise, each zₖ = √N·Σrᵢ·rᵢ₊ₖ/Σrᵢ² is standard normal (Box and Pierce 1970). A smooth misfit
    raises z₁ to z₄ together, and a quick oscillation shows in z₁ or in z₂.
    """
    numpy, count = numpy_for(residuals), residuals.shape[-1]
    centred = residuals - residuals.mean(axis=-1, keepdims=True)
    total = (centred**2).sum(axis=-1)
    unit = count**0.5 / numpy.where(total > 0, total, 1)
    z = [(centred[..., k:] * centred[..., :-k]).sum(axis=-1) * unit for k in range(1, _LAGS + 1)]
    return numpy.maximum(numpy.maximum(abs(z[0]), abs(z[1])), sum(z) / _LAGS**0.5)


def linearise(residuals: jax.Array, columns: jax.Array) -> tuple[Linear, jax.Array]:
    """From r and the D columns of J, as rows. Also returns the gradient of the value, 2·Jᵀr.

    A slope that is not finite counts as 0, but makes its variable's gradient NaN.
    """
    is_known = jnp.isfinite(columns)
    factor = factors.triangular(jnp.concatenate([jnp.where(is_known, columns, 0), residuals[None]]))
    gradient = 2 * jnp.sum(factor[:, :-1] * factor[:, -1:], axis=0)
    gradient = jnp.where(is_known.all(axis=1), gradient, jnp.nan)
    count = jnp.asarray(len(residuals), residuals.dtype)
    return Linear(factor, jnp.asarray(pattern_in(residuals)), count), gradient
