"""The applied problems by name, each with its box and its optimum."""

from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites.applied_problems import clusters, dynamics, regressions
from hedepso_jax.suites.design import Design

_CYCLE: list[tuple[float, float]] = [(2, 168), (-10, 10), (-10, 10)]

# docs/problems.md has the source of each optimum, whose last digits are from a descent.
APPLICATIONS = {
    "lennard_jones_13": Design(
        "energy of 13 atoms", [(-2, 2)] * 39, -44.32680141953, clusters.lennard_jones
    ),
    "lennard_jones_19": Design(
        "energy of 19 atoms", [(-2, 2)] * 57, -72.65978245439, clusters.lennard_jones
    ),
    "morse_13": Design(
        "energy of 13 atoms with short-range forces",
        [(-2, 2)] * 39,
        -37.25887680231,
        clusters.morse,
    ),
    "thomson_16": Design(
        "energy of 16 charges on a sphere", [(0, 1), (-1, 1)] * 16, 92.91165530254, clusters.thomson
    ),
    "mgh10": Design(
        "NIST's exponential fit", [(0, 2), (0, 4e4), (0, 2500)], 87.945855171, regressions.mgh10
    ),
    "thurber": Design(
        "NIST's rational fit", [(0, 2000)] * 4 + [(0, 2)] * 3, 5642.708239667, regressions.thurber
    ),
    "enso": Design(
        "NIST's fit of three cycles",
        [(0, 20), *_CYCLE[1:], *_CYCLE, *_CYCLE],
        788.5397866829,
        regressions.enso,
    ),
    "fm_sound": Design("settings of a synthesiser", [(-6.4, 6.35)] * 6, 0.0, regressions.fm_sound),
    "pinene": Design("rates of a stiff ODE", [(0, 1)] * 5, 19.872166928, dynamics.pinene),
    "cart_pole": Design(
        "gains that balance a pole", [(-100, 100)] * 4, 2669.963074209, dynamics.cart_pole
    ),
}


def applied(name: str) -> Problem:
    """A real differentiable problem, whose `optimum` is its lowest known value.

    Args:
        name: "lennard_jones_13", "lennard_jones_19", "morse_13", "thomson_16", "mgh10", "thurber",
            "enso", "fm_sound", "pinene" or "cart_pole".

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.applied("lennard_jones_13")
        >>> problem.dim, round(problem.optimum, 3)
        (39, -44.327)
    """
    name = checks.choose(name, APPLICATIONS, "applied problem")
    return APPLICATIONS[name].as_problem(f"applied/{name}")
