"""Elementary functions that vectorise, and whose derivatives are always finite.

XLA's CPU backend computes float64 sines and powers by calling the C library for one number at a
time, which would be most of the cost of a benchmark function. These are plain arithmetic instead.
Angles are in half turns, so that reducing them to one period is exact however large they are. That
also makes these three times as quick as the sine in radians of `runner/compiling/waves.py`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# sin(πr)/r as a polynomial in r², highest power first, interpolated at the eight Chebyshev nodes
# of 0 ≤ r² ≤ 1/4. The sine that it gives is within 1e-15 of the true one.
_SINE_COEFFICIENTS = (
    -2.113362735205297e-05,
    0.0004659870158043378,
    -0.0073703643265304155,
    0.08214587881631043,
    -0.599264528825224,
    2.5501640398618677,
    -5.1677127800497855,
    3.1415926535897927,
)


def _central_sine(angle: Array) -> Array:
    """sin(π·angle) for |angle| ≤ 1/2."""
    square = angle * angle
    series = _SINE_COEFFICIENTS[0] * square
    for coefficient in _SINE_COEFFICIENTS[1:-1]:
        series = (series + coefficient) * square
    return (series + _SINE_COEFFICIENTS[-1]) * angle


def _within_one_turn(angle: Array) -> Array:
    """The same angle, between -1 and 1."""
    return angle - 2 * jnp.round(0.5 * angle)


@jax.custom_jvp
def sin_pi(angle: Array) -> Array:
    """sin(π·angle)."""
    angle = _within_one_turn(angle)
    return _central_sine(jnp.maximum(jnp.minimum(angle, 1 - angle), -1 - angle))


@jax.custom_jvp
def cos_pi(angle: Array) -> Array:
    """cos(π·angle)."""
    return _central_sine(0.5 - jnp.abs(_within_one_turn(angle)))


@jax.custom_jvp
def sin_pi_squared(angle: Array) -> Array:
    """sin²(π·angle), which is (1 - cos(2π·angle))/2 without its cancellation near zero."""
    return jnp.square(_central_sine(angle - jnp.round(angle)))


sin_pi.defjvps(lambda tangent, _, angle: math.pi * cos_pi(angle) * tangent)
cos_pi.defjvps(lambda tangent, _, angle: -math.pi * sin_pi(angle) * tangent)
sin_pi_squared.defjvps(lambda tangent, _, angle: math.pi * sin_pi(2 * angle) * tangent)


def _ratio_or_zero(numerator: Array | float, denominator: Array) -> Array:
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


@jax.custom_jvp
def safe_sqrt(value: Array) -> Array:
    """√value, with the derivative at zero taken to be zero."""
    return jnp.sqrt(value)


@jax.custom_jvp
def safe_fifth_root(value: Array) -> Array:
    """value^(1/5) for 0 ≤ value < 1e38, with the derivative at zero taken to be zero.

    A float32 estimate y of value^(-1/5), which vectorises, is corrected by the binomial series of
    (1 - e)^(-1/5), where e = 1 - value·y⁵. Below 1e-37 the result is only known to be under 1e-7.
    """
    single = jnp.maximum(value, 1e-37).astype(jnp.float32)
    estimate = jnp.exp(-0.2 * jnp.log(single)).astype(value.dtype)
    residual = 1 - value * estimate**5
    return value * (estimate * (1 + residual * (0.2 + 0.12 * residual))) ** 4


safe_sqrt.defjvps(lambda tangent, root, _: _ratio_or_zero(0.5, root) * tangent)
safe_fifth_root.defjvps(lambda tangent, root, value: _ratio_or_zero(0.2 * root, value) * tangent)


@jax.custom_jvp
def product(factors: Array) -> Array:
    """The product of a vector of factors of order one.

    JAX differentiates a product through a tree of slices, which is slow to compile. Dividing the
    product by each factor takes three operations.
    """
    return jnp.prod(factors)


def _product_tangent(tangent: Array, _: Array, factors: Array) -> Array:
    # A factor of exactly zero is moved by one rounding error, so that it can be divided out.
    factors = factors + (factors == 0) * jnp.finfo(factors.dtype).eps
    return jnp.sum(product(factors) / factors * tangent)


product.defjvps(_product_tangent)


def dot(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """A matrix or vector product at full precision, which accelerators lower by default."""
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def total(terms: Array) -> Array:
    """The sum of a vector of costly terms.

    XLA's CPU backend moves the terms of a `jnp.sum` into the loop that adds them, which vectorises
    badly. A product with ones leaves them in a loop of their own.
    """
    return dot(np.ones(terms.size), terms)
