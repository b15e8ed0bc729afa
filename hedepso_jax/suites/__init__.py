"""Ready-made problems: the CEC and BBOB suites, classic functions, designs and applications."""

from hedepso_jax.suites.applied_problems.problems import applied
from hedepso_jax.suites.bbob_problems.problems import bbob
from hedepso_jax.suites.catalogue import get, names
from hedepso_jax.suites.cec.problems import cec2017, cec2022
from hedepso_jax.suites.cec2006_problems.problems import cec2006
from hedepso_jax.suites.classic_problems import classic
from hedepso_jax.suites.engineering_problems import engineering

__all__ = [
    "applied",
    "bbob",
    "cec2006",
    "cec2017",
    "cec2022",
    "classic",
    "engineering",
    "get",
    "names",
]
