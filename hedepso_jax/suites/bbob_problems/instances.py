"""The shifts, rotations and peaks of an instance, from COCO's own random numbers.

Hansen, Finck, Ros and Auger, "Real-parameter black-box optimization benchmarking 2009: noiseless
functions definitions" (INRIA RR-6829). It is all NumPy in float64, and starts no JAX backend.
"""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

_MODULUS, _TABLE = 2**31 - 1, 32
_SECOND_STREAM = 1_000_000
_SHARED_SEEDS = {4: 3, 18: 17}


def _minimal_standard(state: int) -> Iterator[int]:
    """s ← 16807·s mod (2³¹ - 1). Park and Miller 1988."""
    while True:
        yield (state := 16807 * state % _MODULUS)


def _uniform(count: int, seed: int) -> np.ndarray:
    """Those numbers, shuffled through a table as by Bays and Durham (1976)."""
    stream = _minimal_standard(seed)
    table = list(islice(stream, 8, 8 + _TABLE))[::-1]
    drawn = [table[0]]
    for fresh in islice(stream, count):
        place = drawn[-1] // (1 + 2**31 // _TABLE)
        drawn.append(table[place])
        table[place] = fresh
    return np.array(drawn[1:]) / _MODULUS


def _normal(count: int, seed: int) -> np.ndarray:
    """√(-2 ln u)·cos(2πv). Box and Muller 1958."""
    first, second = _uniform(2 * count, seed).reshape(2, count)
    return np.sqrt(-2 * np.log(first)) * np.cos(2 * math.pi * second)


def _rotation(dim: int, seed: int) -> np.ndarray:
    """Normal columns, made orthonormal in COCO's order, since rough functions show its rounding."""
    columns = _normal(dim * dim, seed).reshape(dim, dim)
    for index, column in enumerate(columns):
        for earlier in columns[:index]:
            column -= np.cumsum(column * earlier)[-1] * earlier
        column /= math.sqrt(np.cumsum(column * column)[-1])
    return columns.T


def _shift(dim: int, seed: int) -> np.ndarray:
    shift = 8 * np.floor(1e4 * _uniform(dim, seed)) / 1e4 - 4
    return np.where(shift == 0, -1e-5, shift)


def stretch(condition: float, dim: int) -> np.ndarray:
    """The diagonal of Λ: √condition to the powers 0 to 1."""
    return math.sqrt(condition) ** (np.arange(dim) / (dim - 1))


def _seed(number: int, instance: int) -> int:
    return _SHARED_SEEDS.get(number, number) + 10_000 * instance


def optimum(number: int, instance: int) -> float:
    """A Cauchy number of scale 100, to two decimals and within ±1000."""
    first, second = (_normal(1, _seed(number, instance) + step)[0] for step in (0, 1))
    return min(1000.0, max(-1000.0, math.floor(1e4 * first / second + 0.5) / 100))


def _peaks(count: int, reach: float, top_condition: float, dim: int, seed: int) -> list[np.ndarray]:
    """Gallagher's rotation, and its peaks' rotated centres, curvatures and heights' logarithms."""
    rotation = _rotation(dim, seed)
    centres = 2 * reach * _uniform(dim * count, seed).reshape(count, dim) - reach
    centres[0] *= 0.8
    conditions = [top_condition, *1000 ** (np.argsort(_uniform(count - 1, seed)) / (count - 2))]
    curvatures = [
        condition ** (np.argsort(_uniform(dim, seed + 1000 * peak)) / (dim - 1) - 0.5)
        for peak, condition in enumerate(conditions)
    ]
    heights = np.log([10, *np.linspace(1.1, 9.1, count - 1)]) - np.log(10)
    return [rotation, centres @ rotation.T, np.array(curvatures) / (2 * dim), heights]


def arguments(number: int, dim: int, instance: int) -> list[np.ndarray]:
    """What function `number` takes after its point. R and Q are the report's rotations."""
    seed = _seed(number, instance)
    shift, outer, inner = (
        _shift(dim, seed),
        _rotation(dim, seed + _SECOND_STREAM),
        _rotation(dim, seed),
    )

    def stretched(condition: float) -> np.ndarray:
        return stretch(condition, dim)[:, None] * inner

    match number:
        case 1 | 2 | 3:
            return [shift]
        case 4:
            return [np.where(np.arange(dim) % 2 == 0, np.abs(shift), shift)]
        case 5:
            return [np.sign(shift)]
        case 6 | 13:
            return [shift, outer @ stretched(10)]
        case 7 | 17 | 18:
            return [shift, outer, stretched(1000 if number == 18 else 10)]
        case 8:
            return [0.75 * shift]
        case 9 | 19:
            return [inner]
        case 10 | 11 | 14:
            return [shift, outer]
        case 12:
            return [_shift(dim, seed + _SECOND_STREAM), outer]
        case 15 | 16:
            return [shift, outer, outer @ stretched(10 if number == 15 else 0.01)]
        case 20:
            return [np.where(_uniform(dim, seed) < 0.5, -1.0, 1.0)]
        case 21:
            return _peaks(101, 5.0, math.sqrt(1000), dim, seed)
        case 22:
            return _peaks(21, 4.9, 1000, dim, seed)
        case 23:
            return [shift, outer @ stretched(100)]
        case _:
            return [np.where(_normal(dim, seed) < 0, -1.0, 1.0), outer @ stretched(100)]
