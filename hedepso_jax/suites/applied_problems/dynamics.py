"""Linear dynamics, followed by repeated squaring: a kinetic fit and a feedback controller."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MINUTES = np.array([1230, 3060, 4920, 7800, 10680, 15030, 22620, 36420])
_CONCENTRATIONS = np.array(
    [
        [88.35, 7.3, 2.3, 0.4, 1.75],
        [76.4, 15.6, 4.5, 0.7, 2.8],
        [65.1, 23.1, 5.3, 1.1, 5.8],
        [50.4, 32.9, 6.0, 1.5, 9.3],
        [37.5, 42.7, 6.0, 1.9, 12.0],
        [25.9, 49.1, 5.9, 2.2, 17.0],
        [14.0, 57.4, 5.1, 2.6, 21.0],
        [4.5, 63.1, 3.8, 2.9, 25.7],
    ]
)
_TICK = 30 / 256  # it divides every time, and is stable for rates of up to 1
_TICK_BITS = (_MINUTES * 256 // 30 >> np.arange(19)[:, None]) % 2 == 1
# Each reaction takes one species to another: -1 and +1 in the column of its source.
_SOURCES, _PRODUCTS = np.eye(5)[[0, 0, 2, 2, 4]], np.eye(5)[[1, 2, 3, 4, 2]]

# Position, speed, angle and its rate, for a cart of 1 kg and a bob of 0.1 kg on a rod of 0.5 m.
_SAMPLING = 0.05
_DRIFT = np.array([[0, 1, 0, 0], [0, 0, -0.981, 0], [0, 0, 0, 1], [0, 0, 21.582, 0]])
TRANSITION, PUSH = np.eye(4) + _SAMPLING * _DRIFT, _SAMPLING * np.array([0, 1, 0, -2])
_DOUBLINGS = 9


def _times(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    """A product of tiny matrices. Under vmap this is far faster than a batch of `dot`s."""
    return sum((left[:, k, None] * right[k, None] for k in range(len(right))), jnp.zeros(()))


def pinene(rates: Array) -> Array:
    """The squared residuals of y' = y·A(rates) from y = (100, 0, 0, 0, 0).

    The isomerisation of α-pinene: data of Fuguitt and Hawkins, model of Box et al. (1973). It is
    stiff over most of the box, so exp(t·A) - I is built by doubling t, which also keeps slow
    reactions from being rounded away.
    """
    step = _TICK * _times(_SOURCES.T * rates[None], _PRODUCTS - _SOURCES)

    def double(carried: tuple[Array, Array], is_due: Array) -> tuple[tuple[Array, Array], None]:
        change, y = carried
        y = y + jnp.where(is_due[:, None], _times(y, change), 0)
        return (2 * change + _times(change, change), y), None

    first = step + _times(step, step) / 2, jnp.tile(jnp.array([100.0, 0, 0, 0, 0]), (8, 1))
    return jnp.sum((lax.scan(double, first, _TICK_BITS)[0][1] - _CONCENTRATIONS) ** 2)


def cart_pole(gains: Array) -> Array:
    """Σ (|x|² + u²) under the force u = -gains·x, over 512 steps from each unit vector.

    The linear-quadratic regulator of an inverted pendulum. Most gains let it fall, and their cost
    is vast or overflows.
    """

    def double(_: int, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        power, cost = carried
        return _times(power, power), cost + _times(power.T, _times(cost, power))

    first = TRANSITION - PUSH[:, None] * gains[None], np.eye(4) + gains[:, None] * gains[None]
    # A sum that overflows may come out as -inf.
    return jnp.abs(jnp.trace(lax.fori_loop(0, _DOUBLINGS, double, first)[1]))
