"""The other choices. A search is started again until it solves the case, or runs out."""

import contextlib
import time
import warnings
from functools import cache, partial

import jax
import jax.numpy as jnp
import nlopt
import numpy as np
from scipy import optimize

from benchmarks.auto import scipy_peers
from benchmarks.auto.scipy_peers import GRADIENT_COST, Finished

# SLSQP ends on either side of an active limit, so it aims inside by this share of the tolerance.
MARGIN = 1e-4


class Counter(scipy_peers.Counter):
    """Also stops after some seconds, compilation apart."""

    def __init__(self, case, seconds, is_careful):
        super().__init__(case.problem, case.budget, case.target, is_careful)
        self.deadline = time.perf_counter() + seconds

    def check_the_clock(self):
        if time.perf_counter() - self.compiling > self.deadline:
            raise Finished

    def _call(self, shape, z, cost):
        self.check_the_clock()
        return super()._call(shape, z, cost)


@cache
def compiled_with_slacks(problem):
    """One program for the value and the slack at each finite limit, beside their gradients.

    An equality is two inequalities, since the optima are those that its tolerance allows.
    """

    def outputs(x):
        values, low, high = problem.constraint_values(x)
        both = jnp.concatenate([problem(x)[None], values - low, high - values])
        return both, (both, jnp.concatenate([jnp.zeros(1), low, high]))

    @jax.jit
    def program(x):
        jacobian, (both, limits) = jax.jacrev(outputs, has_aux=True)(x)
        return jnp.column_stack([both, jacobian, limits])

    rows = np.isfinite(np.asarray(program(np.array(problem.box.lower)))[:, -1])
    return lambda x: np.asarray(program(x))[rows, :-1]


class ConstrainedCounter(Counter):
    """Charges one for a new point, and the rest of a gradient's cost if its slopes are used."""

    def __init__(self, case, seconds, is_scaled):
        super().__init__(case, seconds, is_careful=False)
        self.is_scaled = is_scaled
        started = time.perf_counter()
        self.program = compiled_with_slacks(case.problem)
        self.compiling = time.perf_counter() - started
        self.lower, self.upper = np.array(case.problem.box.lower), np.array(case.problem.box.upper)
        flags = case.problem.integrality
        self.is_whole = np.zeros(case.problem.dim, bool) if flags is None else np.asarray(flags)
        self.margin, self.point, self.paid, self.table = MARGIN * case.tolerance, None, 0, None

    def at(self, x, cost):
        is_new = x.tobytes() != self.point
        due = cost if is_new else max(cost - self.paid, 0)
        if due > self.left:
            raise Finished
        self.left -= due
        self.paid = due if is_new else self.paid + due
        if is_new:
            self.check_the_clock()
            self.point, x = x.tobytes(), np.clip(x, self.lower, self.upper)
            self.table = self.program(x)
            if (self.table[1:, 0] >= 0).all() and not (x[self.is_whole] % 1).any():
                self._record(self.table[0, 0])
        return self.table

    def descend(self, start, lower, upper):
        """If `is_scaled`, the box's sides and the first gradients have lengths of about 1."""
        widths, sizes, ftol = np.ones(len(start)), np.ones(1), self.margin
        if self.is_scaled:
            # Powers of two scale exactly, so whole numbers stay whole.
            widths, ftol = 2 ** np.round(np.log2(self.upper - self.lower)), 1e-15
            slopes = self.at(start, GRADIENT_COST)[:, 1:] * widths
            sizes = np.fmax(np.linalg.norm(slopes, axis=1), 1e-8)

        def values(z):
            return (self.at(z * widths, 1)[:, 0] - self.margin) / sizes

        def gradients(z):
            return self.at(z * widths, GRADIENT_COST)[:, 1:] * widths / sizes[:, None]

        found = optimize.minimize(
            lambda z: values(z)[0],
            start / widths,
            jac=lambda z: gradients(z)[0],
            method="SLSQP",
            bounds=optimize.Bounds(lower / widths, upper / widths),
            constraints={
                "type": "ineq",
                "fun": lambda z: values(z)[1:],
                "jac": lambda z: gradients(z)[1:],
            },
            options={"ftol": ftol, "maxiter": 200},
        )
        return found.x * widths


def slsqp(counter, random):
    """Integers are relaxed, then rounded up or down at random and held for a second descent."""
    lower, upper, is_whole = counter.lower, counter.upper, counter.is_whole
    x = counter.descend(random.uniform(lower, upper), lower, upper)
    if is_whole.any():
        rounded = np.clip(np.floor(x + random.uniform(size=len(x))), lower, upper)
        counter.descend(*(np.where(is_whole, rounded, free) for free in (x, lower, upper)))


def mlsl(counter, random):
    """nlopt's multi-level single linkage, which skips starts that lie near known minima."""
    stops = []

    def value(z, gradient):
        try:
            if not gradient.size:
                return float(counter.value(z))
            found, gradient[:] = counter.value_and_gradient(z)
            return float(found)
        except Finished as stop:  # which cannot pass through nlopt's C code
            stops.append(stop)
            search.force_stop()
            return 0.0

    dim = counter.problem.dim
    search, local = nlopt.opt(nlopt.G_MLSL, dim), nlopt.opt(nlopt.LD_LBFGS, dim)
    nlopt.srand(int(random.integers(2**31)))
    local.set_ftol_rel(1e-12)
    search.set_local_optimizer(local)
    search.set_lower_bounds(counter.bounds.lb)
    search.set_upper_bounds(counter.bounds.ub)
    search.set_min_objective(value)
    with contextlib.suppress(nlopt.ForcedStop, nlopt.RoundoffLimited, nlopt.runtime_error):
        search.optimize(counter.anywhere(random))
    if stops:
        raise stops[0]


# name: (the search, what makes its counter)
CONSTRAINED = {
    "multi-start SLSQP": (slsqp, partial(ConstrainedCounter, is_scaled=False)),
    "multi-start SLSQP, scaled": (slsqp, partial(ConstrainedCounter, is_scaled=True)),
}
UNCONSTRAINED = {
    f"{name}, {'mirrored' if is_careful else 'bounded'}": (
        search,
        partial(Counter, is_careful=is_careful),
    )
    for name, search in {
        "multi-start L-BFGS-B": scipy_peers.multi_start,
        "basinhopping": scipy_peers.basinhopping,
        "dual_annealing": scipy_peers.dual_annealing,
        "differential_evolution": scipy_peers.differential_evolution,
    }.items()
    for is_careful in (True, False)
} | {"nlopt's MLSL": (mlsl, partial(Counter, is_careful=False))}


def set_ups(case):
    return CONSTRAINED if case.problem.conditions else UNCONSTRAINED


def run(name, case, seed, seconds):
    """One run: whether it is solved, its evaluations, and its seconds with those of compiling."""
    started = time.perf_counter()
    search, make_counter = set_ups(case)[name]
    counter, random = make_counter(case, seconds), np.random.default_rng(seed)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        while True:
            search(counter, random)
    return {
        "is_solved": bool(counter.best <= case.target),
        "evaluations": case.budget - counter.left,
        "seconds": time.perf_counter() - started,
        "compiling": counter.compiling,
    }


def quickest(case, runs, seconds):
    """The name of the set-up that fails least, and then is quickest, if each run must compile."""
    best, chosen = (runs + 1, 0.0), None
    for name in set_ups(case):
        scipy_peers.compiled.cache_clear()
        compiled_with_slacks.cache_clear()
        failures, searching, compiling = 0, 0.0, 0.0
        for seed in range(runs):
            found = run(name, case, seed, seconds if best[0] else min(seconds, best[1]))
            failures += not found["is_solved"]
            searching += found["seconds"] - found["compiling"]
            compiling += found["compiling"]
            attempt = failures, searching + runs * compiling
            if attempt > best:  # neither can fall again
                break
        if attempt < best:
            best, chosen = attempt, name
    return chosen


def plain_dual_annealing(case, seed):
    """SciPy's defaults on the jitted objective, with no target."""
    started, box = time.perf_counter(), case.problem.box
    value, bounds = jax.jit(case.problem.__call__), optimize.Bounds(box.lower, box.upper)
    with warnings.catch_warnings(action="ignore"):
        found = optimize.dual_annealing(lambda x: float(value(x)), bounds, rng=seed)
    return {"is_solved": bool(found.fun <= case.target), "seconds": time.perf_counter() - started}


def rdex_errors(number, case, runs):
    """minionpy's RDEx on its own C++ functions, with no early stop."""
    import minionpy

    function = minionpy.CEC2017Functions(number, case.problem.dim)
    options = {"maxevals": case.budget, "options": {"x_tol": -1.0}}
    return [
        minionpy.RDEX(function, function.bounds, seed=seed, **options).optimize().fun
        - case.problem.optimum
        for seed in range(runs)
    ]
