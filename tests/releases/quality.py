"""Small searches, cut short so that their errors show how fast each part of the package works."""

import numpy as np
from scipy import stats

import hedepso_jax as hp

RUNS = 64
SOLVED = 1e-8  # smaller errors are rounding, which differs between machines
# The chance that a case fails only because its random numbers have changed.
FALSE_ALARM = 1e-4

# name: (algorithm, problem, dimension, budget). Errors are stored for these: add, never edit.
CASES = {
    "swarm": ("hedepso-nols", "classic/ackley", 5, 3000),
    "bfgs": ("hedepso", "classic/rosenbrock", 8, 450),
    "sqp": ("hedepso", "engineering/spring", None, 90),
    "plus": ("hedepso-plus", "classic/rosenbrock", 4, 500),
    "l-shade": ("l-shade", "classic/ackley", 5, 2000),
    "rdex": ("rdex", "classic/ackley", 5, 1000),
    "cma-es": ("cma-es", "classic/ackley", 5, 500),
    "auto": ("auto", "classic/rosenbrock", 8, 150),
}


def errors(name, seed=0, budget_share=1.0):
    """The error of each run, to four digits. An infeasible run's is infinite."""
    algorithm, problem, dim, budget = CASES[name]
    problem, budget = hp.suites.get(problem, dim), round(budget * budget_share)
    result = hp.minimize(problem, algorithm=algorithm, runs=RUNS, seed=seed, max_evals=budget)
    is_feasible = np.isfinite(result.fun) & (result.violation == 0)
    found = np.where(is_feasible, np.maximum(result.fun - problem.optimum, SOLVED), np.inf)
    return [float(f"{error:.4g}") for error in found]


def chance_of(found, released):
    """The chance of errors as large as those `found`, if the search is as good as it was."""
    return stats.mannwhitneyu(found, released, alternative="greater").pvalue
