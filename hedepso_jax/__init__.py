"""Fast global optimisation in JAX. `minimize` is the front door."""

from hedepso_jax import studies, suites
from hedepso_jax.algorithms.hedepso import HeDEPSO
from hedepso_jax.algorithms.plus import HeDEPSOPlus
from hedepso_jax.algorithms.registry import algorithm
from hedepso_jax.core.compare import Score
from hedepso_jax.core.findings import Minima
from hedepso_jax.core.notices import HeDEPSOWarning
from hedepso_jax.core.result import History, Result, Status
from hedepso_jax.core.trees import where
from hedepso_jax.fitting.api import fit, least_squares, maximum_likelihood
from hedepso_jax.fitting.result import Fit
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.constraints import Constraints
from hedepso_jax.problem.host import host
from hedepso_jax.problem.noisy import noisy
from hedepso_jax.problem.problem import Problem
from hedepso_jax.problem.rows import each
from hedepso_jax.problem.variables import Choice, Free, Integer, Log, Periodic
from hedepso_jax.runner.asktell import AskTell
from hedepso_jax.runner.devices.placement import use_all_cores
from hedepso_jax.runner.minimize import minimize
from hedepso_jax.runner.scipy_method import scipy_method
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.bfgs import BFGS
from hedepso_jax.search.polish import LBFGS
from hedepso_jax.search.records import Context, Phase, Proposal, State

__version__ = "0.3.0"

__all__ = [
    "BFGS",
    "LBFGS",
    "Algorithm",
    "AskTell",
    "Box",
    "Choice",
    "Constraints",
    "Context",
    "Fit",
    "Free",
    "HeDEPSO",
    "HeDEPSOPlus",
    "HeDEPSOWarning",
    "History",
    "Integer",
    "Log",
    "Minima",
    "Periodic",
    "Phase",
    "Problem",
    "Proposal",
    "Result",
    "Score",
    "State",
    "Status",
    "algorithm",
    "each",
    "fit",
    "host",
    "least_squares",
    "maximum_likelihood",
    "minimize",
    "noisy",
    "scipy_method",
    "studies",
    "suites",
    "use_all_cores",
    "where",
]
