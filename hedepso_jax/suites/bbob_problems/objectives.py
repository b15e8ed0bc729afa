"""The BBOB functions without their optima, as functions of a point and of `instances.arguments`.

The equations are those of Hansen, Finck, Ros and Auger (2009). Where COCO's code differs from that
report, these follow the code.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import dot, safe_sqrt, sin_pi, sin_pi_squared, total
from hedepso_jax.suites import functions as base
from hedepso_jax.suites.bbob_problems.instances import stretch
from hedepso_jax.suites.rounding import in_precision

BOUND = 5.0
_RIPPLES = (10.0, 5.5), (7.9, 3.1)  # a and b, each above and below zero
_SCHWEFEL_CENTRE = 4.2096874637


def _logarithm(z: Array) -> Array:
    """ln|z|, and 0 at zero."""
    return jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))


def _power(z: Array, exponent: Array | np.ndarray | float) -> Array:
    """|z|^exponent, with the derivative at zero taken to be zero."""
    return jnp.where(z == 0, 0, jnp.exp(exponent * _logarithm(z)))


def _rippled(z: Array) -> Array:
    """T_osz: z·exp(0.049·(sin(a·ln|z|) + sin(b·ln|z|))), where a and b depend on the sign of z."""
    angle = _logarithm(z) / math.pi
    first, second = (sin_pi(jnp.where(z > 0, up * angle, down * angle)) for up, down in _RIPPLES)
    return z * jnp.exp(0.049 * (first + second))


def _skewed(z: Array, strength: float) -> Array:
    """T_asy: zᵢ^(1 + strength·√zᵢ·(i - 1)/(n - 1)) where zᵢ > 0."""
    positive = jnp.maximum(z, 0)
    excess = np.linspace(0, strength, z.size) * safe_sqrt(positive)
    return z * jnp.exp(excess * _logarithm(positive))


def _penalty(x: Array) -> Array:
    """Σ max(|xᵢ| - 5, 0)², which is 0 in the box."""
    return base.sphere(jnp.maximum(jnp.abs(x) - BOUND, 0))


def sphere(x: Array, shift: Array) -> Array:
    return base.sphere(x - shift)


def separable_ellipsoid(x: Array, shift: Array) -> Array:
    return base.ellipsoid(_rippled(x - shift))


def separable_rastrigin(x: Array, shift: Array) -> Array:
    return base.rastrigin(stretch(10, x.size) * _skewed(_rippled(x - shift), 0.2))


def bueche_rastrigin(x: Array, shift: Array) -> Array:
    """Rastrigin's function, ten times as steep where a coordinate of odd number is positive."""
    z = stretch(10, x.size) * _rippled(x - shift)
    is_steep = (z > 0) & (np.arange(x.size) % 2 == 0)
    return base.rastrigin(jnp.where(is_steep, 10 * z, z)) + 100 * _penalty(x)


def linear_slope(x: Array, signs: Array) -> Array:
    """Σ 10^((i-1)/(n-1))·max(5 - sᵢxᵢ, 0)."""
    return jnp.sum(stretch(100, x.size) * jnp.maximum(BOUND - signs * x, 0))


def attractive_sector(x: Array, shift: Array, matrix: Array) -> Array:
    """T_osz(Σ (sᵢzᵢ)²)^0.9, where sᵢ is 100 if zᵢ has the sign of the shift, and otherwise 1."""
    z = dot(matrix, x - shift)
    return _power(_rippled(base.sphere(jnp.where(z * shift > 0, 100 * z, z))), 0.9)


def step_ellipsoid(x: Array, shift: Array, rotation: Array, matrix: Array) -> Array:
    """0.1·max(|z₁|/10⁴, an ellipsoid of z rounded to whole numbers, or to tenths near 0)."""
    z = dot(matrix, x - shift)
    steps = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    bowl = base.sphere(stretch(100, x.size) * dot(rotation, steps))
    return 0.1 * jnp.maximum(1e-4 * jnp.abs(z[0]), bowl) + _penalty(x)


def rosenbrock(x: Array, shift: Array) -> Array:
    return base.rosenbrock(x - shift)


def rotated_rosenbrock(x: Array, rotation: Array) -> Array:
    return base.rosenbrock(dot(rotation, x) - 0.5)


def ellipsoid(x: Array, shift: Array, rotation: Array) -> Array:
    return base.ellipsoid(_rippled(dot(rotation, x - shift)))


def discus(x: Array, shift: Array, rotation: Array) -> Array:
    return base.discus(_rippled(dot(rotation, x - shift)))


def bent_cigar(x: Array, shift: Array, rotation: Array) -> Array:
    return base.bent_cigar(dot(rotation, _skewed(dot(rotation, x - shift), 0.5)))


def sharp_ridge(x: Array, shift: Array, matrix: Array) -> Array:
    """z₁² + 100·√(Σ_{i≥2} zᵢ²)."""
    z = dot(matrix, x - shift)
    return z[0] ** 2 + 100 * safe_sqrt(base.sphere(z[1:]))


def different_powers(x: Array, shift: Array, rotation: Array) -> Array:
    """√(Σ |zᵢ|^(2 + 4(i-1)/(n-1)))."""
    return safe_sqrt(total(_power(dot(rotation, x - shift), np.linspace(2, 6, x.size))))


def rastrigin(x: Array, shift: Array, rotation: Array, matrix: Array) -> Array:
    return base.rastrigin(dot(matrix, _skewed(_rippled(dot(rotation, x - shift)), 0.2)))


def weierstrass(x: Array, shift: Array, rotation: Array, matrix: Array) -> Array:
    """10·(W(z)/n)³, where W is Weierstrass's sum of twelve terms."""
    z = dot(matrix, _rippled(dot(rotation, x - shift)))
    return 10 * (base.weierstrass(z, terms=12) / x.size) ** 3 + 10 / x.size * _penalty(x)


def schaffer_f7(x: Array, shift: Array, rotation: Array, matrix: Array) -> Array:
    z = dot(matrix, _skewed(dot(rotation, x - shift), 0.5))
    return base.schaffer_f7(z) + 10 * _penalty(x)


def griewank_rosenbrock(x: Array, rotation: Array) -> Array:
    """10·mean(tᵢ/4000 - cos(tᵢ) + 1), over Rosenbrock's terms tᵢ."""
    z = dot(rotation, x) - 0.5
    terms = base.valley(z[:-1], z[1:])
    return 10 / (x.size - 1) * total(terms / 4000 + 2 * sin_pi_squared(terms / (2 * math.pi)))


def schwefel(x: Array, signs: Array) -> Array:
    """Schwefel's function of coupled and stretched coordinates w, with walls at |wᵢ| = 500."""
    away = 2 * signs * x - _SCHWEFEL_CENTRE
    coupled = away + 0.25 * jnp.pad(away[:-1], (1, 0))
    w = stretch(10, x.size) * coupled + _SCHWEFEL_CENTRE
    return 0.01 / x.size * total(base.schwefel_terms(100 * w)) + 100 * _penalty(w)


def gallagher(
    x: Array, rotation: Array, centres: Array, curvatures: Array, heights: Array
) -> Array:
    """T_osz(10 - the highest of the Gaussian peaks at x)²."""
    depths = jnp.sum(curvatures * (dot(rotation, x)[None] - centres) ** 2, axis=1)
    return _rippled(-10 * jnp.expm1(jnp.max(heights - depths))) ** 2 + _penalty(x)


def katsuura(x: Array, shift: Array, matrix: Array) -> Array:
    return base.katsuura(dot(matrix, x - shift)) + _penalty(x)


def lunacek(x: Array, signs: Array, matrix: Array) -> Array:
    z = 2 * signs * x - 2.5
    return base.lunacek(z, dot(matrix, z)) + 1e4 * _penalty(x)


FUNCTIONS: dict[int, Callable[..., Array]] = dict(
    enumerate(
        (
            *(sphere, separable_ellipsoid, separable_rastrigin, bueche_rastrigin, linear_slope),
            *(attractive_sector, step_ellipsoid, rosenbrock, rotated_rosenbrock),
            *(ellipsoid, discus, bent_cigar, sharp_ridge, different_powers),
            *(rastrigin, weierstrass, schaffer_f7, schaffer_f7, griewank_rosenbrock),
            *(schwefel, gallagher, gallagher, katsuura, lunacek),
        ),
        start=1,
    )
)


@dataclass(frozen=True)
class Objective:
    """Function `number`. All its instances share their compiled programs."""

    number: int

    def __call__(self, x: Array, *arrays: Array | np.ndarray) -> Array:
        return _evaluate(self.number, x, *in_precision(arrays))


@partial(jax.jit, static_argnums=0)
def _evaluate(number: int, x: Array, *arrays: Array) -> Array:
    return FUNCTIONS[number](x, *arrays)
