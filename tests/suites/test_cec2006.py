"""The CEC2006 suite against pymoo, and at the report's best points, as pygmo 2.20 lists them."""

import json
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from pymoo.problems import get_problem

from hedepso_jax.suites import cec2006
from hedepso_jax.suites.catalogue import describe

BEST_POINTS = json.loads(Path(__file__).with_name("cec2006_best_points.json").read_text())
INSIDE = slice(1, 41)


@pytest.fixture(scope="module", params=range(1, 25))
def case(request, quick_jit):
    """One program's answers at the best point, inside the box, on its faces and at two corners."""
    number = request.param
    problem = cec2006(number)
    lower, upper = np.asarray(problem.box.lower), np.asarray(problem.box.upper)
    random = np.random.default_rng(number)
    shares = random.uniform(size=(80, problem.dim))
    shares[40:] = np.clip(3 * shares[40:] - 1, 0, 1)
    points = np.vstack(
        [BEST_POINTS[f"g{number:02}"], lower + shares * (upper - lower), lower, upper]
    )

    def everything(x):
        value, constraints = problem(x), problem.constraint_values(x)
        return value + constraints.values.sum(), (value, *constraints)

    program = quick_jit(jax.vmap(jax.grad(everything, has_aux=True)))
    gradients, (values, constraints, low, high) = jax.device_get(program(points))
    return SimpleNamespace(
        number=number,
        problem=problem,
        reference=get_problem(f"g{number}"),
        points=points,
        values=values,
        constraints=constraints,
        low=low[0],
        high=high[0],
        gradients=gradients,
    )


def test_values_and_constraints_are_pymoos(case):
    values, *constraints = case.reference.evaluate(
        case.points[INSIDE], return_values_of=["F", "G", "H"]
    )
    constraints = np.hstack(constraints)
    if case.number == 4:  # the report has each upper limit before the lower one
        constraints = constraints[:, [1, 0, 3, 2, 5, 4]]
    np.testing.assert_allclose(case.values[INSIDE], values[:, 0], rtol=1e-10)
    np.testing.assert_allclose(case.constraints[INSIDE], constraints, rtol=1e-10, atol=1e-12)


def test_bounds_and_kinds_of_constraint_are_pymoos(case):
    # pymoo has 1e-16 for g02's open bound, moves g08's from 0, and makes g11's an inequality.
    lower = {2: 1e-6, 8: 0}.get(case.number, case.reference.xl)
    counts = (
        (0, 1) if case.number == 11 else (case.reference.n_ieq_constr, case.reference.n_eq_constr)
    )
    np.testing.assert_array_equal(case.problem.box.lower, lower)
    np.testing.assert_array_equal(case.problem.box.upper, case.reference.xu)
    np.testing.assert_array_equal(case.low, np.repeat([-np.inf, -1e-4], counts))
    np.testing.assert_array_equal(case.high, np.repeat([0, 1e-4], counts))
    for count, kind in zip(counts, ("inequalit", "equalit"), strict=True):
        assert (f", {count} {kind}" in describe(case.problem.name)) == (count > 0)


def test_the_reports_best_point_has_the_optimum(case):
    # By the report's own formula, g17's point is better than the report says.
    error = -0.00565837 if case.number == 17 else 0
    assert case.values[0] == pytest.approx(case.problem.optimum + error, rel=1e-12, abs=1e-10)
    excess = np.maximum(case.constraints[0] - case.high, case.low - case.constraints[0])
    if case.number == 20:
        assert excess[0] == pytest.approx(0.143753637)
        excess = excess[1:]
    assert excess.max() < 1e-10


def test_gradients_are_finite_wherever_the_problem_is(case):
    is_finite = np.isfinite(case.values) & np.isfinite(case.constraints).all(axis=1)
    assert is_finite.all() or (case.number in (8, 20) and is_finite.mean() > 0.8)
    assert np.isfinite(case.gradients[is_finite]).all()


@pytest.mark.parametrize(
    ("number", "message"), [(25, "no g25"), (0, "at least 1"), ("g13", "whole number")]
)
def test_a_bad_number_is_explained(number, message):
    with pytest.raises(ValueError, match=message):
        cec2006(number)
