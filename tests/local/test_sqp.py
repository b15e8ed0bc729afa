"""The constrained polish alone, from chosen starts."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import hedepso_jax as hp
from hedepso_jax.core import compare
from tests.driving import polish_from

# Problem 71 of Hock and Schittkowski, then a whole number and a fixed variable.
LOWER, UPPER = np.array([1, 1, 1, 1, 0, 0.25]), np.array([5, 5, 5, 5, 9, 0.25])
START = np.array([1, 5, 5, 1, 3, 0.25])
STARTS = np.tile(START, (8, 1))
STARTS[1:, :4] = np.random.default_rng(0).uniform(-0.2, 0.2, (7, 4))
STARTS[1:, :4] += [1.2, 4.5, 4, 1.5]


def cost(x, scale=1.0, _=1.0, hole=0.0):
    return scale * (x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2] + x[4] + x[5])


def volume(x, _, scale, hole):
    """`hole` is added where x₄ < 1.4, which holds the minimum."""
    return scale * (25 - x[0] * x[1] * x[2] * x[3]) + jnp.where(x[3] < 1.4, hole, 0)


def sphere(x):
    return (x[:4] ** 2).sum() - 40


def problem_71(fun=cost, inequalities=volume, equalities=sphere, args=(1.0, 1.0, 0.0)):
    return hp.Problem(
        fun,
        list(zip(LOWER, UPPER, strict=True)),
        args,
        constraints=hp.Constraints(inequalities, equalities, tolerance=1e-4),
        integrality=[0, 0, 0, 0, 1, 0],
    )


@functools.cache
def slsqp_minimum():
    def slack(x):
        return [x[:4].prod() - 25, 1e-4 - sphere(x), 1e-4 + sphere(x)]

    found = scipy.optimize.minimize(
        lambda x: cost(np.append(x, START[4:])),
        START[:4],
        method="SLSQP",
        bounds=[(1, 5)] * 4,
        constraints={"type": "ineq", "fun": slack},
        tol=1e-12,
    )
    return found.fun


@functools.partial(jax.jit, static_argnames="gradient")
def polish(problem, starts, max_evals=600, target=np.nan, gradient="auto"):
    def one(start, max_evals):
        return polish_from(hp.BFGS(gradient=gradient), problem, start, max_evals, target).ledger

    return jax.vmap(one)(starts, jnp.broadcast_to(max_evals, len(starts)))


def run(problem, max_evals=600, target=np.nan, starts=STARTS, gradient="auto"):
    return polish(problem, starts, np.full(len(starts), max_evals), target, gradient)


def assert_solved(ledger, rtol, scale=1.0):
    assert_array_equal(ledger.best_score.violation, 0)
    assert_allclose(np.float64(ledger.best_score.value) / scale, slsqp_minimum(), rtol=rtol)
    assert_array_equal(ledger.best[:, 4:], STARTS[:, 4:])


@pytest.mark.parametrize("scales", [(1.0, 1.0), (1e-20, 1e9), (1e20, 1e-9)])
@pytest.mark.thorough("float64-scales0", "float64-scales2", "float32-scales1")
def test_infeasible_starts_reach_the_minimum_of_slsqp_at_any_scale(precision, scales):
    ledger = run(problem_71(args=(*scales, 0.0)))
    assert_solved(ledger, 1e-10 if precision == "float64" else 1e-5, scales[0])
    assert ledger.best.dtype == precision
    assert_array_equal(ledger.njev, ledger.nfev)
    assert ledger.nfev.max() < 100


def test_the_budget_is_never_passed(precision):
    budgets = np.arange(8)
    assert_array_equal(run(problem_71(), budgets).nfev[:4], budgets[:4])
    assert np.all(run(problem_71(), budgets).nfev <= budgets)


def test_the_last_of_a_small_budget_buys_feasibility(precision):
    assert_array_equal(run(problem_71(), 7).best_score.violation, 0)


def test_it_stops_at_the_target():
    whole, stopped = run(problem_71()), run(problem_71(), target=25.0)
    assert stopped.has_reached_target.all()
    assert np.all(stopped.nfev <= whole.nfev) and stopped.nfev.sum() < whole.nfev.sum()


def test_polishing_again_does_no_harm(precision):
    first = run(problem_71())
    second = run(problem_71(), starts=np.asarray(first.best, float))
    assert not compare.better(first.best_score, second.best_score).any()


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_a_constraint_that_is_not_finite_is_kept_clear_of(precision, hole):
    feasible = np.tile([2, 4, 4, 2, 3, 0.25], (8, 1))
    ledger = run(problem_71(args=(1.0, 1.0, hole)), starts=feasible)
    assert_array_equal(ledger.best_score.violation, 0)
    assert np.all(ledger.best[:, 3] >= 1.4) and np.all(ledger.best_score.value <= cost(feasible[0]))


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_start_without_a_value_costs_one_evaluation(value):
    ledger = run(problem_71(args=(value, 1.0, 0.0)))
    assert_array_equal(ledger.nfev, 1)
    assert_array_equal(ledger.best, STARTS)


def looping_sphere(x):
    def add(carry):
        return carry[0] + 1, carry[1] + x[carry[0]] ** 2

    return jax.lax.while_loop(lambda carry: carry[0] < 4, add, (0, -40.0))[1]


@pytest.mark.thorough
def test_forward_mode_takes_over_for_a_constraint_with_a_loop():
    problem = problem_71(equalities=looping_sphere)
    assert_solved(ledger := run(problem), 1e-10)
    assert_array_equal(ledger.njev, ledger.nfev)
    with pytest.raises(ValueError, match="or a constraint has no reverse-mode"):
        run(problem, gradient="reverse")


@pytest.mark.parametrize("precision", ["float32"], indirect=True)  # the runner's test has float64
def test_host_functions_are_called_once_for_each_charged_point(precision):
    costed, constrained = [], []
    problem = problem_71(
        hp.host(lambda x: costed.append(x) or cost(x)),
        hp.host(lambda x: constrained.append(x) or 25 - x[:4].prod()),
        args=(),
    )
    for budgets in (np.arange(0, 24, 3), np.full(8, 600)):
        costed.clear(), constrained.clear()
        ledger = jax.block_until_ready(run(problem, budgets))
        assert len(costed) == len(constrained) == ledger.nfev.sum()
        assert np.all(ledger.nfev <= budgets) and not ledger.njev.any()
        points = np.array(costed)
        assert np.all((points >= LOWER) & (points <= UPPER))
        assert np.all(points[:, 4:] == START[4:])
    assert_solved(ledger, 1e-5)


@pytest.mark.thorough
def test_the_refrigeration_design_is_solved_from_random_starts():
    problem = hp.suites.engineering("refrigeration")
    ledger = run(problem, 1400, starts=np.random.default_rng(0).uniform(0.001, 5, (8, 14)))
    assert_array_equal(ledger.best_score.violation, 0)
    assert_allclose(ledger.best_score.value, problem.optimum, rtol=1e-10)
