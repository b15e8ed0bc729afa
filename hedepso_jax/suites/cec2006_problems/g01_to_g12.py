"""The costs, inequalities (limits) and equalities (balances) of g01 to g12."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import dot, product


def g01_cost(x: Array) -> Array:
    return 5 * jnp.sum(x[:4] * (1 - x[:4])) - jnp.sum(x[4:])


def g01_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _ = x
    limits = [
        2 * (x1 + x2) + x10 + x11 - 10,
        2 * (x1 + x3) + x10 + x12 - 10,
        2 * (x2 + x3) + x11 + x12 - 10,
        x10 - 8 * x1,
        x11 - 8 * x2,
        x12 - 8 * x3,
        x10 - 2 * x4 - x5,
        x11 - 2 * x6 - x7,
        x12 - 2 * x8 - x9,
    ]
    return jnp.stack(limits)


def g02_cost(x: Array) -> Array:
    squares = jnp.cos(x) ** 2
    height = jnp.abs(jnp.sum(squares**2) - 2 * product(squares))
    return -height / jnp.sqrt(dot(np.arange(1.0, 21), x**2))


def g02_limits(x: Array) -> Array:
    return jnp.stack([0.75 - product(x), jnp.sum(x) - 150])


def g03_cost(x: Array) -> Array:
    return -product(math.sqrt(10) * x)


def g03_balances(x: Array) -> Array:
    return jnp.sum(x**2) - 1


def g04_cost(x: Array) -> Array:
    x1, _, x3, _, x5 = x
    return 5.3578547 * x3**2 + x1 * (0.8356891 * x5 + 37.293239) - 40792.141


def g04_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    first = 85.334407 + x5 * (0.0056858 * x2 - 0.0022053 * x3) + 0.0006262 * x1 * x4
    second = 80.51249 + x2 * (0.0071317 * x5 + 0.0029955 * x1) + 0.0021813 * x3**2
    third = 9.300961 + x3 * (0.0047026 * x5 + 0.0012547 * x1 + 0.0019085 * x4)
    return jnp.stack([first - 92, -first, second - 110, 90 - second, third - 25, 20 - third])


def g05_cost(x: Array) -> Array:
    x1, x2, _, _ = x
    return 3 * x1 + 1e-6 * x1**3 + 2 * x2 + 2e-6 / 3 * x2**3


def g05_limits(x: Array) -> Array:
    gap = x[2] - x[3]
    return jnp.stack([gap, -gap]) - 0.55


def g05_balances(x: Array) -> Array:
    x1, x2, x3, x4 = x

    def flow(first: Array, second: Array) -> Array:
        return 1000 * (jnp.sin(first - 0.25) + jnp.sin(second - 0.25))

    return jnp.stack(
        [flow(-x3, -x4) + 894.8 - x1, flow(x3, x3 - x4) + 894.8 - x2, flow(x4, x4 - x3) + 1294.8]
    )


def g06_cost(x: Array) -> Array:
    x1, x2 = x
    return (x1 - 10) ** 3 + (x2 - 20) ** 3


def g06_limits(x: Array) -> Array:
    x1, x2 = x
    return jnp.stack([100 - (x1 - 5) ** 2 - (x2 - 5) ** 2, (x1 - 6) ** 2 + (x2 - 5) ** 2 - 82.81])


def g07_cost(x: Array) -> Array:
    x1, x2 = x[:2]
    weights = np.array([1.0, 4, 1, 2, 5, 7, 2, 1])
    centres = np.array([10.0, 5, 3, 1, 0, 11, 10, 7])
    return x1 * (x1 + x2 - 14) + x2 * (x2 - 16) + dot(weights, (x[2:] - centres) ** 2) + 45


def g07_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    limits = [
        4 * x1 + 5 * x2 - 3 * x7 + 9 * x8 - 105,
        10 * x1 - 8 * x2 - 17 * x7 + 2 * x8,
        -8 * x1 + 2 * x2 + 5 * x9 - 2 * x10 - 12,
        3 * (x1 - 2) ** 2 + 4 * (x2 - 3) ** 2 + 2 * x3**2 - 7 * x4 - 120,
        5 * x1**2 + 8 * x2 + (x3 - 6) ** 2 - 2 * x4 - 40,
        x1**2 + 2 * (x2 - 2) ** 2 - 2 * x1 * x2 + 14 * x5 - 6 * x6,
        0.5 * (x1 - 8) ** 2 + 2 * (x2 - 4) ** 2 + 3 * x5**2 - x6 - 30,
        -3 * x1 + 6 * x2 + 12 * (x9 - 8) ** 2 - 7 * x10,
    ]
    return jnp.stack(limits)


def g08_cost(x: Array) -> Array:
    """With sinc, the face x1 = 0 has the limit of the report's 0/0, but for the origin."""
    x1, x2 = x
    return -((2 * math.pi * jnp.sinc(2 * x1)) ** 3) * jnp.sin(2 * math.pi * x2) / (x1 + x2)


def g08_limits(x: Array) -> Array:
    x1, x2 = x
    return jnp.stack([x1**2 - x2 + 1, 1 - x1 + (x2 - 4) ** 2])


def g09_cost(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


def g09_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    limits = [
        2 * x1**2 + 3 * x2**4 + x3 + 4 * x4**2 + 5 * x5 - 127,
        7 * x1 + 3 * x2 + 10 * x3**2 + x4 - x5 - 282,
        23 * x1 + x2**2 + 6 * x6**2 - 8 * x7 - 196,
        4 * x1**2 + x2**2 - 3 * x1 * x2 + 2 * x3**2 + 5 * x6 - 11 * x7,
    ]
    return jnp.stack(limits)


def g10_cost(x: Array) -> Array:
    return jnp.sum(x[:3])


def g10_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    limits = [
        0.0025 * (x4 + x6) - 1,
        0.0025 * (x5 + x7 - x4) - 1,
        0.01 * (x8 - x5) - 1,
        x1 * (100 - x6) + 833.33252 * x4 - 83333.333,
        x2 * (x4 - x7) + 1250 * (x5 - x4),
        x3 * (x5 - x8) + 2500 * (500 - x5),
    ]
    return jnp.stack(limits)


def g11_cost(x: Array) -> Array:
    return x[0] ** 2 + (x[1] - 1) ** 2


def g11_balances(x: Array) -> Array:
    return x[1] - x[0] ** 2


def g12_cost(x: Array) -> Array:
    return jnp.sum((x - 5) ** 2) / 100 - 1


def g12_limits(x: Array) -> Array:
    """A point must lie in any one of 9³ balls on a grid, so only the nearest matters."""
    return jnp.sum((x - jnp.clip(jnp.round(x), 1, 9)) ** 2) - 0.0625
