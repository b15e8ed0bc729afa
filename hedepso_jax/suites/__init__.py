"""Ready-made problems: two CEC suites, classic functions, engineering designs and applications."""

from hedepso_jax.suites.applied_problems.problems import applied
from hedepso_jax.suites.catalogue import get, names
from hedepso_jax.suites.cec.problems import cec2017
from hedepso_jax.suites.cec2006_problems.problems import cec2006
from hedepso_jax.suites.classic_problems import classic
from hedepso_jax.suites.engineering_problems import engineering

__all__ = ["applied", "cec2006", "cec2017", "classic", "engineering", "get", "names"]
