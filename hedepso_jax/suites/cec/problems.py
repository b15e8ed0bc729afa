"""The CEC2017 and CEC2022 functions as problems."""

from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites import functions as base
from hedepso_jax.suites.cec.data import load
from hedepso_jax.suites.cec.definitions import BOUND, Suite
from hedepso_jax.suites.cec.objectives import Objective
from hedepso_jax.suites.cec.of_2017 import CEC2017
from hedepso_jax.suites.cec.of_2022 import CEC2022


def cec2017(number: int, dim: int) -> Problem:
    """A function of the CEC2017 suite, on [-100, 100] in every coordinate.

    The values are those of the organisers' code (Awad, Ali, Liang, Qu and Suganthan, 2016).
    `problem(x)` includes the bias of 100·number, and `problem.error(x)` is computed without it.

    Args:
        number: the official number: 1, or 3 to 30.
        dim: 10, 30, 50 or 100.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.cec2017(5, dim=10)
        >>> problem.name, problem.optimum
        ('cec2017/f5', 500.0)
    """
    return of_suite(CEC2017, number, dim)


def cec2022(number: int, dim: int = 10) -> Problem:
    """A function of the CEC2022 suite, on [-100, 100] in every coordinate.

    The values are those of the organisers' code (Kumar, Price, Mohamed, Hadi and Suganthan, 2021).
    Their data comes with the `cec2022` extra. The competition's budget was 200,000 evaluations at
    10D, and a million at 20D.

    Args:
        number: 1 to 12.
        dim: 10 or 20.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.cec2022(3, dim=20)
        >>> problem.name, problem.optimum
        ('cec2022/f3', 600.0)
    """
    return of_suite(CEC2022, number, dim)


def of_suite(suite: Suite, number: int, dim: int) -> Problem:
    """A function of either year."""
    number, dim = checked_number(suite, number), checks.whole(dim, "dim")
    if dim not in suite.dims:
        raise ValueError(f"CEC{suite.year} needs a dim of {_listed_dims(suite)}, but dim is {dim}.")
    return Problem(
        Objective(suite.year, number),
        [(-BOUND, BOUND)] * dim,
        load(suite, number, dim),
        offset=suite.biases[number],
        optimum=suite.biases[number],
        name=f"cec{suite.year}/f{number}",
    )


def checked_number(suite: Suite, number: int) -> int:
    """Return `number` as an int, if the suite has such a function."""
    name, last = f"CEC{suite.year}", max(suite.biases)
    number = checks.whole(number, f"The {name} function number")
    if number not in suite.biases:
        reason = f"f2 was withdrawn from {name}" if number == 2 else f"{name} has no f{number}"
        choice = f"f1 to f{last}" if 2 in suite.biases else f"f1, or f3 to f{last}"
        raise ValueError(f"{reason}. Choose {choice}.")
    return number


def describe(suite: Suite, number: int) -> str:
    """What a function is made of, and its dimensions."""
    if function := suite.simple.get(number):
        kind = "unimodal" if function in (base.bent_cigar, base.zakharov) else "multimodal"
        summary = f"{kind}: {function.__name__}"
    elif number in suite.hybrids:
        summary = f"hybrid of {len(suite.hybrids[number])} functions"
    else:
        summary = f"composition of {len(suite.compositions[number])} functions"
    return f"{summary.replace('_', ' ')}; dim {_listed_dims(suite)}"


def _listed_dims(suite: Suite) -> str:
    return f"{', '.join(map(str, suite.dims[:-1]))} or {suite.dims[-1]}"
