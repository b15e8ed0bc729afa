"""Seconds from the call to the answer, each run in a new process. Compiling is timed, imports not.

For a warm cache, another process has first minimised twice the objective. That is a different
program, which takes a search through much the same stages.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax

import hedepso_jax as hp
from benchmarks import measuring
from benchmarks.auto import reporting
from benchmarks.auto.models import MODELS
from benchmarks.auto.reporting import count, figure, header, kept, line, mean_ratio, ratio
from hedepso_jax.core import trees

ROOT = Path(__file__).resolve().parents[2]


def ours(case, algorithm, seed, has_target):
    options = {"algorithm": algorithm, "seed": seed, "target": case.target if has_target else None}
    seconds, result = measuring.timed(lambda: hp.minimize(case.problem, progress=False, **options))
    return {"seconds": seconds, "is_solved": bool(case.is_solved_by(result))}


def warm_up(case, algorithm, seeds):
    objective = trees.wrap_static(lambda *given: 2 * case.problem.fun(*given))
    twin = trees.changed(case.problem, function=objective)
    for seed in seeds:
        hp.minimize(twin, algorithm=algorithm, seed=seed, target=2 * case.target, progress=False)


def peer(case, function, *arguments):
    from benchmarks.auto import peers  # so that our processes have not imported what it does

    if function == "quickest":
        return peers.quickest(case, *arguments)
    set_up, seed, seconds = arguments
    return peers.run(set_up, case, seed, seconds)


def in_new_process(work, name, *arguments, cache=None):
    """`work(case, *arguments)`, with the folder `cache` for the solver, or else an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"XDG_CACHE_HOME": str(cache or empty)}
        for variable in ("JAX_COMPILATION_CACHE_DIR", "HEDEPSO_CACHE_DIR"):
            environment.pop(variable, None)
        command = [sys.executable, "-m", __name__, json.dumps([work.__name__, name, *arguments])]
        output = subprocess.check_output(command, env=environment, cwd=ROOT)
    return json.loads(output.splitlines()[-1])


def our_runs(name, options):
    """With a warm cache, and with an empty one. Then the first seed, warm, with no target."""
    seeds = list(range(options.seed, options.seed + options.runs))
    run = partial(in_new_process, ours, name, options.algorithm)

    def warm(seed, has_target):
        with tempfile.TemporaryDirectory() as copy:  # so that no timed run warms the next
            shutil.copytree(warmed, copy, dirs_exist_ok=True)
            return run(seed, has_target, cache=copy)

    with tempfile.TemporaryDirectory() as warmed:
        in_new_process(warm_up, name, options.algorithm, seeds, cache=warmed)
        rounds = [(warm(seed, True), run(seed, True)) for seed in seeds]
        return *zip(*rounds, strict=True), [warm(seeds[0], False)]


def scipy_runs(name, options):
    set_up = in_new_process(peer, name, "quickest", options.runs, options.seconds)
    run = partial(in_new_process, peer, name, "run", set_up)
    return set_up, [run(seed, options.seconds) for seed in range(options.runs)]


def cost(runs):
    return reporting.for_a_success(
        *([run[key] for run in runs] for key in ("seconds", "is_solved"))
    )


def cell(runs):
    return f"{figure(cost(runs))} ({count([run['is_solved'] for run in runs])})"


def compare(cases, options):
    """Each figure is the seconds for a success, with the solved runs in brackets."""
    header("Problem", "Warm", "Empty", "Warm, no target", "SciPy", "Set-up", "Warm ÷", "Empty ÷")
    pairs = []
    for name in cases:
        key = f"seconds, {name}, {options.runs} runs of {options.seconds:g} s"
        set_up, theirs = kept(options.peers, key, partial(scipy_runs, name, options))
        warm, empty, unaided = our_runs(name, options)
        pairs.append([(cost(runs), cost(theirs)) for runs in (warm, empty)])
        ratios = (ratio(*pair) for pair in pairs[-1])
        line(name, *map(cell, (warm, empty, unaided, theirs)), set_up, *ratios)
    line("all", *[""] * 5, *map(mean_ratio, zip(*pairs, strict=True)))


def main():
    work, name, *arguments = json.loads(sys.argv[1])
    measuring.configure(float32=False)
    if work == "peer":  # waiting for another thread would double the cost of its small calls
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.devices()
    chosen = {"ours": ours, "warm_up": warm_up, "peer": peer}[work]
    print(json.dumps(chosen(MODELS[name](), *arguments)))


if __name__ == "__main__":
    main()
