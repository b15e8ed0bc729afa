"""Constraints through `hp.minimize`, and the ε rule behind them."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions
from hedepso_jax.core import compare, epsilon
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Request

BOX = [(-2, 2)] * 3


def distance(x):
    return ((x - np.array([1.4, 2, 0.5])) ** 2).sum()


def square(x):
    return (x**2).sum()


def test_the_schedule_worked_by_hand(precision):
    start = epsilon.initial(jnp.array([9.0, 0, 8, np.inf, 3]))
    assert start == 8
    levels = [epsilon.at(jnp.array(progress), start) for progress in (0, 0.05, 0.1, 0.2, 1.0)]
    assert_allclose(levels[:3], [8, 3.375, 1], rtol=1e-6)
    assert levels[3:] == [0, 0]


def test_the_first_level_is_finite():
    assert epsilon.initial(jnp.array([np.inf, 2, np.inf, np.inf, 1])) == 2
    assert epsilon.initial(jnp.full(5, np.inf)) == 0


def test_the_value_decides_only_within_the_level():
    low = hp.Score(value=jnp.array(1.0), violation=jnp.array(0.5))
    safe = hp.Score(value=jnp.array(2.0), violation=jnp.array(0.1))
    assert compare.better(low, safe, 0.5)
    assert compare.better(safe, low, 0.4) and compare.better(safe, low)


@pytest.mark.parametrize(
    ("constraints", "violation"),
    [
        (hp.Constraints(lambda x: x - 1), 1),
        (hp.Constraints(equalities=lambda x: x[2], tolerance=0.25), 0.75),
        (hp.Constraints(lambda x: jnp.sqrt(x[2])), np.inf),
        (LinearConstraint([[1, 1, 0], [0, 0, 1]], [-np.inf, 0], [1, 5]), 3),
        (LinearConstraint([1, 1, 1], 3, 3), 1),
        (NonlinearConstraint(square, 1, 4), 2),
        (NonlinearConstraint(hp.host(square), 7, np.inf), 1),
        ([NonlinearConstraint(square, 1, 4), hp.Constraints(lambda x: x - 1)], 3),
    ],
)
def test_each_form_gives_the_violation_worked_by_hand(constraints, violation):
    problem = hp.Problem(distance, BOX, constraints=constraints)
    score = Evaluator(problem)(Request(jnp.array([[1.0, 2, -1]]), jnp.array([True]))).score
    assert_allclose(score.violation, violation)


def test_a_host_constraint_and_a_linear_equality_agree_with_slsqp():
    calls = []
    counted = NonlinearConstraint(hp.host(lambda x: calls.append(x) or square(x)), -np.inf, 2)
    plane = LinearConstraint([1, -1, 1], 0.5, 0.5)
    problem = hp.Problem(distance, BOX, constraints=[counted, plane])
    calls.clear()  # of the one call that finds the constraint's length
    result = hp.minimize(problem, runs=4, max_evals=777)
    assert len(calls) == result.nfev.sum() and np.all(result.nfev <= 777)
    assert np.abs(calls).max() <= 2

    ball = NonlinearConstraint(square, -np.inf, 2)
    reference = scipy.optimize.minimize(
        distance, np.zeros(3), method="SLSQP", bounds=BOX, constraints=[ball, plane], tol=1e-13
    )
    assert_array_equal(result.violation, 0)
    assert_allclose(result.fun, reference.fun, rtol=1e-9)


def disc(x, radius_squared, floor):
    """NaN where the last variable is below `floor`."""
    return square(x) - radius_squared + 0 * jnp.sqrt(x[2] - floor)


def mixed_distance(x, *_):
    return distance(x)


def minimize_mixed(radius_squared, floor):
    return hp.minimize(
        mixed_distance,
        BOX,
        args=(radius_squared, floor),
        constraints=hp.Constraints(disc),
        integrality=[True, False, False],
        runs=4,
        max_evals=6000,
    )


def test_integers_mix_with_constraints(precision):
    result = minimize_mixed(3.0, -9.0)
    assert_array_equal(result.violation, 0)
    assert_array_equal(result.x[:, 0], 1)
    expected = 0.16 + (np.sqrt(4.25) - np.sqrt(2)) ** 2
    assert_allclose(result.fun, expected, rtol=1e-12 if precision == "float64" else 1e-5)


def test_with_no_feasible_point_the_least_violating_one_is_returned(precision):
    result = minimize_mixed(-1.0, -9.0)
    assert not result.success.any()
    assert_array_equal(result.status, hp.Status.INFEASIBLE)
    assert_allclose(result.violation, 1, rtol=1e-6)
    assert_allclose(result.x, 0, atol=1e-3)


@pytest.mark.usefixtures("hedepso")
def test_a_constraint_that_is_nan_is_violated(precision):
    result = minimize_mixed(9.0, 1.0)
    assert result.success.all() and np.all(result.x[:, 2] >= 1)
    assert_allclose(result.fun, 0.41, rtol=1e-2)
    nowhere = minimize_mixed(9.0, 3.0)
    assert not nowhere.success.any()
    assert_array_equal(nowhere.violation, np.inf)


@pytest.mark.thorough
def test_refrigeration_is_solved_in_30_runs_of_30():
    problem = hp.suites.engineering("refrigeration")
    result = hp.minimize(problem, runs=30, seed=0)
    assert_array_equal(result.violation, 0)
    assert_allclose(result.fun, problem.optimum, rtol=0, atol=1e-8)


def test_a_fast_population_still_becomes_feasible():
    limit = hp.Constraints(lambda x: 1 - x[0])
    result = hp.minimize(lambda x: x @ x, [(-5, 5)] * 3, constraints=limit, algorithm="de", runs=10)
    np.testing.assert_allclose(result.fun, 1, atol=1e-6)


def test_l_shade_solves_g06_as_it_comes():
    result = hp.minimize(hp.suites.cec2006(6), algorithm="l-shade", runs=10)
    assert result.success.all()
    assert_allclose(result.fun, -6961.81387558, rtol=0, atol=1e-4)  # from the competition's report


def test_only_the_papers_algorithm_relaxes_by_default():
    relaxing = {name for name in descriptions() if hp.algorithm(name).relax_constraints}
    assert relaxing == {name for name in descriptions() if type(hp.algorithm(name)) is hp.HeDEPSO}
    assert not hp.Algorithm().relax_constraints
