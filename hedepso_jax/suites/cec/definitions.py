"""The parts from which the CEC suites build their functions."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from jax import Array

from hedepso_jax.suites import functions as base

Base = Callable[[Array], Array]

# Base functions in order, each with its share of the coordinates in tenths.
Blend = tuple[tuple[Base, int], ...]


class Component(NamedTuple):
    """One basin of a composition, with its width σ and its factor λ.

    Without a `bias`, it has 100 for each component before it.
    """

    blend: Blend
    width: float
    factor: float = 1.0
    bias: float | None = None
    is_rotated: bool = True


@dataclass(frozen=True, eq=False)
class Suite:
    """One year's functions, by their numbers. A function's bias is its optimum."""

    year: int
    dims: tuple[int, ...]
    biases: dict[int, float]
    simple: dict[int, Base]
    hybrids: dict[int, Blend]
    compositions: dict[int, tuple[Component, ...]]


BOUND = 100.0

# What takes the suite's box to a base function's usual range, where that is not 1.
SCALES: dict[Base, float] = {
    base.rosenbrock: 0.02048,
    base.rastrigin: 0.0512,
    base.modified_schwefel: 10.0,
    base.griewank: 6.0,
    base.weierstrass: 0.005,
    base.katsuura: 0.05,
    base.happy_cat: 0.05,
    base.hgbat: 0.05,
    base.griewank_rosenbrock: 0.05,
    base.lunacek: 0.2,
}


def whole(function: Base) -> Blend:
    """One base function on all the coordinates."""
    return ((function, 10),)


def slices(blend: Blend, dim: int) -> list[slice]:
    """Each base function's coordinates. Every dimension is a multiple of ten, so none is split."""
    ends = [0]
    for _, tenths in blend:
        ends.append(ends[-1] + tenths * dim // 10)
    return [slice(start, stop) for start, stop in pairwise(ends)]
