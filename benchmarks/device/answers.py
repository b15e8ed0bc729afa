"""Calls whose answers are known, so that a device can be checked against them and the CPU.

Each takes the options `devices` and `dtype`, and returns an error that should be about 0.
"""

import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp
from benchmarks.auto import cases, models

RANDOM = np.random.default_rng(0)
DESIGN = np.cos(np.outer(np.linspace(0, np.pi, 200), np.arange(8)))
MEASURED = DESIGN @ RANDOM.uniform(-1, 1, 8) + RANDOM.normal(0, 1e-3, 200)
CENTRES = RANDOM.uniform(-3, 3, (50, 2))


def missed(make, **options):
    """By how much the best run misses the optimum, as a share of its size or of 1."""
    with jax.enable_x64(True):
        problem = make().problem
    result = hp.minimize(problem, **options)
    errors = np.where(result.violation == 0, result.fun - problem.optimum, np.inf)
    return abs(errors.min()) / max(abs(problem.optimum), 1)


def linear_fit(**options):
    """In standard errors, from NumPy's answer and errors. Rounded matrix products would show."""
    found = hp.fit(lambda p, design: design @ p, DESIGN, MEASURED, [(-2, 2)] * 8, **options)
    best, (squares,), *_ = np.linalg.lstsq(DESIGN, MEASURED)
    errors = np.sqrt(np.diag(np.linalg.inv(DESIGN.T @ DESIGN)) * squares / (200 - 8))
    return np.max(np.abs([found.x - best, found.stderr - errors]) / errors) ** 2


def rippled(x, centre):
    return jnp.sum((x - centre) ** 2 + jnp.sin(3 * (x - centre)) ** 2)


def rows(**options):
    result = hp.minimize(rippled, [(-5, 5)] * 2, args=(hp.each(CENTRES),), **options)
    return np.max((result.x - CENTRES) ** 2)


def resumed(**options):
    """How far runs that were stopped and resumed end from unbroken ones."""
    solve = partial(hp.minimize, hp.suites.cec2017(5, 10), algorithm="de", runs=8, **options)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "search.npz")
        stopped = solve(checkpoint=path, callback=lambda result: result.nfev.max() > 5000)
        again, whole = solve(checkpoint=path), solve()
    return np.abs(again.x - whole.x).max() if stopped.nfev.max() < whole.nfev.min() else np.inf


CHECKS = {
    "HeDE-PSO": partial(missed, partial(models.lattice, 4), algorithm="hedepso", runs=8),
    "the default": partial(missed, partial(cases.cluster, 7, 2, -16.505384)),
    "constraints": partial(missed, models.welded_beam),
    "a fit with its errors": linear_fit,
    "rows": rows,
    "a resumed checkpoint": resumed,
}
LIMITS = {"float64": 1e-6, "float32": 1e-3}
