"""Constraints as SciPy's users write them, and objectives that only the feasible set defines."""

import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hedepso_jax as hp
from hedepso_jax.operators import merit

BOX = [(0, 1)] * 3
COUNTS = np.array([3000.0, 5000.0, 2000.0])
QUICK = hp.algorithm("de", polish=hp.LBFGS())


def test_the_answer_does_not_profit_from_missing_an_equality(precision):
    result = hp.minimize(
        lambda w: -jnp.sum(COUNTS * jnp.log(w)),
        BOX,
        constraints=LinearConstraint([1, 1, 1], 1, 1),
        x0=COUNTS / 10_000 * 1.00009,  # nearly feasible, and 0.9 below the true minimum
        algorithm=QUICK,
        max_evals=1000,
    )
    tolerance = 1e-12 if precision == "float64" else 1e-6
    assert result.success and abs(np.sum(result.x, dtype=float) - 1) < tolerance
    assert_allclose(result.fun, -COUNTS @ np.log(COUNTS / 10_000), rtol=tolerance)


def test_host_dicts_with_their_own_args_agree_with_slsqp(tmp_path):
    def cost(x):
        return np.sum((x - [0.9, 0.8, 0.1]) ** 2)

    def sphere(power, x, radius):
        return np.sum(x**power) - radius**power

    def dicts(wrap, shape=sphere):
        return [
            {"type": "ineq", "fun": wrap(lambda x: x[1:] - 0.3), "jac": None},
            {"type": "eq", "fun": wrap(functools.partial(shape, 2)), "args": (0.8,)},
        ]

    peer = scipy.optimize.minimize(
        cost, [0.5] * 3, method="SLSQP", bounds=BOX, constraints=dicts(lambda f: f), tol=1e-13
    )
    options = {"algorithm": QUICK, "max_evals": 1000, "checkpoint": tmp_path / "run.npz"}
    result = hp.minimize(hp.host(cost), BOX, constraints=dicts(hp.host), **options)
    assert abs(result.x @ result.x - 0.64) < 1e-10
    assert_allclose(result.fun, peer.fun, rtol=1e-9)
    other = dicts(hp.host, lambda power, x, radius: x[0] - radius)
    with pytest.raises(ValueError, match="belongs to another call"):
        hp.minimize(hp.host(cost), BOX, constraints=other, **options)


@pytest.mark.parametrize(
    ("constraints", "violation"),
    [
        ({"type": "ineq", "fun": lambda x: x - 0.5}, 0.5),
        ({"type": "EQ", "fun": lambda x, a, n: a @ x[:n], "args": [np.ones(2), 2]}, 1.5),
        (hp.Constraints([lambda x: x[0] - 0.75, lambda x, a: x - a]), 0.25 + 1),
        (hp.Constraints([], (lambda x: x[0], lambda x: -x[1]), tolerance=0.25), 1),
    ],
)
def test_each_form_gives_the_violation_worked_by_hand(constraints, violation):
    problem = hp.Problem(lambda x, a: x[0], BOX, (0.25,), constraints=constraints)
    assert_allclose(problem.violation([1, 0.5, 0]), violation)


MASKED = np.ma.array([1.0, 2, 3], mask=[0, 1, 0])


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ({"fun": abs}, "needs a 'type'"),
        ({"type": "eq"}, "and a 'fun'"),
        ({"type": "ineg", "fun": abs}, "Did you mean 'ineq'"),
        ({"type": "eq", "fun": abs, "arg": (1,)}, "Did you mean 'args'"),
        ({"type": "eq", "fun": 0}, "must be a function"),
        ([{"type": "eq", "fun": abs, "args": 2.0}], "must be a tuple"),
        (NonlinearConstraint(abs, np.nan, 1), "lb holds NaN"),
        (NonlinearConstraint(abs, 0, None), "ub holds NaN or None"),
        (NonlinearConstraint(abs, 0, MASKED), "ub has masked"),
        (LinearConstraint([1, np.nan, 1], 0, 1), "A holds NaN"),
        (types.SimpleNamespace(A=MASKED, lb=0, ub=1), "A has masked"),
    ],
)
def test_a_bad_constraint_is_refused(constraints, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hp.Problem(jnp.sum, BOX, constraints=constraints)


def test_keep_feasible_is_not_ignored_in_silence():
    with pytest.warns(hp.HeDEPSOWarning, match="keep_feasible") as caught:
        hp.Problem(jnp.sum, BOX, constraints=LinearConstraint([1, 1, 1], 0, 1, keep_feasible=True))
    assert [warning.filename for warning in caught] == [__file__]
    hp.Problem(jnp.sum, BOX, constraints=LinearConstraint([1, 1, 1], 1, 1, keep_feasible=True))


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_limits_that_float32_merges_are_refused(precision):
    limits = LinearConstraint([1, 1, 1], 1.7e9 + 10, 1.7e9 + 60)
    with pytest.raises(ValueError, match="float32 cannot tell apart"):
        hp.minimize(jnp.sum, BOX, constraints=limits)


@pytest.mark.thorough
def test_an_objective_that_is_nan_outside_the_feasible_set_is_solved():
    result = hp.minimize(
        lambda w: -jnp.log(w).sum() - jnp.log(1 - w.sum()),
        [(0, 1)] * 10,
        constraints=hp.Constraints(lambda w: w.sum() - 1),
        max_evals=10_000,
    )
    assert_allclose(result.fun, 11 * np.log(11), rtol=1e-9)


def test_costs_put_points_without_a_value_last_and_in_order_of_violation():
    score = hp.Score(
        value=jnp.array([1, 2, 0, 0, np.nan, np.inf, np.nan, np.nan]),
        violation=jnp.array([0, 0.25, 3, np.inf, 0.25, 0.5, 2, np.inf]),
    )
    assert_array_equal(jax.jit(merit.costs)(score, 0.5), [1, 2, 5, 5, 5.25, 5.5, 7, 7])
