"""HeDE-PSO Plus beside other libraries' global optimisers, on the applied problems.

    python benchmarks/applied.py [--runs 8] [--out applied-runs]

All get 10,000·D evaluations, and stop within 1e-6 of the optimum (relative, if it is above 1). A
gradient costs three, or one in HeDE-PSO's polish. Each works on one core, and no compilation is
timed. On each problem a peer keeps the set-up that solves the most runs, and then the fastest.

It is slow, so each solver's result on a problem is saved in `--out`, and the same command resumes.
Delete that folder after changing a solver or the machine.
"""

import argparse
import functools
import itertools
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import applied_peers
import jax
import numpy as np
from measuring import table, timed

import hedepso_jax as hp

OURS = {"HeDE-PSO Plus": "hedepso-plus", "HeDE-PSO": "hedepso"}
SOLVERS = [*OURS, *applied_peers.PEERS]
PROBLEMS = [name for name in hp.suites.names() if name.startswith("applied/")]
TUNED_ON = {"lennard_jones_13", "morse_13", "mgh10", "enso", "pinene"}  # Plus's defaults


def take_a_core(cores):
    os.sched_setaffinity(0, {cores.get()})
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    # Waiting for another thread would double the cost of the peers' small calls.
    jax.config.update("jax_cpu_enable_async_dispatch", False)


def measure(name, solver, runs):
    """A solver's solved runs on one problem, and the seconds of all its runs."""
    problem = hp.suites.get(name)
    budget, target = 10_000 * problem.dim, problem.optimum + 1e-6 * max(abs(problem.optimum), 1)
    if solver in OURS:
        options = {"algorithm": OURS[solver], "runs": runs, "target": target, "progress": False}
        work = functools.partial(hp.minimize, problem, max_evals=budget, **options)
        work()  # with a smaller budget it could be stepped, and leave the fused loop uncompiled
        seconds, result = timed(work)
        return np.sum(np.asarray(result.fun) <= target), seconds
    best = (runs, np.inf)  # failures, and then seconds
    for set_up in applied_peers.PEERS[solver]:
        attempt = (0, 0.0)
        for seed in range(runs):
            is_solved, seconds = applied_peers.run(*set_up, problem, budget, target, seed)
            attempt = (attempt[0] + (not is_solved), attempt[1] + seconds)
            if attempt > best:  # neither can fall again
                break
        best = min(best, attempt)
    return runs - best[0], best[1]


def saved_or_measured(folder, runs, case):
    name, solver = case
    path = folder / f"{name.partition('/')[2]}, {solver}, {runs} runs.json"
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps([float(figure) for figure in measure(*case, runs)]))
        partial.replace(path)
    return json.loads(path.read_text())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=8)
    parser.add_argument("--out", type=Path, default="applied-runs")
    options = parser.parse_args()
    runs = options.runs
    options.out.mkdir(parents=True, exist_ok=True)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("spawn")
    cores, available = context.Queue(), os.sched_getaffinity(0)
    for core in available:
        cores.put(core)
    with ProcessPoolExecutor(len(available), context, take_a_core, (cores,)) as pool:
        work = functools.partial(saved_or_measured, options.out, runs)
        found = list(pool.map(work, itertools.product(PROBLEMS, SOLVERS)))
    found = np.reshape(found, (len(PROBLEMS), len(SOLVERS), 2))
    rows = [
        [f"`{name.partition('/')[2]}`", *(f"{count:.0f} in {time:.2f} s" for count, time in row)]
        for name, row in zip(PROBLEMS, found, strict=True)
    ]
    is_held_out = np.array([name.partition("/")[2] not in TUNED_ON for name in PROBLEMS])
    for label, part in (("", found), (", held out", found[is_held_out])):
        solved, seconds = part.sum(axis=0).T
        rows.append([f"solved{label}", *(f"{count / runs / len(part):.0%}" for count in solved)])
        rows.append([f"solved runs a second{label}", *(f"{rate:.3g}" for rate in solved / seconds)])
    table(f"Solved runs of {runs}, and the time of all", ["", *SOLVERS], rows)


if __name__ == "__main__":
    main()
