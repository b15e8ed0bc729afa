"""Constraints on more variables than SQP takes, beside answers that are known in closed form."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hedepso_jax as hp


@pytest.mark.parametrize(
    ("algorithm", "dim"), [("auto", 129), ("hedepso", 129), ("local", 2000), ("auto", 2000)]
)
@pytest.mark.thorough("auto-129", "hedepso-129")
def test_a_portfolio_meets_its_equality_to_rounding(algorithm, dim, new_user):
    variances = np.geomspace(0.01, 1, dim)
    whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
    options = {"algorithm": algorithm, "constraints": whole, "max_evals": 1000 * dim}
    found = hp.minimize(lambda w: jnp.sum(variances * w * w), [(0, 1)] * dim, **options)
    assert found.success and abs(found.x.sum() - 1) < 1e-12
    assert found.fun == pytest.approx(1 / np.sum(1 / variances), rel=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("gradient", ["auto", "finite"])
@pytest.mark.thorough("auto-1", "auto-1e-06")
def test_isotonic_regression_agrees_with_scipy(gradient, scale):
    y = np.linspace(0, 1, 150) + np.random.default_rng(0).normal(0, 0.05, 150)
    found = hp.minimize(
        lambda x, scale: jnp.sum((x - y) ** 2),
        [(-2, 3)] * 150,
        args=(float(scale),),
        constraints=hp.Constraints(lambda x, scale: scale * (x[:-1] - x[1:])),
        algorithm=hp.algorithm("local", gradient=gradient),
    )
    assert np.all(np.diff(found.x) >= 0)
    np.testing.assert_allclose(found.x, optimize.isotonic_regression(y).x, atol=1e-5)


def test_a_curved_constraint_is_followed():
    slope = np.cos(np.arange(300))
    ball = hp.Constraints(lambda x: x @ x - 4)
    found = hp.minimize(lambda x: slope @ x, [(-1, 1)] * 300, constraints=ball, algorithm="local")
    assert found.success and found.fun == pytest.approx(-2 * np.linalg.norm(slope), rel=1e-7)
