"""Derivatives of the answer, against finite differences and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.runner import implicit

QUICK = {"algorithm": hp.HeDEPSO(population_size=20, polish=hp.LBFGS()), "max_evals": 3000}


def loss(x, a):
    return (
        jnp.sum((x - a) ** 2 + 0.3 * jnp.sin(3 * x)) + 0.5 * a[0] * x[0] * x[1] + 0.2 * x[1] * x[2]
    )


def answer(a, upper=2.0, **options):
    result = hp.minimize(loss, hp.Box(-2, upper * jnp.ones(3)), args=(a,), **QUICK, **options)
    return jnp.append(result.x, result.fun)


def differences(function, at, step=1e-3):
    shifts = step * np.eye(len(at))
    return np.stack([(function(at + s) - function(at - s)) / (2 * step) for s in shifts], axis=-1)


def test_derivatives_agree_with_finite_differences():
    def of_all(theta):
        return answer(theta[:3], theta[3])

    reverse = jax.jit(jax.jacrev(of_all))
    free, held = np.array([0.4, -0.6, 1.0, 2.0]), np.array([0.4, -0.6, 3.0, 2.0])
    for theta in (free, held):
        np.testing.assert_allclose(reverse(theta), differences(of_all, theta), atol=2e-4)
    assert reverse(held)[2].tolist() == [0, 0, 0, 1]  # x[2] follows its bound, and nothing else
    np.testing.assert_allclose(jax.jacfwd(of_all)(free), reverse(free), atol=1e-7)


@pytest.mark.thorough
def test_integers_stay_while_the_rest_moves():
    def mixed(a):
        return answer(a, integrality=[False, True, False])

    a = np.array([0.4, -0.8, 1.0])
    jacobian = jax.jacrev(mixed)(a)
    assert not jacobian[1].any()
    np.testing.assert_allclose(jacobian, differences(mixed, a), atol=2e-4)


@pytest.mark.thorough("float64")
def test_a_closure_a_pytree_several_runs_and_a_second_derivative(precision):
    def fit(a):  # the minimum of exp(x) - a·x is at log(a)
        box = hp.Box({"x": -3.0}, {"x": 3.0})
        return (
            hp.minimize(lambda p: jnp.exp(p["x"]) - a * p["x"], box, runs=2, **QUICK).best().x["x"]
        )

    slope, bend = jax.jit(jax.value_and_grad(jax.grad(fit)))(2.0)
    np.testing.assert_allclose([slope, bend], [1 / 2, -1 / 4], rtol=5e-3)


def test_many_variables_need_no_hessian():
    weights = np.linspace(1, 3, 2000)

    def total(a):
        problem = hp.Problem(
            lambda x, a: jnp.sum(weights * x**2 / 2 - a * x), hp.Box(-9, weights), (a,)
        )
        return implicit.minimiser(problem, 0.5 / weights).sum()

    assert jax.grad(total)(0.5) == pytest.approx(np.sum(1 / weights))


def test_a_kink_gives_nan_and_not_a_silent_zero():
    def fit(a):
        result = hp.minimize(
            lambda x, a: abs(x[0] - a) + 0.1 * x[0] ** 2, [(-1, 1)], args=(a,), **QUICK
        )
        return jnp.append(result.x, result.fun)

    assert np.isnan(jax.jacrev(fit)(0.3)).all()


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (loss, {"constraints": hp.Constraints(lambda x: x[0])}, "constraints"),
        (loss, {"history": 3}, "history"),
        (hp.host(loss), {}, "host function"),
    ],
)
def test_what_is_not_supported_raises(objective, options, message):
    def fit(a):
        return hp.minimize(objective, [(-2, 2)] * 3, args=(a,), **QUICK, **options).fun

    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(fit), np.ones(3))


def slope_at(objective, bounds, a, x):
    """The derivative of an answer that is given, so that no search is needed."""
    return jax.jit(
        jax.jacrev(lambda a, x: implicit.minimiser(hp.Problem(objective, bounds, (a,)), x))
    )(a, np.array(x))


def test_an_optimum_close_to_a_bound_is_still_free(precision):
    for error in (-1e-7, 1e-7):
        slope = slope_at(lambda x, a: (x[0] - a) ** 2, [(0, 1000)], 0.05, [0.05 + error])
        assert slope == pytest.approx(1)


def test_a_soft_threshold_and_a_flat_valley_give_nan(precision):
    def lasso(x, a):
        return (x[0] - a) ** 2 + 0.1 * abs(x[0])

    assert np.isnan(slope_at(lasso, [(-100, 100)], 0.02, [1e-9])).all()
    assert slope_at(lasso, [(-100, 100)], 1.0, [0.95]) == pytest.approx(1)
    assert np.isnan(
        slope_at(lambda x, a: (x[0] * x[1] - a) ** 2, [(0, 9)] * 2, 2.1, [0.7, 3])
    ).all()
