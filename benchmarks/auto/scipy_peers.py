"""SciPy's global optimisers, on a compiled objective and one budget counter.

Each sees every variable scaled to [-2, 2], which suits their default step sizes.

Within bounds, the first step of SciPy's L-BFGS-B is the whole gradient, which often ends a descent
at once and sometimes finds a corner that matters. So a peer may descend either way: see `Counter`.
"""

import functools
import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

GRADIENT_COST = 3
EDGE = 2.0
WORST = 1e300  # in the place of NaN and infinity, which end SciPy's line search


class Finished(Exception):
    """The target is reached, or the next call is not affordable."""


def mirrored(z, numpy):
    """The share of each range at `z`, when the box is mirrored at each face."""
    turn = (z + EDGE) / (2 * EDGE) % 2
    return numpy.where(turn <= 1, turn, 2 - turn)


@functools.cache
def compiled(problem, shape):
    """The values of a batch, the value of a point, or with None its value and gradient."""
    lower, upper = problem.box.lower, problem.box.upper

    def value(z):
        return problem(lower + mirrored(z, jnp) * (upper - lower))

    def with_gradient(z):
        found, gradient = jax.value_and_grad(value)(z)
        return jnp.append(gradient, found)

    function = with_gradient if shape is None else value if len(shape) == 1 else jax.vmap(value)
    function = jax.jit(function)
    function(np.zeros(shape or problem.dim))
    return function


class Counter:
    """An objective that charges for each call, and keeps compilation off the clock.

    A descent that `is_careful` has no bounds of its own, so its first step is short. It sees the
    box mirrored at each face. The other kind gives the bounds to L-BFGS-B.
    """

    def __init__(self, problem, budget, target, is_careful):
        self.is_careful = is_careful
        self.problem, self.left, self.target = problem, budget, target
        self.best, self.compiling, self.programs = np.inf, 0.0, {}
        self.bounds = optimize.Bounds(np.full(problem.dim, -EDGE), np.full(problem.dim, EDGE))

    def _call(self, shape, z, cost):
        if cost > self.left:
            raise Finished
        if shape not in self.programs:
            started = time.perf_counter()
            self.programs[shape] = compiled(self.problem, shape)
            self.compiling += time.perf_counter() - started
        self.left -= cost
        return np.asarray(self.programs[shape](z))

    def _record(self, value):
        self.best = min(self.best, value)
        if self.best <= self.target:
            raise Finished

    def value(self, z):
        values = np.fmin(self._call(z.shape, z, z.size // self.problem.dim), WORST)
        self._record(values.min())
        return values

    def value_and_gradient(self, z, cost=GRADIENT_COST):
        both = self._call(None, z, cost)
        if not np.isfinite(both).all():
            return WORST, np.zeros(len(z))
        self._record(both[-1])
        return both[-1], both[:-1]

    def anywhere(self, random):
        return random.uniform(-EDGE, EDGE, self.problem.dim)

    def descent(self):
        """L-BFGS-B. With its default tolerances it stops short of the regressions' targets."""
        options = {"ftol": 1e-12, "gtol": 1e-7}
        bounds = None if self.is_careful else self.bounds
        return {"method": "L-BFGS-B", "jac": True, "bounds": bounds, "options": options}


def multi_start(counter, random):
    optimize.minimize(counter.value_and_gradient, counter.anywhere(random), **counter.descent())


def basinhopping(counter, random, **options):
    options |= {"minimizer_kwargs": counter.descent(), "rng": random}
    optimize.basinhopping(counter.value_and_gradient, counter.anywhere(random), **options)


def dual_annealing(counter, random):
    def gradient(z):  # SciPy has just paid for the value there
        return counter.value_and_gradient(z, GRADIENT_COST - 1)[1]

    def descend(value, start, **_):  # SciPy would discard a minimum in a mirror image
        found = optimize.minimize(value, start, **counter.descent() | {"jac": gradient})
        found.x = EDGE * (2 * mirrored(found.x, np) - 1)
        return found

    local = {"method": descend}
    optimize.dual_annealing(counter.value, counter.bounds, minimizer_kwargs=local, rng=random)


def differential_evolution(counter, random):
    generations = max(int(0.9 * counter.left) // (15 * counter.problem.dim) - 1, 0)
    options = {"vectorized": True, "updating": "deferred", "polish": False, "rng": random}
    found = optimize.differential_evolution(
        lambda z: counter.value(z.T), counter.bounds, maxiter=generations, **options
    )
    optimize.minimize(counter.value_and_gradient, found.x, **counter.descent())
