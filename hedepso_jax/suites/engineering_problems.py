"""Constrained design problems from the CEC2020 real-world competition.

Kumar, Wu, Ali, Mallipeddi, Suganthan and Das, "A test-suite of non-convex constrained optimization
problems from the real-world and some baseline results" (2020). Variables keep their numbers there.
"""

import math

import jax.numpy as jnp
from jax import Array

from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites.design import Design

_ROOT_TWO = math.sqrt(2)
_PLATE_STEP = 0.0625  # the vessel's plates come in sixteenths of an inch


def _refrigeration_cost(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, _, x14 = x
    return (
        (63098.88 * x2 * x4 + 5441.5 * x2**2) * x12
        + (115055.5 * x2**1.664 + 6172.27 * x2**2) * x6
        + (63098.88 * x1 * x3 + 5441.5 * x1**2 + 140.53 * x1 + 281.29 * x3) * x11
        + (115055.5 * x1**1.664 + 6172.27 * x1**2) * x5
        + 70.26 * x1**2
        + 281.29 * (x1 + x3) * x3
        + 14437 * x8**1.8812 * x12**0.3424 * x10 * x1**2 * x7 / (x14 * x9)
        + 20470.2 * x7**2.893 * x11**0.316 * x1**2
    )


def _refrigeration_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10, x11, x12, x13, x14 = x
    ratios = [
        1.524 / x7,
        1.524 / x8,
        0.07789 * x1 - 2 * x9 / x7,
        7.05305 * x1**2 * x10 / (x9 * x8 * x2 * x14),
        0.0833 * x14 / x13,
        47.136 * x2**0.333 * x12 / x10 + x13**2.1195 * (62.08 * x8**0.2 / (x12 * x10) - 1.333 * x8),
        0.04771 * x10 * x8**1.8812 * x12**0.3424,
        0.0488 * x9 * x7**1.893 * x11**0.316,
        0.0099 * x1 / x3,
        0.0193 * x2 / x4,
        0.0298 * x1 / x5,
        0.056 * x2 / x6,
        2 / x9,
        2 / x10,
        x12 / x11,
    ]
    return jnp.stack(ratios) - 1


def _spring_cost(x: Array) -> Array:
    x1, x2, x3 = x
    return x1**2 * x2 * (x3 + 2)


def _spring_limits(x: Array) -> Array:
    x1, x2, x3 = x
    deflection = 1 - x2**3 * x3 / (71785 * x1**4)
    shear = (4 * x2**2 - x1 * x2) / (12566 * (x2 * x1**3 - x1**4)) + 1 / (5108 * x1**2) - 1
    surge = 1 - 140.45 * x1 / (x2**2 * x3)
    diameter = (x1 + x2) / 1.5 - 1
    return jnp.stack([deflection, shear, surge, diameter])


def _vessel_sizes(x: Array) -> tuple[Array, Array, Array, Array]:
    """The thicknesses of the shell and the heads, the radius and the length."""
    return _PLATE_STEP * x[0], _PLATE_STEP * x[1], x[2], x[3]


def _vessel_cost(x: Array) -> Array:
    shell, head, radius, length = _vessel_sizes(x)
    return (
        0.6224 * shell * radius * length
        + 1.7781 * head * radius**2
        + shell**2 * (3.1661 * length + 19.84 * radius)
    )


def _vessel_limits(x: Array) -> Array:
    shell, head, radius, length = _vessel_sizes(x)
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack(
        [0.0193 * radius - shell, 0.00954 * radius - head, 1296000 - volume, length - 240]
    )


def _reducer_cost(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return (
        0.7854 * x1 * x2**2 * (3.3333 * x3**2 + 14.9334 * x3 - 43.0934)
        - 1.508 * x1 * (x6**2 + x7**2)
        + 7.477 * (x6**3 + x7**3)
        + 0.7854 * (x4 * x6**2 + x5 * x7**2)
    )


def _reducer_limits(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    limits = [
        27 - x1 * x2**2 * x3,
        397.5 - x1 * x2**2 * x3**2,
        1.93 - x2 * x3 * x6**4 / x4**3,
        1.93 - x2 * x3 * x7**4 / x5**3,
        10 * jnp.sqrt(16.91e6 + (745 * x4 / (x2 * x3)) ** 2) / x6**3 - 1100,
        10 * jnp.sqrt(157.5e6 + (745 * x5 / (x2 * x3)) ** 2) / x7**3 - 850,
        x2 * x3 - 40,
        5 - x1 / x2,
        x1 / x2 - 12,
        1.5 * x6 - x4 + 1.9,
        1.1 * x7 - x5 + 1.9,
    ]
    return jnp.stack(limits)


def _truss_cost(x: Array) -> Array:
    x1, x2 = x
    return 100 * (2 * _ROOT_TWO * x1 + x2)


def _truss_limits(x: Array) -> Array:
    """A bar of no area has an infinite or undefined stress, and so counts as infeasible."""
    x1, x2 = x
    stiffness = _ROOT_TWO * x1**2 + 2 * x1 * x2
    stresses = [(_ROOT_TWO * x1 + x2) / stiffness, x2 / stiffness, 1 / (_ROOT_TWO * x2 + x1)]
    return 2 * jnp.stack(stresses) - 2


def _reactor_cost(x: Array) -> Array:
    return -x[3]


def _reactor_limits(x: Array) -> Array:
    return jnp.stack([jnp.sqrt(x[4]) + jnp.sqrt(x[5]) - 4])


def _reactor_balances(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6 = x
    k1, k3 = 0.09755988, 0.0391908
    k2, k4 = 0.99 * k1, 0.9 * k3
    balances = [
        x1 + k1 * x2 * x5 - 1,
        x2 - x1 + k2 * x2 * x6,
        x3 + x1 + k3 * x3 * x5 - 1,
        x4 - x3 + x2 - x1 + k4 * x4 * x6,
    ]
    return jnp.stack(balances)


DESIGNS = {
    "refrigeration": Design(
        summary="cost of an industrial refrigeration system, 15 inequalities",
        bounds=[(0.001, 5)] * 14,
        # The competition lists 3.2213000814e-2, which its best design does not quite reach.
        optimum=3.2213000884e-2,
        cost=_refrigeration_cost,
        inequalities=_refrigeration_limits,
    ),
    "spring": Design(
        summary="weight of a coil spring, 4 inequalities",
        bounds=[(0.05, 2), (0.25, 1.3), (2, 15)],
        optimum=1.2665232788e-2,
        cost=_spring_cost,
        inequalities=_spring_limits,
    ),
    "pressure_vessel": Design(
        summary="cost of a pressure vessel, 4 inequalities, 2 integers",
        bounds=[(1, 99), (1, 99), (10, 200), (10, 200)],
        optimum=6059.714335048,
        cost=_vessel_cost,
        inequalities=_vessel_limits,
        integrality=[True, True, False, False],
    ),
    "speed_reducer": Design(
        summary="weight of a gearbox, 11 inequalities",
        bounds=[(2.6, 3.6), (0.7, 0.8), (17, 28), (7.3, 8.3), (7.3, 8.3), (2.9, 3.9), (5, 5.5)],
        optimum=2994.4244658,
        cost=_reducer_cost,
        inequalities=_reducer_limits,
    ),
    "three_bar_truss": Design(
        summary="volume of a truss, 3 inequalities",
        bounds=[(0, 1)] * 2,
        optimum=263.89584338,
        cost=_truss_cost,
        inequalities=_truss_limits,
    ),
    "reactor_network": Design(
        summary="yield of two reactors in series, 1 inequality, 4 equalities",
        bounds=[(0, 1)] * 4 + [(1e-5, 16)] * 2,
        optimum=-0.38826043623,
        cost=_reactor_cost,
        inequalities=_reactor_limits,
        equalities=_reactor_balances,
    ),
}


def engineering(name: str) -> Problem:
    """A constrained design problem, whose `optimum` is its lowest known feasible value.

    Args:
        name: "refrigeration", "spring", "pressure_vessel", "speed_reducer", "three_bar_truss" or
            "reactor_network".

    Example:
        >>> import hedepso_jax as hp
        >>> truss = hp.suites.engineering("three_bar_truss")
        >>> round(float(truss([1.0, 1.0])), 1), float(truss.violation([1.0, 1.0]))
        (382.8, 0.0)
    """
    name = checks.choose(name, DESIGNS, "engineering problem")
    return DESIGNS[name].as_problem(f"engineering/{name}")
