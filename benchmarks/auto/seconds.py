"""Seconds until the call returns, each run in a new process. Compiling is timed, imports not.

We get no target. Neither does `dual_annealing` as it comes, whose answer may thus be wrong. The
other peers are told the answer, and are stopped as soon as they touch it.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np

import hedepso_jax as hp
from benchmarks import measuring
from benchmarks.auto.models import MODELS
from benchmarks.auto.reporting import count, figure, header, kept, line, mean_ratio, ratio

ROOT = Path(__file__).resolve().parents[2]


def ours(case, algorithm, seed):
    options = {"algorithm": algorithm, "seed": seed, "progress": False}
    seconds, result = measuring.timed(lambda: hp.minimize(case.problem, **options))
    return {"seconds": seconds, "is_solved": bool(case.is_solved_by(result))}


def peer(case, function, *arguments):
    from benchmarks.auto import peers  # so that our processes have not imported what it does

    if function == "run":
        return peers.run(arguments[0], case, *arguments[1:])
    return getattr(peers, function)(case, *arguments)


def in_new_process(work, name, *arguments):
    """`work(case, *arguments)`, with no cache on disk."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, "-m", __name__, json.dumps([work.__name__, name, *arguments])]
    return json.loads(subprocess.check_output(command, env=environment, cwd=ROOT).splitlines()[-1])


def peers_runs(name, options):
    """The quickest set-up that is told the answer, its runs, and those of `dual_annealing`."""
    run, seeds = partial(in_new_process, peer, name), range(options.runs)
    set_up = run("quickest", options.runs, options.seconds)
    told = [run("run", set_up, seed, options.seconds) for seed in seeds]
    if MODELS[name]().problem.conditions:  # which it cannot take
        return set_up, told, []
    return set_up, told, [run("plain_dual_annealing", seed) for seed in seeds]


def mean_seconds(runs):
    return np.mean([run["seconds"] for run in runs]) if runs else np.inf


def cell(runs):
    return f"{figure(mean_seconds(runs))} ({count([run['is_solved'] for run in runs])})"


def compare(cases, options):
    """Each figure is the mean of the runs, solved or not, with the solved ones in brackets."""
    header("Problem", "Ours", "Told", "Its set-up", "dual_annealing", "÷ told", "÷ dual_annealing")
    pairs, seeds = [], range(options.seed, options.seed + options.runs)
    for name in cases:
        key = f"seconds, {name}, {options.runs} runs of {options.seconds:g} s"
        set_up, told, plain = kept(options.peers, key, partial(peers_runs, name, options))
        own = [in_new_process(ours, name, options.algorithm, seed) for seed in seeds]
        pairs.append([(mean_seconds(own), mean_seconds(runs)) for runs in (told, plain)])
        ratios = (ratio(*pair) for pair in pairs[-1])
        line(name, cell(own), cell(told), set_up, cell(plain) if plain else "-", *ratios)
    line("all", *[""] * 4, *map(mean_ratio, zip(*pairs, strict=True)))


def main():
    work, name, *arguments = json.loads(sys.argv[1])
    measuring.configure(float32=False)
    if work == "peer":  # waiting for another thread would double the cost of its small calls
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.devices()
    print(json.dumps({"ours": ours, "peer": peer}[work](MODELS[name](), *arguments)))


if __name__ == "__main__":
    main()
