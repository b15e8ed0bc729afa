"""Sums of squared residuals: three of NIST's Statistical Reference Datasets, and a sound."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from hedepso_jax.core.elementary import cos_pi, sin_pi

# fmt: off
_RESISTANCES = np.array([
    34780, 28610, 23650, 19630, 16370, 13720, 11540, 9744, 8261, 7030, 6005, 5147, 4427, 3820, 3307,
    2872,
], float)
_LOG_DENSITIES = np.array([
    -3.067, -2.981, -2.921, -2.912, -2.84, -2.797, -2.702, -2.699, -2.633, -2.481, -2.363, -2.322,
    -1.501, -1.46, -1.274, -1.212, -1.1, -1.046, -0.915, -0.714, -0.566, -0.545, -0.4, -0.309,
    -0.109, -0.103, 0.01, 0.119, 0.377, 0.79, 0.963, 1.006, 1.115, 1.572, 1.841, 2.047, 2.2,
])
_MOBILITIES = np.array([
    80.574, 84.248, 87.264, 87.195, 89.076, 89.608, 89.868, 90.101, 92.405, 95.854, 100.696, 101.06,
    401.672, 390.724, 567.534, 635.316, 733.054, 759.087, 894.206, 990.785, 1090.109, 1080.914,
    1122.643, 1178.351, 1260.531, 1273.514, 1288.339, 1327.543, 1353.863, 1414.509, 1425.208,
    1421.384, 1442.962, 1464.35, 1468.705, 1447.894, 1457.628,
])
_PRESSURES = np.array([
    12.9, 11.3, 10.6, 11.2, 10.9, 7.5, 7.7, 11.7, 12.9, 14.3, 10.9, 13.7, 17.1, 14, 15.3, 8.5, 5.7,
    5.5, 7.6, 8.6, 7.3, 7.6, 12.7, 11, 12.7, 12.9, 13, 10.9, 10.4, 10.2, 8, 10.9, 13.6, 10.5, 9.2,
    12.4, 12.7, 13.3, 10.1, 7.8, 4.8, 3, 2.5, 6.3, 9.7, 11.6, 8.6, 12.4, 10.5, 13.3, 10.4, 8.1, 3.7,
    10.7, 5.1, 10.4, 10.9, 11.7, 11.4, 13.7, 14.1, 14, 12.5, 6.3, 9.6, 11.7, 5, 10.8, 12.7, 10.8,
    11.8, 12.6, 15.7, 12.6, 14.8, 7.8, 7.1, 11.2, 8.1, 6.4, 5.2, 12, 10.2, 12.7, 10.2, 14.7, 12.2,
    7.1, 5.7, 6.7, 3.9, 8.5, 8.3, 10.8, 16.7, 12.6, 12.5, 12.5, 9.8, 7.2, 4.1, 10.6, 10.1, 10.1,
    11.9, 13.6, 16.3, 17.6, 15.5, 16, 15.2, 11.2, 14.3, 14.5, 8.5, 12, 12.7, 11.3, 14.5, 15.1, 10.4,
    11.5, 13.4, 7.5, 0.6, 0.3, 5.5, 5, 4.6, 8.2, 9.9, 9.2, 12.5, 10.9, 9.9, 8.9, 7.6, 9.5, 8.4,
    10.7, 13.6, 13.7, 13.7, 16.5, 16.8, 17.1, 15.4, 9.5, 6.1, 10.1, 9.3, 5.3, 11.2, 16.6, 15.6, 12,
    11.5, 8.6, 13.8, 8.7, 8.6, 8.6, 8.7, 12.8, 13.2, 14, 13.4, 14.8,
])
# fmt: on


def mgh10(b: Array) -> Array:
    """y = b₁·exp(b₂/(x + b₃)): a thermistor's resistance at x = 50, 55, ..., 125."""
    return jnp.sum((b[0] * jnp.exp(b[1] / (np.arange(50.0, 126, 5) + b[2])) - _RESISTANCES) ** 2)


def thurber(b: Array) -> Array:
    """y = (b₁ + b₂x + b₃x² + b₄x³)/(1 + b₅x + b₆x² + b₇x³): the mobility of electrons."""
    x = _LOG_DENSITIES
    above, below = b[0] + x * (b[1] + x * (b[2] + x * b[3])), 1 + x * (b[4] + x * (b[5] + x * b[6]))
    return jnp.sum((above / below - _MOBILITIES) ** 2)


def enso(b: Array) -> Array:
    """y = b₁ + three cycles, of 12, b₄ and b₇ months: a pressure difference across the Pacific."""
    months = np.arange(1.0, len(_PRESSURES) + 1)

    def cycle(period: Array, cosine: Array, sine: Array) -> Array:
        return cosine * cos_pi(2 * months / period) + sine * sin_pi(2 * months / period)

    cycles = cycle(jnp.asarray(12.0), b[1], b[2]) + cycle(*b[3:6]) + cycle(*b[6:9])
    return jnp.sum((b[0] + cycles - _PRESSURES) ** 2)


def _sound(x: Array) -> Array:
    angles, wave = np.arange(101) / 50, jnp.zeros(())
    for amplitude, frequency in x.reshape(3, 2)[::-1]:
        wave = amplitude * sin_pi(frequency * angles + wave / np.pi)
    return wave


def fm_sound(x: Array) -> Array:
    """y = a₁·sin(ω₁θ + a₂·sin(ω₂θ + a₃·sin(ω₃θ))) at θ = 2πt/100, for t = 0, ..., 100.

    The first of CEC2011's real-world problems (Das and Suganthan 2010).
    """
    return jnp.sum((_sound(x) - _sound(jnp.array([1.0, 5.0, -1.5, 4.8, 2.0, 4.9]))) ** 2)
