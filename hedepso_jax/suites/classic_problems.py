"""The classic test functions, neither shifted nor rotated, in any dimension."""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from hedepso_jax.core import checks, limits
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites import functions as base


class Classic(NamedTuple):
    """A function whose minimum is 0, and its customary range in every coordinate."""

    function: Callable[[Array], Array]
    bounds: tuple[float, float]
    summary: str
    least_dim: int = 1


def _rosenbrock(x: Array) -> Array:
    return base.rosenbrock(x - 1)


CLASSICS = {
    "ackley": Classic(base.ackley, (-32.768, 32.768), "a narrow funnel in a rippled plain"),
    "bent_cigar": Classic(base.bent_cigar, (-100, 100), "a bowl with one flat direction", 2),
    "discus": Classic(base.discus, (-100, 100), "a bowl with one steep direction", 2),
    "ellipsoid": Classic(base.ellipsoid, (-100, 100), "a bowl of condition number 1e6", 2),
    "griewank": Classic(base.griewank, (-600, 600), "a wide bowl with coupled ripples"),
    "levy": Classic(base.levy, (-10, 10), "ripples that grow away from the minimum"),
    "rastrigin": Classic(base.rastrigin, (-5.12, 5.12), "a regular grid of local minima"),
    "rosenbrock": Classic(_rosenbrock, (-5, 10), "a long curved valley", 2),
    "schwefel": Classic(base.schwefel, (-500, 500), "the best minima lie far apart"),
    "sphere": Classic(base.sphere, (-5.12, 5.12), "a round bowl"),
    "weierstrass": Classic(base.weierstrass, (-0.5, 0.5), "rough at every scale"),
    "zakharov": Classic(base.zakharov, (-5, 10), "a bowl with one quartic direction"),
}


def classic(name: str, dim: int) -> Problem:
    """A classic test function on its customary box. Its optimum is 0.

    Args:
        name: "ackley", "bent_cigar", "discus", "ellipsoid", "griewank", "levy", "rastrigin",
            "rosenbrock", "schwefel", "sphere", "weierstrass" or "zakharov".
        dim: the number of variables.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.classic("sphere", dim=2)
        >>> float(problem([3.0, 4.0]))
        25.0
    """
    name = checks.choose(name, CLASSICS, "classic function")
    entry = CLASSICS[name]
    dim = checks.whole(dim, f"The dim of {name}", entry.least_dim, limits.MAX_DIM)
    return Problem(entry.function, [entry.bounds] * dim, optimum=0.0, name=f"classic/{name}")


def describe(name: str) -> str:
    """What a function looks like, and its dimensions."""
    return f"{CLASSICS[name].summary}; dim {CLASSICS[name].least_dim} or more"
