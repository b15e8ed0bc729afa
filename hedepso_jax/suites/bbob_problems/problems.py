"""The BBOB functions as problems."""

import re

from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites.bbob_problems import instances
from hedepso_jax.suites.bbob_problems.objectives import BOUND, FUNCTIONS, Objective

_LARGEST_DIM, _LAST_INSTANCE = 40, 100_000
_GROUPS = {
    5: "separable",
    9: "mildly ill-conditioned",
    14: "ill-conditioned",
    19: "multimodal with a trend",
    24: "multimodal with little trend",
}


def bbob(number: int, dim: int = 10, instance: int = 1) -> Problem:
    """A noiseless function of the BBOB suite, on [-5, 5] in every coordinate.

    The values are those of the COCO platform (Hansen, Finck, Ros and Auger, 2009). `problem(x)`
    includes the instance's optimum, and `problem.error(x)` is computed without it.

    Args:
        number: 1 to 24.
        dim: 2 to 40.
        instance: which of COCO's shifts, rotations and optima it has.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.bbob(15, dim=10)
        >>> problem.name, problem.optimum
        ('bbob/f15', 1000.0)
        >>> hp.suites.bbob(15, dim=10, instance=2).name
        'bbob/f15i2'
    """
    number = checks.whole(number, "The BBOB function number", 1, len(FUNCTIONS))
    dim = checks.whole(dim, "The dim of a BBOB function", 2, _LARGEST_DIM)
    instance = checks.whole(instance, "The BBOB instance", 1, _LAST_INSTANCE)
    optimum = instances.optimum(number, instance)
    return Problem(
        Objective(number),
        [(-BOUND, BOUND)] * dim,
        tuple(instances.arguments(number, dim, instance)),
        offset=optimum,
        optimum=optimum,
        name=f"bbob/f{number}" + f"i{instance}" * (instance > 1),
    )


def numbers_in(name: str) -> tuple[int, int] | None:
    """The function and the instance of a name such as "bbob/f15" or "bbob/f15i2"."""
    found = re.fullmatch(r"bbob/f([0-9]+)(?:i([0-9]+))?", name)
    return (int(found[1]), int(found[2] or 1)) if found else None


def describe(number: int) -> str:
    """What a function is, and its dimensions."""
    group = next(group for last, group in _GROUPS.items() if number <= last)
    return f"{group}: {FUNCTIONS[number].__name__.replace('_', ' ')}; dim 2 to {_LARGEST_DIM}"
