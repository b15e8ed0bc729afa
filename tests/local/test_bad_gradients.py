"""Gradients that are NaN where the value is fine, and objectives that have none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hedepso_jax as hp
from tests.counting import Spy
from tests.driving import polish_from

BOX = [(0, 5)] * 3
QUICK = hp.algorithm("de", polish=hp.LBFGS(max_share=0.8))


def careless(x):
    """Zero below 4, where its derivative is NaN."""
    return jnp.where(x > 4, jnp.sqrt(x - 4), 0)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_differences_finish_a_valley():
    options = {"algorithm": "hedepso", "max_evals": 20_000, "runs": 3}
    result = hp.minimize(lambda x: rosenbrock(x) + careless(x[0]), [(-5, 5)] * 10, **options)
    assert np.all(result.fun < 1e-10) and np.all(result.nfev <= 20_000)


def test_every_difference_is_counted_and_kept_within_the_budget():
    spy = Spy(lambda x: rosenbrock(x) + careless(x[1:]).sum())
    for budget in (100, 101, 102, 400):
        result = hp.minimize(spy, BOX, algorithm=QUICK, max_evals=budget)
        points = spy.take()
        assert result.njev < len(points) == result.nfev <= budget
        assert np.all((points >= 0) & (points <= 5))
    assert result.fun < 1e-10


def cone(x, centre, coupling):
    return jnp.linalg.norm(x[:2] - centre) + (x[2] - 2) ** 2 + jnp.sqrt(coupling @ x * x[2])


def test_kinks_and_bounds_are_no_obstacle():
    def solve(centre, coupling, **options):
        args = np.array(centre, float), np.array(coupling, float)
        return hp.minimize(cone, BOX, args=args, algorithm=QUICK, max_evals=300, **options)

    # With z = x₂, what is left at the kink is (z - 2)² + z.
    at_kink = solve([1, 3], [0, 0, 1], x0=[1, 3, 1.4])
    assert_allclose(at_kink.x, [1, 3, 1.5], atol=1e-7)
    # √(x₀·z) makes z's derivative NaN on the bound x₀ = 0, and nowhere else.
    on_bound = solve([-3, -4], [1, 0, 0], x0=[0, 0, 1.9])
    assert_allclose(on_bound.x, [0, 0, 2], atol=1e-6)


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
@pytest.mark.thorough
def test_a_constraint_is_mended_inside_vmap_for_the_runs_that_need_it(precision):
    def polish(edge):
        def in_ball(x):
            return jnp.sum(x**2) - 3 + 0 * careless(x[0] + edge)

        problem = hp.Problem(lambda x: -jnp.sum(x), BOX, constraints=hp.Constraints(in_ball))
        return polish_from(hp.BFGS(), problem, jnp.array([0.2, 1, 0.5]), 200).ledger

    ledger = jax.jit(jax.vmap(polish))(jnp.array([0.0, 9.0]))
    assert_allclose(ledger.best_score.value, -3, rtol=1e-5)
    assert_array_equal(ledger.best_score.violation, 0)
    assert_array_equal(ledger.njev < ledger.nfev, [True, False])


def test_every_call_warns_that_autodiff_failed_unless_differences_are_asked_for():
    def opaque(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(np.sum, shape, x, vmap_method="sequential")

    for _ in range(2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            hp.minimize(opaque, BOX, algorithm=QUICK, max_evals=100)
        (warning,) = caught
        assert "cannot differentiate the objective" in str(warning.message)
    finite = hp.algorithm("de", polish=hp.LBFGS(max_share=0.8, gradient="finite"))
    assert hp.minimize(opaque, BOX, algorithm=finite, max_evals=100).fun == 0
