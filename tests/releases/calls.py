"""The calls whose checkpoints are stored. A checkpoint knows its call, so add and never edit."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp

host_points = []  # where `host_valley` was called


def valley(x, centre):
    """Rosenbrock's function, moved so that its minimum of 2 is at `centre`."""
    z = x - centre + 1
    return 2 + (100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2).sum()


def host_valley(x, centre):
    host_points.append(x)
    return valley(np.asarray(x), centre)


def distance(x):
    return jnp.sum((x - jnp.array([2.4, 1.5, 1.5, 0.5])) ** 2)


def shortfall(x):
    return 4 - x[1] - x[2]


def misfit(parameters):
    wanted = jnp.array([[1.0, -2.0], [0.5, 1.5]])
    return (parameters["tau"] - 7) ** 2 + jnp.sum(jnp.abs(parameters["gain"] - wanted) ** 1.5)


def part_and_bore(p):
    value = jnp.log(p["rate"] / 0.01) ** 2 - jnp.cos(p["phase"] - 3) + (p["weight"] - 4) ** 2
    return value + (p["bore"] * p["layers"] - 25) ** 2


@dataclasses.dataclass(frozen=True)
class Call:
    """`answer` is the minimum, flat, from the formula. The call stops after `midway` points."""

    arguments: Callable[[], dict]  # built late, in the call's precision
    midway: int
    answer: list[float]
    tolerance: float
    precision: str = "float64"

    def solve(self, **options):
        return hp.minimize(**self.arguments(), history=20, **options)

    def is_midway(self, result):
        return np.min(result.nfev) >= self.midway


CALLS = {
    "default": Call(
        lambda: {
            "fun": valley,
            "bounds": [(-2, 3)] * 3,
            "args": (np.array([0.5, 1.0, 1.5]),),
            "x0": [2, 2, 2],
            "max_evals": 6000,
        },
        midway=3000,
        answer=[0.5, 1.0, 1.5],
        tolerance=1e-4,
    ),
    "plus": Call(
        lambda: {
            "fun": valley,
            "bounds": [(-2, 3)] * 5,
            "args": (0.5,),
            "algorithm": hp.HeDEPSOPlus(population_size=30, opening_share=0.05),
            "runs": 2,
            "seed": 1,
            "max_evals": 8000,
        },
        midway=180,
        answer=[0.5] * 5,
        tolerance=1e-4,
    ),
    "constrained-integers": Call(
        lambda: {
            "fun": distance,
            "bounds": [(0, 6), (-5, 5), (-5, 5), (-5, 5)],
            "constraints": hp.Constraints(inequalities=shortfall),
            "integrality": [True, False, False, False],
            "algorithm": hp.algorithm("jade", population_size=30, polish=hp.BFGS()),
            "runs": 2,
            "seed": 2,
            "max_evals": 6000,
        },
        midway=900,  # while ε is still falling
        answer=[2, 2, 2, 0.5],
        tolerance=1e-5,
    ),
    "host": Call(
        lambda: {
            "fun": hp.host(host_valley),
            "bounds": [(-2, 3)] * 2,
            "args": (0.25,),
            "algorithm": hp.HeDEPSO(population_size=20),
            "seed": 3,
            "max_evals": 2000,
        },
        midway=900,
        answer=[0.25, 0.25],
        tolerance=1e-4,
    ),
    # The keys are not in the order in which JAX sorts them.
    "pytree-float32": Call(
        lambda: {
            "fun": misfit,
            "bounds": hp.Box(
                {"tau": 5.0, "gain": np.full((2, 2), -3.0)},
                {"tau": 10.0, "gain": np.full((2, 2), 3.0)},
            ),
            "algorithm": hp.HeDEPSO(population_size=20, polish=hp.LBFGS()),
            "seed": 4,
            "max_evals": 5000,
        },
        midway=800,
        answer=[1, -2, 0.5, 1.5, 7],
        tolerance=1e-3,
        precision="float32",
    ),
    "kinds-of-variable": Call(
        lambda: {
            "fun": part_and_bore,
            "bounds": {
                "rate": hp.Log(1e-6, 1),
                "weight": (0, None),
                "phase": hp.Periodic(-np.pi, np.pi),
                "layers": hp.Integer(1, 3),
                "bore": hp.Choice([6.3, 8, 12.5]),
            },
            "algorithm": hp.algorithm("rdex", population_size=30, polish=hp.LBFGS()),
            "seed": 5,
            "max_evals": 5000,
        },
        midway=500,
        answer=[12.5, 2, 3, 0.01, 4],
        tolerance=1e-4,
    ),
    "rows": Call(
        lambda: {
            "fun": valley,
            "bounds": [(-2, 3)] * 2,
            "args": (hp.each(np.array([0.5, 1.5])),),
            "algorithm": "cma-es",
            "seed": 6,
            "max_evals": 3000,
        },
        midway=100,
        answer=[[0.5, 0.5], [1.5, 1.5]],
        tolerance=1e-4,
    ),
}


def figures(result):
    """A result as lists, with a row for each run. The keys of a dict are taken in sorted order."""
    runs = np.size(result.fun)
    parts = (
        [result.x[key] for key in sorted(result.x)] if isinstance(result.x, dict) else [result.x]
    )
    found = {"x": np.hstack([np.reshape(part, (runs, -1)) for part in jax.device_get(parts)])}
    for name in ("fun", "violation", "nfev", "njev", "nit"):
        found[name] = np.reshape(getattr(result, name), runs)
    for name in ("nfev", "fun", "violation", "diversity"):
        found[f"history.{name}"] = np.reshape(getattr(result.history, name), (runs, -1))
    return {name: array.tolist() for name, array in found.items()}


def on_a_line(algorithm, **options):
    """Its minimum is (1.5, 1.5). Version 0.2.0 took any point within 1e-4 of the line."""
    line = hp.Constraints(equalities=lambda x: x[0] + x[1] - 3)
    options |= {"constraints": line, "algorithm": algorithm, "max_evals": 3000}
    return hp.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, **options)
