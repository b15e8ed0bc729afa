"""The problems of each row, as {name: function that makes the case}. Make them in float64."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.suites.applied_problems.clusters import lennard_jones

HALVES = {"tuning": slice(0, None, 2), "unseen": slice(1, None, 2), "all": slice(None)}


class Case(NamedTuple):
    """A run is solved if it holds a feasible value within `tolerance` of the optimum."""

    problem: hp.Problem
    tolerance: float

    @property
    def target(self):
        return self.problem.optimum + self.tolerance

    @property
    def budget(self):
        return 10_000 * self.problem.dim

    def is_solved_by(self, result):
        return (np.asarray(result.fun) <= self.target) & (np.asarray(result.violation) == 0)


def half(cases, which):
    """Every other case. The first is for tuning."""
    return dict(list(cases.items())[HALVES[which]])


def to_six_digits(problem):
    return Case(problem, 1e-6 * max(abs(problem.optimum), 1))


def ready_made(name, tolerance=None, dim=None):
    problem = hp.suites.get(name, dim)
    return to_six_digits(problem) if tolerance is None else Case(problem, tolerance)


def suite(prefix, **options):
    return {
        name.partition("/")[2]: partial(ready_made, name, **options)
        for name in hp.suites.names()
        if name.startswith(f"{prefix}/")
    }


def rotated_bowl(dim, condition, seed=0):
    """A quadratic whose Hessian has this condition number, and whose centre is not the box's."""
    random = np.random.default_rng(seed)
    rotation = np.linalg.qr(random.normal(size=(dim, dim)))[0]
    axes = np.geomspace(1, np.sqrt(condition), dim)[:, None] * rotation

    def bowl(x, axes, centre):
        return jnp.sum((axes @ (x - centre)) ** 2)

    args = axes, random.uniform(-4, 4, dim)
    return to_six_digits(hp.Problem(bowl, [(-5, 5)] * dim, args, optimum=0))


def cluster(atoms, edge, optimum):
    """The published energies have six decimals."""
    return Case(hp.Problem(lennard_jones, [(-edge, edge)] * 3 * atoms, optimum=optimum), 1e-6)


def bbob(number, dim=10, instances=(1, 2, 3)):
    """A list of cases, one for each instance."""
    import cocoex

    def case(instance):
        function = cocoex.BareProblem("bbob", number, dim, instance)
        on_host = hp.host(lambda x: function(x))
        return Case(hp.Problem(on_host, [(-5, 5)] * dim, optimum=function.best_value()), 1e-7)

    return [case(instance) for instance in instances]


def gaussian_wells(x, centres, widths, depths):
    return jnp.min(-depths * jnp.exp(-jnp.mean(((x - centres) / widths) ** 2, axis=1)))


def wells(dim, count, instances=8):
    """A list of cases with `count` wells each. The deepest is no wider than the others."""

    def case(seed):
        random = np.random.default_rng([dim, count, seed])
        centres = random.uniform(-4.5, 4.5, (count, dim))
        widths = np.exp(
            random.uniform(0, 1.2, (count, 1)) + random.uniform(-0.3, 0.3, (count, dim))
        )
        args = centres, widths, np.append(1, random.uniform(0.3, 0.95, count - 1))
        return Case(hp.Problem(gaussian_wells, [(-5, 5)] * dim, args, optimum=-1), 1e-6)

    return [case(seed) for seed in range(instances)]


WELLS = {
    f"{count}_wells_{dim}d": partial(wells, dim, count)
    for dim, count in ((2, 3), (3, 2), (2, 10), (3, 20), (6, 3), (8, 2), (6, 10), (8, 20))
}
CONSTRAINED = {
    f"g{number:02}": partial(ready_made, f"cec2006/g{number}", 1e-4)
    for number in (2, 3, 5, 10, 13, 14, 15, 17, 18, 19, 21, 23)
} | suite("engineering", tolerance=SOLVED)
APPLIED = suite("applied") | {"bowl_60": partial(rotated_bowl, 60, 1e6)}
_SMALL = [(3, 5), (4, 5), (15, 5), (16, 5), (21, 5), (22, 5), (17, 2), (20, 2), (24, 2), (19, 2)]
SMALL_BBOB = {
    f"f{number}_{dim}d": partial(ready_made, f"bbob/f{number}", 1e-6, dim)
    for number, dim in [*_SMALL, (7, 5), (13, 5), (20, 5), (18, 5)]
}
ROSENBROCK = {"rosenbrock_200": partial(ready_made, "classic/rosenbrock", 1e-8, 200)}
BBOB = {f"f{number}": partial(bbob, number) for number in range(1, 25)}
CLUSTER = {"lennard_jones_38": partial(cluster, 38, 2.5, -173.928427)}
CEC2017 = suite("cec2017", tolerance=SOLVED, dim=30)
