"""NIST's 27 nonlinear regressions (Statistical Reference Datasets), read from their .dat files.

A model is `f(b, x, numpy)`, so that NumPy and JAX can both run it.
"""

import re
from typing import NamedTuple

import numpy as np


def _rational(top):
    def model(b, x, numpy):
        def polynomial(coefficients):
            return sum(c * x**power for power, c in enumerate(coefficients))

        return polynomial(b[:top]) / polynomial([1, *b[top:]])

    return model


def _saturation(b, x, numpy):
    return b[0] * (1 - numpy.exp(-b[1] * x))


def _chwirut(b, x, numpy):
    return numpy.exp(-b[0] * x) / (b[1] + b[2] * x)


def _gauss(b, x, numpy):
    peaks = (b[k] * numpy.exp(-(((x - b[k + 1]) / b[k + 2]) ** 2)) for k in (2, 5))
    return b[0] * numpy.exp(-b[1] * x) + sum(peaks)


def _lanczos(b, x, numpy):
    return sum(b[k] * numpy.exp(-b[k + 1] * x) for k in (0, 2, 4))


def _enso(b, x, numpy):
    angles = [2 * np.pi * x / period for period in (12, b[3], b[6])]
    waves = zip(angles, (1, 4, 7), strict=True)
    return b[0] + sum(b[k] * numpy.cos(angle) + b[k + 1] * numpy.sin(angle) for angle, k in waves)


MODELS = {
    "Bennett5": lambda b, x, numpy: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": _saturation,
    "Chwirut1": _chwirut,
    "Chwirut2": _chwirut,
    "DanWood": lambda b, x, numpy: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x, numpy: b[0] / b[1] * numpy.exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    "Gauss1": _gauss,
    "Gauss2": _gauss,
    "Gauss3": _gauss,
    "Hahn1": _rational(4),
    "Kirby2": _rational(3),
    "Lanczos1": _lanczos,
    "Lanczos2": _lanczos,
    "Lanczos3": _lanczos,
    "MGH09": lambda b, x, numpy: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x, numpy: b[0] * numpy.exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x, numpy: b[0] + b[1] * numpy.exp(-x * b[3]) + b[2] * numpy.exp(-x * b[4]),
    "Misra1a": _saturation,
    "Misra1b": lambda b, x, numpy: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x, numpy: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x, numpy: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x, numpy: b[0] - b[1] * x[0] * numpy.exp(-b[2] * x[1]),
    "Rat42": lambda b, x, numpy: b[0] / (1 + numpy.exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x, numpy: b[0] / (1 + numpy.exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x, numpy: b[0] - b[1] * x - numpy.arctan(b[2] / (x - b[3])) / np.pi,
    "Thurber": _rational(4),
}


class Regression(NamedTuple):
    """`values`, `deviations` and `optimum`, the sum of squares, are the certified ones."""

    model: object
    x: np.ndarray
    y: np.ndarray
    bounds: np.ndarray
    values: np.ndarray
    deviations: np.ndarray
    optimum: float

    @property
    def target(self):
        return self.optimum * (1 + 1e-6) + 1e-18


def read(folder, name):
    """A box reaches ten times as far as the starts and the answer, on the sides that they use."""
    text = (folder / f"{name}.dat").read_text()
    table = np.array([row.split() for row in re.findall(r"^ +b\d+ += (.*)", text, re.M)], float)
    known, reach = table[:, :3], 10 * np.abs(table[:, :3]).max(axis=1)
    bounds = np.column_stack([-reach * (known < 0).any(axis=1), reach * (known > 0).any(axis=1)])
    y, *x = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:]).T
    optimum = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
    y = np.log(y) if name == "Nelson" else y
    return Regression(MODELS[name], np.squeeze(x), y, bounds, table[:, 2], table[:, 3], optimum)
