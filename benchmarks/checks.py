"""What the checks on a user's functions and data add to a warm call, in time and in memory.

    python benchmarks/checks.py [--rounds 15] [--float32]

Every call traces the objective, so the checks are what taking a job in costs beyond one trace.
"""

import argparse
import time
import tracemalloc

import jax
import jax.numpy as jnp
import measuring
import numpy as np

import hedepso_jax as hp
from hedepso_jax.runner.compiling.traces import freeze
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import make_job

BOX = hp.Box({"tau": 0.1, "amplitude": 0}, {"tau": 5, "amplitude": 5})  # not in sorted order


def decay(p, t, y):
    return jnp.mean((p["amplitude"] * jnp.exp(-t / p["tau"]) - y) ** 2)


def samples(count):
    t = np.linspace(0, 4, count, dtype=jnp.zeros(0).dtype)
    return t, 2 * np.exp(-t / 1.3)


def works():
    """name: (what makes the problem for each call, the call's budget)"""
    small, large = samples(60), samples(2_000_000)
    many = [np.full(9, float(index)) for index in range(100)]

    def with_many(p, arrays):
        return decay(p, *small) + sum(array.sum() for array in arrays)

    def with_new_data():
        y = small[1] * np.random.default_rng().uniform(0.5, 1)
        return hp.Problem(lambda p: decay(p, small[0], y), BOX)

    return {
        "a fit to 60 samples": (lambda: hp.Problem(decay, BOX, small), None),
        "the same with 1,000 evaluations": (lambda: hp.Problem(decay, BOX, small), 1000),
        "a closure over new data in each call": (with_new_data, None),
        "100 arrays in args": (lambda: hp.Problem(with_many, BOX, (many,)), None),
        "2 million samples in args, 100 evaluations": (lambda: hp.Problem(decay, BOX, large), 100),
        "the same in a closure": (lambda: hp.Problem(lambda p: decay(p, *large), BOX), 100),
    }


def seconds(work):
    started = time.process_time()
    jax.block_until_ready(work())
    return time.process_time() - started


def peak_megabytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def row(name, problem, budget, rounds):
    def job():
        return make_job(problem(), "hedepso", 0, budget, None, None, 0)

    parts = [
        lambda: hp.minimize(
            problem(),
            algorithm="hedepso",
            max_evals=budget,
            progress=False,
            dtype=measuring.dtype(),
        ),
        lambda: admit(job()),
        lambda: freeze(job()),
    ]
    parts[0]()
    call, checked, traced = np.median([list(map(seconds, parts)) for _ in range(rounds)], axis=0)
    added, memory = checked - traced, peak_megabytes(parts[1]) - peak_megabytes(parts[2])
    share = added / (call - added)
    return [name, f"{1000 * call:.0f}", f"{1000 * added:.1f}", f"{share:.1%}", f"{memory:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    measuring.configure(options.float32)
    rows = [row(name, *work, options.rounds) for name, work in works().items()]
    header = ["Work", "Warm call (ms)", "Checks (ms)", "They add", "Their peak (MB)"]
    title = f"Median CPU time of {options.rounds} rounds on {measuring.machine()}"
    measuring.table(title, header, rows)


if __name__ == "__main__":
    main()
