"""Every problem by its full name, such as "cec2017/f5"."""

import re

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

# The problems that have one size each.
OF_FIXED_SIZE = {
    **{f"engineering/{name}": each for name, each in engineering_problems.DESIGNS.items()},
    **{f"applied/{name}": each for name, each in applied_problems.APPLICATIONS.items()},
    **{cec2006_problems.full_name(n): each for n, each in cec2006_problems.DESIGNS.items()},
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
        *OF_FIXED_SIZE,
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
    name, size = full_name(name), DEFAULT_DIM if dim is None else dim
    suite, member = name.split("/")
    if suite in CEC_SUITES:
        return cec.of_suite(CEC_SUITES[suite], int(member[1:]), size)
    if numbers := bbob_problems.numbers_in(name):
        return bbob_problems.bbob(numbers[0], size, numbers[1])
    if suite == "classic":
        return classic_problems.classic(member, size)
    problem = OF_FIXED_SIZE[name].as_problem(name)
    if dim is not None and checks.whole(dim, "dim") != problem.dim:
        raise ValueError(
            f"{name} always has {problem.dim} variables, but dim is {dim}. Leave dim out."
        )
    return problem


def describe(name: str) -> str:
    """One line on a problem of `names()`, ending with the dimensions that it allows."""
    suite, member = name.split("/")
    if suite in CEC_SUITES:
        return cec.describe(CEC_SUITES[suite], int(member[1:]))
    if suite == "bbob":
        return bbob_problems.describe(int(member[1:]))
    if suite == "classic":
        return classic_problems.describe(member)
    return OF_FIXED_SIZE[name].describe()


def full_name(name: str) -> str:
    """Our own spelling. The numbers of a CEC or BBOB function are checked when it is made."""
    spelling = str(name).strip().lower()
    if re.fullmatch(r"cec20(17|22)/f[0-9]+", spelling) or bbob_problems.numbers_in(spelling):
        return spelling
    if numbered := re.fullmatch(r"cec2006/g([0-9]+)", spelling):
        return cec2006_problems.full_name(cec2006_problems.checked_number(int(numbered[1])))
    # A name without its suite is too short to resemble a full one, so it is matched here.
    for known in all_names():
        if known.endswith(f"/{spelling}"):
            raise ValueError(f"Unknown problem {name!r}. Did you mean {known!r}?")
    return checks.choose(name, all_names(), "problem")
