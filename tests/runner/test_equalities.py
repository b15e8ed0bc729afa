"""Equalities without a tolerance: met to rounding on their own scale, or else no success."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hedepso_jax as hp
from tests.counting import HostSpy

MICRO = [(0, 1e-4)] * 2
ANSWER = np.array([20e-6, 30e-6])
ROOT = 0.5**0.5


def cost(x, *_):
    """On x₀ + x₁ = 50 µm it is lowest at `ANSWER`, where it is 800."""
    return (1e6 * x[0]) ** 2 + (1e6 * x[1] - 10) ** 2


def gap(x):
    return x[0] + x[1] - 50e-6


def equal(function):
    return hp.Constraints(equalities=function)


def assert_met(result, rtol=1e-6):
    assert np.all(result.success)
    assert_array_equal(result.violation, 0)
    assert_allclose(np.sum(result.x, axis=-1), 50e-6, rtol=1e-13)
    assert_allclose(result.x, np.broadcast_to(ANSWER, np.shape(result.x)), rtol=rtol)


def in_units(x, units, *_):
    return jnp.sum(x / units)


def ellipse(x, units, size, radius_squared):
    return size * (jnp.sum((x / units) ** 2) - radius_squared)


powers = st.integers(-12, 9).map(lambda power: 10.0**power)


@given(st.tuples(powers, powers), powers, st.sampled_from([2.0, 1e3, 1e6]))
def test_the_answer_depends_on_neither_the_units_nor_the_box(units, size, room):
    units = np.array(units)
    box = hp.Box(-room * units, room * units)
    problem = hp.Problem(in_units, box, (units, size, 1.0), constraints=equal(ellipse))
    result = hp.minimize(problem, max_evals=1000)
    assert result.success and result.violation == 0 == problem.violation(result.x)
    assert abs(np.sum((result.x / units) ** 2) - 1) < 1e-13
    assert_allclose(result.x / units, -ROOT, rtol=1e-6)
    assert_allclose(problem.violation(result.x * (1 + 1e-9)), 2e-9 * size, rtol=1e-3)


@given(powers, powers)
def test_a_miss_of_a_millionth_is_no_success(unit, size):
    units = np.array([unit, 3 * unit])
    args = units, size, 2 * (1 + 1e-6)  # the far corner has 2
    problem = hp.Problem(in_units, hp.Box(0 * units, units), args, constraints=equal(ellipse))
    result = hp.minimize(problem, max_evals=1000)
    assert not result.success and result.status == hp.Status.INFEASIBLE
    assert_allclose([result.violation, problem.violation(result.x)], 2e-6 * size, rtol=1e-6)


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "eq", "fun": gap},
        LinearConstraint([2e-8, 2e-8], 1e-12, 1e-12),
        NonlinearConstraint(lambda x: 2e13 * x.sum(), 1e9, 1e9),
    ],
)
def test_scipys_forms_are_met(constraints):
    assert_met(hp.minimize(cost, MICRO, constraints=constraints, max_evals=500))


@pytest.mark.parametrize("name", ["de", "local", "auto", "hedepso-plus"])
def test_each_kind_of_algorithm_meets_them(name, strict_promotion):
    assert_met(hp.minimize(cost, MICRO, constraints=equal(gap), algorithm=name, max_evals=1000))


def test_a_large_target_is_met_in_either_precision(precision):
    total = LinearConstraint([1, 1], 5e9, 5e9)
    result = hp.minimize(
        lambda x: cost(x / 1e14), [(0, 1e10)] * 2, constraints=total, max_evals=500
    )
    assert result.success
    assert_allclose(np.sum(result.x, dtype=float), 5e9, rtol=8 * np.finfo(precision).eps ** 0.9)
    assert_allclose(result.x, [2e9, 3e9], rtol=1e-2)


def test_a_tolerance_that_is_given_is_absolute():
    band = hp.Constraints(equalities=gap, tolerance=10e-6)
    result = hp.minimize(cost, MICRO, constraints=band, max_evals=500)
    assert_allclose(result.x, [15e-6, 25e-6], rtol=1e-6)


@pytest.mark.usefixtures("hedepso")
def test_farads_beside_pascals_on_every_kind_of_variable(loop):
    def value(p):
        return 1e12 * (p["c1"] + 4 * p["c2"]) + (p["load"] / 1e9 - p["count"] + 2.8) ** 2

    def balances(p):
        return [1 / (1 / p["c1"] + 1 / p["c2"]) - 1e-12, p["load"] * p["count"] - 4e9]

    farads = hp.Log(1e-15, 1e-3)
    bounds = {"c1": farads, "c2": farads, "count": hp.Integer(1, 6), "load": (0, 1e10)}
    problem = hp.Problem(value, bounds, constraints=equal(balances))
    result = hp.minimize(problem, max_evals=4000)
    assert result.success and problem.violation(result.x) == 0
    assert_allclose([result.x["c1"], result.x["c2"]], [3e-12, 1.5e-12], rtol=1e-6)
    assert_allclose(result.x["load"] * result.x["count"], 4e9, rtol=1e-13)


def test_an_open_side_whose_start_is_far_larger_than_the_answer():
    result = hp.minimize(cost, x0=[1.0, 1.0], constraints=equal(gap), algorithm="local")
    assert result.success
    assert_allclose(result.x, ANSWER, rtol=1e-6)


@pytest.mark.usefixtures("hedepso")
def test_whole_numbers_are_not_refused_for_the_rounding_of_their_prices():
    assert 0.1 * 7 != 0.7
    budget = equal(lambda n: 0.1 * n[0] + 0.2 * n[1] - 0.7)
    result = hp.minimize(
        lambda n: -n.sum(), [hp.Integer(0, 9)] * 2, constraints=budget, max_evals=1000
    )
    assert result.success and result.x.tolist() == [7, 0]


@pytest.mark.usefixtures("hedepso")
def test_a_large_term_that_no_slope_shows():
    pressure = equal(lambda x: (1e9 + 9810 * x[0] + 3.3 * x[1]) / (1e9 + 4000.1) - 1)
    result = hp.minimize(lambda x: x[1] ** 2, [(-1, 1)] * 2, constraints=pressure, max_evals=1000)
    assert result.success
    assert_allclose(result.x @ np.array([9810, 3.3]), 4000.1, rtol=1e-9)


def test_a_function_without_forward_mode():
    @jax.custom_vjp
    def opaque(x):
        return gap(x)

    opaque.defvjp(lambda x: (gap(x), None), lambda _, weight: (weight * jnp.ones(2),))
    problem = hp.Problem(cost, MICRO, constraints=equal(opaque))
    result = hp.minimize(problem, max_evals=500)
    assert_met(result)
    assert problem.violation(result.x) == 0


def test_host_functions_are_called_once_for_each_evaluation(no_trial):
    objective, circle = HostSpy(np.sum), HostSpy(lambda x: x @ x - 1e-12)
    bounds = [(-1e-3, 1e-3)] * 2
    problem = hp.Problem(hp.host(objective), bounds, constraints=equal(hp.host(circle)))
    result = hp.minimize(problem, max_evals=1500)
    assert len(objective.take()) == len(circle.take()) - 1 == result.nfev <= 1500
    assert result.success and problem.violation(result.x) == 0
    assert_allclose(result.x @ result.x, 1e-12, rtol=1e-13)
    assert_allclose(result.x, -1e-6 * ROOT, rtol=1e-6)


def test_the_variables_that_an_equality_leaves_free_are_still_searched():
    def rugged(x):
        return x @ x + 10 * jnp.sum(jnp.sin(jnp.pi * x[2:]) ** 2)

    product = equal(lambda x: x[0] * x[1] - 1.3)
    result = hp.minimize(rugged, [(-5, 5)] * 6, constraints=product, runs=9)
    # With no band to move in, a swarm finds it in one run of ten.
    assert_allclose(np.median(result.fun), 2.6, rtol=1e-9)


@pytest.mark.usefixtures("hedepso")
def test_a_target_is_not_reached_by_missing_the_equality():
    result = hp.minimize(cost, MICRO, constraints=equal(gap), target=799.999, max_evals=500)
    assert result.status == hp.Status.FINISHED
    assert_met(result)


def test_a_tol_still_ends_the_search():
    result = hp.minimize(cost, MICRO, constraints=equal(gap), tol=1e-6)
    assert result.status == hp.Status.CONVERGED and result.nfev < 15_000
    assert_met(result)


def test_the_minima_meet_them():
    circle, bounds = equal(lambda x: x @ x - 1e-12), [(-2e-6, 2e-6)] * 2
    found = hp.minimize(
        lambda x: 1e12 * x[0] * x[1], bounds, constraints=circle, algorithm="auto", minima=2
    ).minima
    assert_allclose(np.sum(found.x**2, axis=1), 1e-12, rtol=1e-13)
    assert_allclose(np.sort(found.x[:, 0]), [-1e-6 * ROOT, 1e-6 * ROOT], rtol=1e-4)


def test_each_row_is_judged_by_itself_also_under_jit():
    def solve(totals):
        total = equal(lambda x, total: x.sum() - total)
        return hp.minimize(cost, MICRO, args=(hp.each(totals),), constraints=total, max_evals=500)

    for result in (each(np.array([50e-6, 201e-6])) for each in (solve, jax.jit(solve))):
        assert_array_equal(result.success, [True, False])
        assert_allclose(result.x, [ANSWER, [1e-4, 1e-4]], rtol=1e-6)


def test_a_noisy_answer_meets_them():
    noisy = hp.noisy(lambda x, key: cost(x) + jax.random.normal(key))
    assert_met(hp.minimize(noisy, MICRO, constraints=equal(gap), max_evals=4000), rtol=0.05)


@pytest.mark.parametrize("name", ["hedepso", "de"])
def test_ask_and_tell_meet_them(name):
    search, count = hp.AskTell(MICRO, algorithm=name, constrained=True, max_evals=500), 0
    while not search.done:
        points = search.ask()
        count += len(points)
        search.tell(cost(points.T), equalities=gap(points.T))
    assert search.result().nfev == count <= 500
    assert_met(search.result())


@pytest.mark.usefixtures("hedepso")
def test_beyond_the_reach_of_sqp_no_success_is_claimed_in_error():
    total = LinearConstraint(np.ones(129), 50e-6, 50e-6)
    result = hp.minimize(lambda x: x @ x, [(0, 1e-6)] * 129, constraints=total, max_evals=1000)
    assert result.success == (abs(np.sum(result.x) / 50e-6 - 1) < 1e-13)


def test_parts_in_float32_meet_their_total():
    supply, demand = jnp.array([0.3, 0.7], "float32"), jnp.array([0.2, 0.35, 0.45], "float32")
    costs = np.arange(6) ** 2

    def balance(x):
        return jnp.append(x.reshape(2, 3).sum(1) - supply, x.reshape(2, 3).sum(0) - demand)

    problem = hp.Problem(lambda x: costs @ x, [(0, 1)] * 6, constraints=equal(balance))
    result = hp.minimize(problem, max_evals=3000)
    assert result.success
    assert_allclose(result.x, [0, 0, 0.3, 0.2, 0.35, 0.15], atol=1e-6)
    assert problem.violation(result.x) == 0


@pytest.mark.parametrize(("weights", "is_met"), [([0.1, 0.2], True), ([0.125, 0.25], False)])
def test_only_data_that_an_equality_uses_and_float32_rounded_widen_it(weights, is_met):
    """3·w[0] + w[1] misses the total by 1e-7 of it, which no whole numbers mend."""
    total, unused = (3 * weights[0] + weights[1]) * (1 + 1e-7), np.float32([0.1])
    result = hp.minimize(
        lambda x, weights, unused: unused[0] * x[0],
        [hp.Integer(3, 4), hp.Integer(0, 1)],
        args=(np.float32(weights), unused),
        constraints=equal(lambda x, weights, _: weights @ x - total),
        max_evals=300,
    )
    assert result.success == is_met
