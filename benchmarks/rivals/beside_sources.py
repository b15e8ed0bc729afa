"""Our kept runs of CMA-ES and RDEx, beside pycma's and minionpy's, on CEC2017 at 10D.

python -m benchmarks.rivals.beside_sources [CMA-ES] [RDEx]
"""

import argparse

import cma
import minionpy
import numpy as np
from scipy.stats import mannwhitneyu

from benchmarks.measuring import table
from hedepso_jax import studies

DIM, BUDGET, SOLVED = 10, 100_000, 1e-8
NUMBERS = (1, *range(3, 31))


def by_pycma(function, optimum, seed):
    random, values = np.random.default_rng(seed), []

    def counted(points):
        values.extend(found := function(np.array(points).tolist()))
        return found

    options = {"bounds": [-100, 100], "seed": seed + 1, "verbose": -9}
    options |= {"maxfevals": BUDGET, "ftarget": optimum + SOLVED}
    cma.fmin2(
        None,
        lambda: random.uniform(-100, 100, DIM),
        60,
        options,
        parallel_objective=counted,
        restarts=9,
    )
    return min(values[:BUDGET])


def by_minionpy(function, optimum, seed):
    search = minionpy.RDEX(
        function, [(-100, 100)] * DIM, maxevals=BUDGET, seed=seed, options={"x_tol": 0.0}
    )
    return search.optimize().fun


# pycma takes some seconds for a run, so it gets every fourth function and fewer runs.
PEERS = {"CMA-ES": (by_pycma, NUMBERS[3::4], 10), "RDEx": (by_minionpy, NUMBERS, 15)}


def rounded(errors):
    """So that runs in one minimum tie."""
    return [float(f"{error:.4g}") if error >= SOLVED else 0.0 for error in errors]


def compare(label):
    solve, numbers, runs = PEERS[label]
    kept, rows = studies.load("kept:cec2017-10d"), []
    for number in numbers:
        function, optimum = minionpy.CEC2017Functions(number, DIM), 100 * number
        theirs = rounded(solve(function, optimum, seed) - optimum for seed in range(runs))
        ours = rounded(kept.select(label, f"cec2017/f{number}").runs["error"])
        p_value = mannwhitneyu(ours, theirs).pvalue if len({*ours, *theirs}) > 1 else 1.0
        figures = np.median(ours), np.median(theirs), p_value
        rows.append([f"f{number}", *(f"{figure:.3g}" for figure in figures)])
    table(f"{label}: median errors", ["", "Ours", "Theirs", "p"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labels", nargs="*", default=list(PEERS))
    for each in parser.parse_args().labels:
        compare(each)
