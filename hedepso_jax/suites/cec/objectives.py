"""The CEC functions without their biases, as functions of a point and of `data.load`."""

from dataclasses import dataclass
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import dot
from hedepso_jax.suites import functions as base
from hedepso_jax.suites.cec.definitions import Blend, Component, Suite, slices, whole
from hedepso_jax.suites.cec.of_2017 import CEC2017
from hedepso_jax.suites.cec.of_2022 import CEC2022
from hedepso_jax.suites.rounding import in_precision

_SUITES = {suite.year: suite for suite in (CEC2017, CEC2022)}
# The weight of a component at its own centre. The organisers' 1e99 does not fit in float32.
_CENTRE_WEIGHT = 1e30


@dataclass(frozen=True)
class Objective:
    """Function `number` of a `year`. Equal objects share their compiled programs."""

    year: int
    number: int

    def __call__(self, x: Array, *arrays: Array | np.ndarray) -> Array:
        return _evaluate(_SUITES[self.year], self.number, x, *in_precision(arrays))


# Jitted so that a solver that calls it in many places traces it once for each shape.
@partial(jax.jit, static_argnums=(0, 1))
def _evaluate(suite: Suite, number: int, x: Array, *arrays: Array) -> Array:
    if number in suite.compositions:
        return _composition(suite.compositions[number], x, *arrays)
    if number in suite.hybrids:
        return _transformed(suite.hybrids[number], x, *arrays)
    if suite.simple[number] is base.schaffer_f7:
        return _unrotated_schaffer(x, *arrays)
    if suite.simple[number] is base.lunacek:
        return _partly_rotated_lunacek(x, *arrays)
    return _transformed(whole(suite.simple[number]), x, *arrays)


def _unrotated_schaffer(x: Array, shift: Array) -> Array:
    return base.schaffer_f7(x - shift)


def _partly_rotated_lunacek(x: Array, shift: Array, rotation: Array, scales: Array) -> Array:
    z = scales * (x - shift)
    return base.lunacek(z, dot(z, rotation))


def _transformed(blend: Blend, x: Array, shift: Array, matrix: Array) -> Array:
    return _blended(blend, dot(x - shift, matrix))


def _blended(blend: Blend, z: Array) -> Array:
    """The sum of the base functions, each on its slice of z."""
    parts = zip(blend, slices(blend, z.size), strict=True)
    return reduce(jnp.add, (function(z[rows]) for (function, _), rows in parts))


def _composition(
    components: tuple[Component, ...], x: Array, shifts: Array, matrices: Array
) -> Array:
    """Σ wᵢ·(λᵢ·gᵢ(x) + biasᵢ)/Σ wᵢ over the components gᵢ.

    Each has a shift and a matrix of its own. One tall matrix would be faster, but has to shift
    after rotating, and the roots in HappyCat and HGBat magnify the rounding error of that.
    """
    z = jnp.einsum("kij,kj->ki", matrices, x[None] - shifts, precision=jax.lax.Precision.HIGHEST)
    values = [
        factor * _blended(blend, z[index]) + (100 * index if bias is None else bias)
        for index, (blend, _, factor, bias, _) in enumerate(components)
    ]
    weights = _weights(x, shifts, np.array([component.width for component in components]))
    return jnp.sum(weights * jnp.stack(values)) / jnp.sum(weights)


def _weights(x: Array, shifts: Array, widths: np.ndarray) -> Array:
    """wᵢ = exp(-dᵢ/(2·D·σᵢ²))/√dᵢ, with dᵢ = Σ (x - oᵢ)²."""
    squares = jnp.stack([base.sphere(x - shift) for shift in shifts])
    is_centre = squares == 0
    squares = jnp.where(is_centre, 1, squares)
    weights = jnp.exp(-0.5 / x.size / widths**2 * squares) * jax.lax.rsqrt(squares)
    # Far outside the box every weight underflows, and the components then count equally.
    return jnp.where(is_centre, _CENTRE_WEIGHT, weights + jnp.finfo(weights.dtype).tiny)
