"""The costs, inequalities (limits) and equalities (balances) of g13 to g18."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import dot

_G14_ENERGIES = -np.array(
    [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
)
# The least and the greatest that each of y1 to y17 may be.
_G16_RANGES = np.array(
    [
        (213.1, 405.23),
        (17.505, 1053.6667),
        (11.275, 35.03),
        (214.228, 665.585),
        (7.458, 584.463),
        (0.961, 265.916),
        (1.612, 7.046),
        (0.146, 0.222),
        (107.99, 273.366),
        (922.693, 1286.105),
        (926.832, 1444.046),
        (18.766, 537.141),
        (1072.163, 3247.039),
        (8961.448, 26844.086),
        (0.063, 0.386),
        (71084.33, 140000),
        (2802713, 12146108),
    ]
)


def g13_cost(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return jnp.exp(x1 * x2 * x3 * x4 * x5)


def g13_balances(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return jnp.stack([jnp.sum(x**2) - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1])


def g14_cost(x: Array) -> Array:
    return dot(x, _G14_ENERGIES + jnp.log(x / jnp.sum(x)))


def g14_balances(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    balances = [
        x1 + 2 * (x2 + x3) + x6 + x10 - 2,
        x4 + 2 * x5 + x6 + x7 - 1,
        x3 + x7 + x8 + 2 * x9 + x10 - 1,
    ]
    return jnp.stack(balances)


def g15_cost(x: Array) -> Array:
    x1, x2, x3 = x
    return 1000 - x1 * (x1 + x2 + x3) - 2 * x2**2 - x3**2


def g15_balances(x: Array) -> Array:
    x1, x2, x3 = x
    return jnp.stack([jnp.sum(x**2) - 25, 8 * x1 + 14 * x2 + 7 * x3 - 56])


def _g16_process(x: Array) -> tuple[list[Array], Array]:
    """The report's y1 to y17, and its c12."""
    x1, x2, x3, x4, x5 = x
    y1 = x2 + x3 + 41.6
    y2 = 12.5 / (0.024 * x4 - 4.62) + 12
    y3 = x1 * (0.0003535 * x1 + 0.5311 + 0.08705 * y2) / (x1 * (0.052 + 0.002377 * y2) + 78)
    y4 = 19 * y3
    c4 = (x1 - y3) * (0.04782 + 0.1956 * (x1 - y3) / x2) + 0.6376 * y4 + 1.594 * y3
    c6 = x1 - y3 - y4
    y5 = c6 * (0.95 - c4 / (100 * x2))
    y6 = c6 - y5
    c8 = 0.995 * (y4 + y5)
    y7, y8 = c8 / y1, c8 / 3798
    y9 = 96.82 / (y7 - 0.0663 * y7 / y8 - 0.3153) + 0.321 * y1
    y10 = 2.29 * y3 + 1.258 * y4 + 1.29 * y5 + 1.71 * y6
    y11 = 1.71 * x1 + 0.58 * y3 - 0.452 * y4
    c12 = 0.995 * y10 + 1998
    y12 = x1 * (12.3 / 752.3 + 1.75 * 0.995 * y2 / c12)
    y13 = c12 - 1.75 * y2
    y14 = 3623 + 64.4 * x2 + 58.4 * x3 + 146312 / (y9 + x5)
    y15 = y13 / (0.995 * y10 + 60.8 * x2 + 48 * x4 - 0.1121 * y14 - 5095)
    y16 = 148000 - 331000 * y15 + y13 * (40 - 61 * y15)
    y17 = 14130000 - 1328 * y10 - 531 * y11 + (2324 * y10 - 28740000 * y2) / c12
    return [y1, y2, y3, y4, y5, y6, y7, y8, y9, y10, y11, y12, y13, y14, y15, y16, y17], c12


def g16_cost(x: Array) -> Array:
    (_, y2, _, _, y5, *_, y12, y13, y14, y15, y16, y17), c12 = _g16_process(x)
    return (
        0.1365
        + 37.48 * y2 / c12
        + 0.004324 * y5
        + 0.0321 * y12
        + 2.358e-5 * y13
        + 1.17e-4 * y14
        + 1e-4 * (y13 / y15 - y13 / 0.52) / (1.104 - 0.72 * y15)
        + 1.502e-6 * y16
        - 5.843e-7 * y17
    )


def g16_limits(x: Array) -> Array:
    y, c12 = _g16_process(x)
    y1, y2, _, y4, y5, _, _, _, y9 = y[:9]
    couplings = [
        0.28 / 0.72 * y5 - y4,
        x[2] - 1.5 * x[1],
        3496 * y2 / c12 - 21,
        110.6 + y1 - 62212 / (y9 + x[4]),
    ]
    excesses = (jnp.stack(y)[:, None] - _G16_RANGES) * np.array([[-1.0, 1.0]])
    return jnp.concatenate([jnp.stack(couplings), excesses.ravel()])


def g17_cost(x: Array) -> Array:
    """Each price steps up with the amount, so the cost jumps."""
    x1, x2 = x[:2]
    first = jnp.where(x1 < 300, 30.0, 31.0)
    second = jnp.where(x2 < 100, 28.0, jnp.where(x2 < 200, 29.0, 30.0))
    return first * x1 + second * x2


def g17_balances(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6 = x
    mutual, third, fourth = x3 * x4 / 131.078, 0.90798 / 131.078 * x3**2, 0.90798 / 131.078 * x4**2
    cosine, sine = math.cos(1.47588), math.sin(1.47588)
    balances = [
        third * cosine - mutual * jnp.cos(1.48477 - x6) - x1 + 300,
        fourth * cosine - mutual * jnp.cos(1.48477 + x6) - x2,
        fourth * sine - mutual * jnp.sin(1.48477 + x6) - x5,
        third * sine - mutual * jnp.sin(1.48477 - x6) + 200,
    ]
    return jnp.stack(balances)


def _g18_triangles(x: Array) -> Array:
    """Twice the area of each of the four triangles that make up the hexagon."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    return jnp.stack([x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7])


def g18_cost(x: Array) -> Array:
    return -0.5 * jnp.sum(_g18_triangles(x))


def g18_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
    diagonals = [
        x3**2 + x4**2,
        x9**2,
        x5**2 + x6**2,
        x1**2 + (x2 - x9) ** 2,
        (x1 - x5) ** 2 + (x2 - x6) ** 2,
        (x1 - x7) ** 2 + (x2 - x8) ** 2,
        (x3 - x5) ** 2 + (x4 - x6) ** 2,
        (x3 - x7) ** 2 + (x4 - x8) ** 2,
        x7**2 + (x8 - x9) ** 2,
    ]
    return jnp.concatenate([jnp.stack(diagonals) - 1, -_g18_triangles(x)])
