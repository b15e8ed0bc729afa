"""Time and memory against the number of samples, each size in a new process."""

import json
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp
from benchmarks import measuring
from benchmarks.auto.reporting import figure, header, line

TRUTH = np.array([2, 2.5, 0.5, 1.2, 5, 0.7, 1.6, 7.5, 0.4, 0.2])
BOUNDS = [(0, 5), (0, 10), (0.1, 3)] * 3 + [(-1, 1)]


def model(p, x, numpy=jnp):
    return p[9] + sum(p[k] * numpy.exp(-0.5 * ((x - p[k + 1]) / p[k + 2]) ** 2) for k in (0, 3, 6))


def measure(size, seed):
    x, noise = np.linspace(0, 10, size), np.random.default_rng(seed).normal(0, 0.1, size)
    y = model(TRUTH, x, np) + noise
    seconds, found = measuring.timed(lambda: hp.fit(model, x, y, BOUNDS, progress=False))
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return bool(found.fun <= noise @ noise), seconds, int(found.njev), peak


def scale(options):
    header("Samples", "Solved", "Seconds", "Jacobians", "ms a Jacobian", "Peak GB")
    for size in options.sizes:
        command = [sys.executable, "-m", __name__, str(size), str(options.seed)]
        is_solved, seconds, steps, peak = json.loads(subprocess.check_output(command))
        line(
            f"{size:,}",
            is_solved,
            *map(figure, (seconds, steps, 1e3 * seconds / steps, peak / 1e9)),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
