"""The base functions from which the CEC, BBOB and classic problems are built.

Each takes one vector z of n entries, indexed from 1, and has the minimum 0, at z = 0 unless its
docstring says otherwise. The definitions are those of the code that accompanies Awad, Ali, Liang,
Qu and Suganthan, "Problem definitions and evaluation criteria for the CEC 2017 special session and
competition on single objective real-parameter numerical optimization" (2016). They are rearranged
so that large terms do not cancel near the minimum.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import (
    dot,
    product,
    safe_fifth_root,
    safe_sqrt,
    sin_pi,
    sin_pi_squared,
    total,
)

SCHWEFEL_MINIMISER = 420.9687462275036
SCHWEFEL_PEAK = 418.9828872724338


def _indices(z: Array) -> np.ndarray:
    return np.arange(1.0, z.size + 1)


def sphere(z: Array) -> Array:
    """Σ zᵢ²."""
    return jnp.sum(z**2)


def bent_cigar(z: Array) -> Array:
    """z₁² + 10⁶·Σ_{i≥2} zᵢ²."""
    return jnp.sum(np.where(_indices(z) == 1, 1.0, 1e6) * z**2)


def discus(z: Array) -> Array:
    """10⁶·z₁² + Σ_{i≥2} zᵢ²."""
    return jnp.sum(np.where(_indices(z) == 1, 1e6, 1.0) * z**2)


def ellipsoid(z: Array) -> Array:
    """Σ 10^(6(i-1)/(n-1))·zᵢ²."""
    return jnp.sum(np.logspace(0, 6, z.size) * z**2)


def zakharov(z: Array) -> Array:
    """Σ zᵢ² + t² + t⁴, with t = Σ i·zᵢ/2."""
    ramp = jnp.sum(0.5 * _indices(z) * z)
    return sphere(z) + ramp**2 + ramp**4


def valley(z: Array, following: Array) -> Array:
    """100(w² - w′)² + (w - 1)², with w = z + 1 and w′ = following + 1."""
    return 100 * (z * (z + 2) - following) ** 2 + z**2


def rosenbrock(z: Array) -> Array:
    """Σ_{i<n} 100(wᵢ² - wᵢ₊₁)² + (wᵢ - 1)², with w = z + 1."""
    return jnp.sum(valley(z[:-1], z[1:]))


def rastrigin(z: Array) -> Array:
    """Σ zᵢ² - 10·cos(2πzᵢ) + 10."""
    return jnp.sum(z**2 + 20 * sin_pi_squared(z))


def schaffer_f6(z: Array) -> Array:
    """Σ 1/2 + (sin²√qᵢ - 1/2)/(1 + qᵢ/1000)², with qᵢ = zᵢ² + zᵢ₊₁² and zₙ₊₁ = z₁."""
    squares = z**2 + jnp.roll(z, -1) ** 2
    ripple = sin_pi_squared(safe_sqrt(squares) / math.pi)
    return total(0.5 + (ripple - 0.5) / (1 + 0.001 * squares) ** 2)


def schaffer_f7(z: Array) -> Array:
    """(Σ_{i<n} √rᵢ·(1 + sin²(50·rᵢ^0.2))/(n - 1))², with rᵢ = √(zᵢ² + zᵢ₊₁²)."""
    radius = safe_sqrt(z[:-1] ** 2 + z[1:] ** 2)
    ripple = sin_pi_squared(50 / math.pi * safe_fifth_root(radius))
    return (total(safe_sqrt(radius) * (1 + ripple)) / (z.size - 1)) ** 2


def levy(z: Array) -> Array:
    """sin²(πw₁) + Σ_{i<n} (wᵢ-1)²(1 + 10·sin²(πwᵢ + 1)) + (wₙ-1)²(1 + sin²(2πwₙ)).

    Here w = 1 + (z - 1)/4, so the minimum is at z = 1.
    """
    step = (z - 1) / 4
    inner, last = step[:-1], step[-1]
    return (
        sin_pi_squared(step[0])
        + jnp.sum(inner**2 * (1 + 10 * sin_pi_squared(inner + 1 / math.pi)))
        + last**2 * (1 + sin_pi_squared(2 * last))
    )


def schwefel_terms(w: Array) -> Array:
    """418.98… - wᵢ·sin√|wᵢ|."""
    return SCHWEFEL_PEAK - w * sin_pi(safe_sqrt(jnp.abs(w)) / math.pi)


def _without_negative_rounding(value: Array) -> Array:
    """max(value, 0), with the derivatives of value."""
    return value - jax.lax.stop_gradient(jnp.minimum(value, 0))


def schwefel(w: Array) -> Array:
    """418.98…·n - Σ wᵢ·sin√|wᵢ| for |wᵢ| ≤ 500, with the minimum at wᵢ = 420.96…."""
    return _without_negative_rounding(total(schwefel_terms(w)))


def modified_schwefel(z: Array) -> Array:
    """Schwefel's function of w = z + 420.96…, continued beyond |wᵢ| = 500.

    There wᵢ is replaced by sign(wᵢ)·(500 - |wᵢ| mod 500), at a cost of (|wᵢ| - 500)²/(10000·n).
    """
    w = z + SCHWEFEL_MINIMISER
    excess = jnp.maximum(jnp.abs(w) - 500, 0)
    wall = 500 * (jnp.floor(excess / 500) + 2)
    folded = jnp.where(excess > 0, jnp.where(w > 0, wall, -wall) - w, w)
    penalty = excess**2 / (10000 * z.size)
    return _without_negative_rounding(total(schwefel_terms(folded) + penalty))


def ackley(z: Array) -> Array:
    """20 + e - 20·exp(-0.2·√(mean zᵢ²)) - exp(mean cos(2πzᵢ))."""
    funnel = jnp.exp(-0.2 * safe_sqrt(sphere(z) / z.size))
    ripple = jnp.exp(-2 / z.size * jnp.sum(sin_pi_squared(z)))
    return 20 * (1 - funnel) + math.e * (1 - ripple)


def griewank(z: Array) -> Array:
    """1 + Σ zᵢ²/4000 - Π cos(zᵢ/√i)."""
    half_angles = z * (0.5 / math.pi / np.sqrt(_indices(z)))
    return sphere(z) / 4000 + (1 - product(1 - 2 * sin_pi_squared(half_angles)))


def griewank_rosenbrock(z: Array) -> Array:
    """Σ tᵢ²/4000 - cos(tᵢ) + 1, where tᵢ is Rosenbrock's term for zᵢ and zᵢ₊₁, and zₙ₊₁ = z₁."""
    terms = valley(z, jnp.roll(z, -1))
    return jnp.sum(terms**2 / 4000 + 2 * sin_pi_squared(terms / (2 * math.pi)))


def weierstrass(z: Array, terms: int = 21) -> Array:
    """Σᵢ Σ_{j<terms} 2⁻ʲ·(cos(2π·3ʲ·(zᵢ + 1/2)) - cos(π·3ʲ)), or Σᵢ Σⱼ 2¹⁻ʲ·sin²(π·3ʲ·zᵢ).

    Two terms in three come from sin²(3a) = sin²a·(3 - 4·sin²a)². A longer chain would be no good:
    each link can multiply the rounding error by nine.
    """
    orders = np.arange(0, terms, 3)
    first = sin_pi_squared(z[:, None] * 3.0 ** orders[None])
    second = first * (3 - 4 * first) ** 2
    third = second * (3 - 4 * second) ** 2
    return jnp.sum(dot(2 * first + second + 0.5 * third, 0.5**orders))


def katsuura(z: Array) -> Array:
    """(10/n²)·(Π (1 + i·tᵢ)^(10/n^1.2) - 1), with tᵢ = Σ_{j=1..32} |2ʲzᵢ - round(2ʲzᵢ)|/2ʲ."""
    powers = 2.0 ** np.arange(1, 33)
    scaled = z[:, None] * powers[None]
    roughness = dot(jnp.abs(scaled - jnp.round(scaled)), 1 / powers)
    logarithm = jnp.log(product(1 + _indices(z) * roughness))
    return 10 / z.size**2 * (jnp.exp(10 / z.size**1.2 * logarithm) - 1)


def happy_cat(z: Array) -> Array:
    """|r - n|^(1/4) + (r/2 + t)/n + 1/2, with r = Σ (zᵢ - 1)² and t = Σ (zᵢ - 1)."""
    squares = sphere(z)
    return safe_sqrt(safe_sqrt(jnp.abs(squares - 2 * jnp.sum(z)))) + squares / (2 * z.size)


def hgbat(z: Array) -> Array:
    """|r² - t²|^(1/2) + (r/2 + t)/n + 1/2, with r = Σ (zᵢ - 1)² and t = Σ (zᵢ - 1)."""
    squares, linear = sphere(z), jnp.sum(z)
    difference = (squares - linear) * (squares - 3 * linear + 2 * z.size)
    return safe_sqrt(jnp.abs(difference)) + squares / (2 * z.size)


def lunacek(z: Array, rotated: Array | None = None) -> Array:
    """min(Σ zᵢ², n + c·Σ (zᵢ + 2.5 - μ)²) + 10·(n - Σ cos(2πuᵢ)), where u is `rotated`, or else z.

    The second funnel has c = 1 - 1/(2√(n + 20) - 8.2) and μ = -√(5.25/c).
    """
    curvature = 1 - 1 / (2 * math.sqrt(z.size + 20) - 8.2)
    second_funnel = z.size + curvature * sphere(z + (2.5 + math.sqrt(5.25 / curvature)))
    ripple = jnp.sum(sin_pi_squared(z if rotated is None else rotated))
    return jnp.minimum(sphere(z), second_funnel) + 20 * ripple
