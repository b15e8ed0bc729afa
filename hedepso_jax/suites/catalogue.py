"""Every problem by its full name, such as "cec2017/f5"."""

import re
from collections.abc import Callable

from hedepso_jax.core import checks
from hedepso_jax.problem.problem import Problem
from hedepso_jax.suites import classic_problems, engineering_problems
from hedepso_jax.suites.applied_problems import problems as applied_problems
from hedepso_jax.suites.bbob_problems import problems as bbob_problems
from hedepso_jax.suites.cec import problems as cec
from hedepso_jax.suites.cec.data import folder_of_2022
from hedepso_jax.suites.cec.of_2017 import CEC2017
from hedepso_jax.suites.cec.of_2022 import CEC2022
from hedepso_jax.suites.cec2006_problems import problems as cec2006_problems

DEFAULT_DIM = 10
CEC_SUITES = {"cec2017": CEC2017, "cec2022": CEC2022}

# The suites whose problems have one size each.
OF_FIXED_SIZE: dict[str, Callable[[str], Problem]] = {
    "engineering": engineering_problems.engineering,
    "applied": applied_problems.applied,
    "cec2006": lambda number: cec2006_problems.cec2006(int(number)),
}
_OF_ANY_SIZE: dict[str, Callable[[str, int], Problem]] = {
    "classic": classic_problems.classic,
    "cec2017": lambda number, dim: cec.cec2017(int(number), dim),
    "cec2022": lambda number, dim: cec.cec2022(int(number), dim),
}


def names() -> list[str]:
    """List the full name of every ready-made problem, as `get` takes it.

    CEC2022 is listed only if its data is installed. BBOB's names are those of the first instance.

    Example:
        >>> import hedepso_jax as hp
        >>> hp.suites.names()[:3]
        ['cec2017/f1', 'cec2017/f3', 'cec2017/f4']
    """
    has_2022 = folder_of_2022() is not None
    return [name for name in all_names() if has_2022 or not name.startswith("cec2022/")]


def all_names() -> list[str]:
    """The same, whatever is installed."""
    return [
        *(f"cec2017/f{number}" for number in CEC2017.biases),
        *(f"classic/{name}" for name in classic_problems.CLASSICS),
        *(f"engineering/{name}" for name in engineering_problems.DESIGNS),
        *(f"applied/{name}" for name in applied_problems.APPLICATIONS),
        *map(cec2006_problems.full_name, cec2006_problems.DESIGNS),
        *(f"cec2022/f{number}" for number in CEC2022.biases),
        *(f"bbob/f{number}" for number in bbob_problems.FUNCTIONS),
    ]


def get(name: str, dim: int | None = None) -> Problem:
    """Make a ready-made problem from its full name.

    Args:
        name: one of `names()`, such as "cec2017/f5", "classic/sphere" or "engineering/spring".
            "bbob/f15i2" is the second instance of "bbob/f15".
        dim: the number of variables; 10 by default, where there is a choice.

    Example:
        >>> import hedepso_jax as hp
        >>> hp.suites.get("classic/rastrigin", dim=5)
        Problem(classic/rastrigin, dim=5)
    """
    size = DEFAULT_DIM if dim is None else dim
    if numbers := bbob_problems.numbers_in(str(name).strip().lower()):
        return bbob_problems.bbob(numbers[0], size, numbers[1])
    suite, member = _split(name)
    if suite in OF_FIXED_SIZE:
        problem = OF_FIXED_SIZE[suite](member)
        if dim is not None and checks.whole(dim, "dim") != problem.dim:
            raise ValueError(
                f"{problem.name} always has {problem.dim} variables, but dim is {dim}. "
                "Leave dim out."
            )
        return problem
    return _OF_ANY_SIZE[suite](member, size)


def describe(name: str) -> str:
    """One line on a problem, ending with the dimensions that it allows."""
    suite, member = _split(name)
    if suite in CEC_SUITES:
        return cec.describe(CEC_SUITES[suite], int(member))
    if suite == "bbob":
        return bbob_problems.describe(int(member.removeprefix("f")))
    if suite == "cec2006":
        return cec2006_problems.DESIGNS[int(member)].describe()
    modules = {
        "classic": classic_problems,
        "engineering": engineering_problems,
        "applied": applied_problems,
    }
    return modules[suite].describe(member)


def _split(name: str) -> tuple[str, str]:
    """The suite, and the name or number within it."""
    spelling = str(name).strip().lower()
    if numbered := re.fullmatch(r"(cec2017|cec2022)/f([0-9]+)", spelling):
        return numbered[1], str(cec.checked_number(CEC_SUITES[numbered[1]], int(numbered[2])))
    if numbered := re.fullmatch(r"cec2006/g([0-9]+)", spelling):
        return "cec2006", str(cec2006_problems.checked_number(int(numbered[1])))
    # A name without its suite is too short to resemble a full one, so it is matched here.
    for full_name in all_names():
        if full_name.endswith(f"/{spelling}"):
            raise ValueError(f"Unknown problem {name!r}. Did you mean {full_name!r}?")
    suite, member = checks.choose(name, all_names(), "problem").split("/")
    return suite, member
