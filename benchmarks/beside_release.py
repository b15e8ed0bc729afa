"""The working tree's time to compile and its throughput, as ratios to those of a git revision.

    python benchmarks/beside_release.py [REVISION] [--rounds 5] [--workloads hedepso plus]

The two take turns, each in a new process with an empty cache, so that a machine's drift falls on
both. A workload may use only names that both have.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import measuring
import numpy as np

import hedepso_jax as hp

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "b634ea0"
WARM_CALLS = 3


def solving(problem, dim=None, **options):
    """Make the problem, which is not timed, and return the call that is."""
    problem = hp.suites.get(problem, dim)
    return lambda: hp.minimize(problem, progress=False, **options)


WORKLOADS = {
    "hedepso": lambda: solving("cec2017/f5", 30, runs=16, algorithm="hedepso"),
    "plus": lambda: solving("cec2017/f5", 30, runs=16, algorithm="hedepso-plus"),
    "constrained": lambda: solving("engineering/speed_reducer", runs=256, algorithm="hedepso"),
    "l-shade": lambda: solving("cec2017/f5", 30, runs=16, algorithm="l-shade"),
}
# The figures that `measure` returns, with their titles.
FIGURES = {
    "first": "First call, s",
    "compile": "Compiling, s",
    "throughput": "Million evaluations/s",
}


def measure(workload):
    """The figures of one workload, in a process that has compiled nothing."""
    measuring.configure(float32=False)
    jax.devices()
    solve = WORKLOADS[workload]()
    first, result = measuring.timed(solve)
    warm = statistics.median(measuring.timed(solve)[0] for _ in range(WARM_CALLS))
    evaluations = int(np.asarray(result.nfev).sum(dtype=np.int64))
    return {"first": first, "compile": first - warm, "throughput": evaluations / warm / 1e6}


def measure_in(tree, workload):
    with tempfile.TemporaryDirectory() as cache:
        return run_in(tree, cache, __file__, workload)


def run_in(tree, cache, script, *words):
    """A script's `--measure` in a new process, which imports the package from `tree`."""
    environment = os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": cache}
    for name in ("JAX_COMPILATION_CACHE_DIR", "HEDEPSO_CACHE_DIR"):
        environment.pop(name, None)
    command = [sys.executable, script, "--measure", *words]
    figures = json.loads(subprocess.check_output(command, env=environment).splitlines()[-1])
    if Path(figures["tree"]) != tree:
        raise RuntimeError(f"Python imported the package from {figures['tree']}, not from {tree}.")
    return figures


def unpack(revision, folder):
    archive = folder / "package.tar"
    subprocess.run(["git", "archive", "-o", archive, revision, "hedepso_jax"], cwd=ROOT, check=True)
    subprocess.run(["tar", "-xf", archive], cwd=folder, check=True)


def compare(workload, earlier, rounds):
    """A row for each figure: the two medians, and the median and range of the rounds' ratios."""
    found = {earlier: [], ROOT: []}
    for turn in range(rounds):
        for tree in (ROOT, earlier) if turn % 2 else (earlier, ROOT):
            found[tree].append(measure_in(tree, workload))
    for figure, title in FIGURES.items():
        then, now = (np.array([each[figure] for each in found[tree]]) for tree in (earlier, ROOT))
        medians = (f"{np.median(values):.3g}" for values in (then, now))
        yield [workload, title, *medians, measuring.ratio(now, then)]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("revision", nargs="?", default=FIRST_RELEASE)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--measure", choices=WORKLOADS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        tree = Path(hp.__file__).resolve().parents[1]
        print(json.dumps({"tree": str(tree), **measure(options.measure)}))
        return
    if options.rounds < 1:
        parser.error("--rounds must be at least 1.")
    with tempfile.TemporaryDirectory() as folder:
        earlier = Path(folder).resolve()
        unpack(options.revision, earlier)
        rows = [row for name in options.workloads for row in compare(name, earlier, options.rounds)]
    measuring.configure(float32=False)
    header = ["Workload", "Figure", options.revision, "Working tree", "Ratio (range)"]
    measuring.table(f"Medians of {options.rounds} rounds on {measuring.machine()}", header, rows)


if __name__ == "__main__":
    main()
