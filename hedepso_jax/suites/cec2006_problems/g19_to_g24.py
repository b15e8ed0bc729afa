"""The costs, inequalities (limits) and equalities (balances) of g19 to g24."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import dot, safe_fifth_root

# The report's two tables of data, under its letters.
_G19_A = np.array(
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 0.4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
)
_G19_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_G19_C = np.array(
    [
        [30.0, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_G19_D = np.array([4.0, 8, 10, 6, 2])
_G19_E = np.array([-15.0, -27, -36, -18, -12])

# Variables i and i + 12 share a row.
_G20_A, _G20_B, _G20_C, _G20_D = np.array(
    [
        (0.0693, 44.094, 123.7, 31.244),
        (0.0577, 58.12, 31.7, 36.12),
        (0.05, 58.12, 45.7, 34.784),
        (0.2, 137.4, 14.7, 92.7),
        (0.26, 120.9, 84.7, 82.7),
        (0.55, 170.9, 27.7, 91.6),
        (0.06, 62.501, 49.7, 56.708),
        (0.1, 84.94, 7.1, 82.7),
        (0.12, 133.425, 2.1, 80.8),
        (0.18, 82.507, 17.7, 64.517),
        (0.1, 46.07, 0.85, 49.4),
        (0.09, 60.097, 0.64, 49.1),
    ]
).T
_G20_E = np.array([0.1, 0.3, 0.4, 0.3, 0.6, 0.3])
_G20_K = 0.7302 * 530 * 14.7 / 40


def g19_cost(x: Array) -> Array:
    head, tail = x[:10], x[10:]
    return dot(tail, dot(_G19_C, tail)) + 2 * dot(_G19_D, tail**3) - dot(_G19_B, head)


def g19_limits(x: Array) -> Array:
    head, tail = x[:10], x[10:]
    return dot(head, _G19_A) - 2 * dot(tail, _G19_C) - 3 * _G19_D * tail**2 - _G19_E


def g20_cost(x: Array) -> Array:
    return dot(_G20_A, x[:12] + x[12:])


def g20_limits(x: Array) -> Array:
    pairs = x[:12] + x[12:]
    return jnp.concatenate([pairs[:3], pairs[6:9]]) / (jnp.sum(x) + _G20_E)


def g20_balances(x: Array) -> Array:
    first, second = x[:12] / _G20_B, x[12:] / _G20_B
    shares = second / jnp.sum(second) - _G20_C * first / (40 * jnp.sum(first))
    volume = jnp.sum(x[:12] / _G20_D) + _G20_K * jnp.sum(second)
    return jnp.concatenate([shares, jnp.stack([jnp.sum(x) - 1, volume - 1.671])])


def first_variable(x: Array) -> Array:
    """The cost of g21 and of g22."""
    return x[0]


def _sum_of_powers(x: Array) -> Array:
    """Σ x^0.6, with the derivative at zero taken to be zero."""
    return jnp.sum(safe_fifth_root(x) ** 3)


def g21_limits(x: Array) -> Array:
    return 35 * _sum_of_powers(x[1:3]) - x[0]


def g21_balances(x: Array) -> Array:
    _, x2, x3, x4, x5, x6, x7 = x
    balances = [
        (x4 - 300) * (x3 + 25 * (x6 - x5)),
        (100 - x4) * (x2 + 25 * x7 - 155.365),
        jnp.log(900 - x4) - x5,
        jnp.log(x4 + 300) - x6,
        jnp.log(700 - 2 * x4) - x7,
    ]
    return jnp.stack(balances)


def g22_limits(x: Array) -> Array:
    return _sum_of_powers(x[1:4]) - x[0]


def g22_balances(x: Array) -> Array:
    _, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14, x15, x16, x17 = x[:17]
    x18, x19, x20, x21, x22 = x[17:]
    balances = [
        x5 - 1e5 * (x8 - 100),
        x6 - 1e5 * (x9 - x8),
        x7 - 1e5 * (500 - x9),
        x5 - 1e5 * (330 - x10),
        x6 - 1e5 * (440 - x11),
        x7 - 1e5 * (660 - x12),
        x5 - 120 * x2 * x13,
        x6 - 80 * x3 * x14,
        x7 - 40 * x4 * x15,
        x8 - x11 + x16,
        x9 - x12 + x17,
        jnp.log(x10 - 100) - x18,
        jnp.log(300 - x8) - x19,
        jnp.log(x16) - x20,
        jnp.log(400 - x9) - x21,
        jnp.log(x17) - x22,
        x13 * (x18 - x19) - x8 - x10 + 400,
        x14 * (x20 - x21) + x8 - x9 - x11 + 400,
        x15 * (x22 - 4.60517) + x9 - x12 + 100,
    ]
    return jnp.stack(balances)


def g23_cost(x: Array) -> Array:
    x1, x2, _, _, x5, x6, x7, x8, _ = x
    return 6 * x1 + 16 * x2 + 10 * (x6 + x7) - 9 * x5 - 15 * x8


def g23_limits(x: Array) -> Array:
    _, _, x3, x4, x5, x6, x7, x8, x9 = x
    return jnp.stack([x9 * x3 + 0.02 * x6 - 0.025 * x5, x9 * x4 + 0.02 * x7 - 0.015 * x8])


def g23_balances(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    pool = x3 + x4
    return jnp.stack(
        [x1 + x2 - pool, 0.03 * x1 + 0.01 * x2 - x9 * pool, x3 + x6 - x5, x4 + x7 - x8]
    )


def g24_cost(x: Array) -> Array:
    return -jnp.sum(x)


def g24_limits(x: Array) -> Array:
    x1, x2 = x
    return jnp.stack([x2 - 2 - 2 * (x1 * (x1 - 2)) ** 2, x2 - 4 * ((x1 - 1) * (x1 - 3)) ** 2])
