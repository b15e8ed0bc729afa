"""A fit's values and errors, against SciPy, NIST and cases worked by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hedepso_jax as hp
from hedepso_jax.core import flags
from hedepso_jax.problem.linearising import pattern_in
from tests.fitting.models import BOUNDS, TRUTH, T, assert_agrees, by_scipy, measured, ringing

Y = measured()
SIGMA = 0.03 + T / 100


def test_it_agrees_with_curve_fit_from_no_guess(precision):
    found = hp.fit(ringing, T, Y, BOUNDS)
    assert_agrees(found, by_scipy(Y), 1e-5 if precision == "float64" else 1e-3)
    squares = np.sum((ringing(np.asarray(found.x, float), T, np) - Y) ** 2)
    np.testing.assert_allclose([found.fun, found.reduced_chi2], [squares, squares / 57], rtol=1e-4)
    assert found.status == hp.Status.CONVERGED and "nothing to explain" in found.message
    assert not found.in_doubt and found.doubt == ""


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [0.1, SIGMA, 0.003 * 0.6 ** np.abs(np.subtract.outer(T, T) * 9)])
def test_sigma_as_a_number_a_vector_and_a_matrix(sigma, absolute_sigma):
    options = {"sigma": sigma, "absolute_sigma": absolute_sigma}
    assert_agrees(hp.fit(ringing, T, Y, BOUNDS, **options), by_scipy(Y, **options))


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys(loss):
    y, options = Y + 3 * (np.arange(60) % 13 == 5), {"loss": loss, "f_scale": 0.1}
    found = hp.fit(ringing, T, y, BOUNDS, **options)
    assert_agrees(found, by_scipy(y, **options), 1e-4)
    peer = optimize.least_squares(lambda p: ringing(p, T, np) - y, found.x, **options)
    np.testing.assert_allclose(found.fun, 2 * peer.cost, rtol=1e-9)


def test_the_certified_deviations_of_nists_boxbod():
    x, y = [1, 2, 3, 5, 7, 10], [109, 149, 149, 191, 213, 224]
    found = hp.fit(lambda b, x: b[0] * (1 - jnp.exp(-b[1] * x)), x, y, [(0, 2138), (0, 10)])
    np.testing.assert_allclose(found.x, [2.1380940889e02, 5.4723748542e-01], rtol=1e-6)
    np.testing.assert_allclose(found.stderr, [1.2354515176e01, 1.0455993237e-01], rtol=1e-6)
    np.testing.assert_allclose(found.fun, 1.1680088766e03, rtol=1e-9)


def test_errors_are_in_the_users_units_for_every_kind_of_variable():
    def model(p, t):
        wave = jnp.cos(p["turns"] * p["step"] * t + p["phase"])
        return p["size"] * jnp.exp(-p["rate"] * t) * wave + p["level"] + p["fixed"]

    bounds = {"size": (0, None), "rate": hp.Log(1e-6, 1e3), "phase": hp.Periodic(0, 2 * np.pi)}
    bounds |= {"level": hp.Free(), "turns": hp.Integer(1, 4), "step": hp.Choice([0.9, 1.4, 2.5])}
    found = hp.fit(model, T, Y + 1, bounds | {"fixed": (1, 1)})

    def continuous(p, t, _):
        return p[0] * np.exp(-p[1] * t) * np.cos(4.2 * t + p[2]) + p[3]

    _, covariance = by_scipy(Y, start=[2, 0.3, 0.1, 0.1], model=continuous)
    assert list(found.stderr) == [*bounds, "fixed"] and found.x["turns"] == 3
    *errors, turns, step, fixed = found.stderr.values()
    # The two whole numbers take a degree of freedom each.
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance) * 56 / 54), rtol=1e-4)
    assert np.isnan([turns, step]).all() and fixed == 0 and not found.in_doubt


@pytest.mark.parametrize("noise", [0, 0.05])
def test_what_the_data_cannot_determine_is_flagged(precision, noise):
    y = 6 * np.exp(-0.3 * T) + noise * np.random.default_rng(0).normal(size=60)
    found = hp.fit(lambda p, t: p[0] * p[2] * jnp.exp(-p[1] * t), T, y, BOUNDS)
    assert found.undetermined.tolist() == [True, False, True] and "determine" in found.doubt
    assert np.isinf(found.stderr[::2]).all() and abs(found.x[0] * found.x[2] - 6) < 0.05
    _, covariance = by_scipy(y, start=[6, 0.3], model=lambda p, t, _: p[0] * np.exp(-p[1] * t))
    np.testing.assert_allclose(found.stderr[1], covariance[1, 1] ** 0.5, rtol=1e-3, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda p, t: p[0] * jnp.exp(-p[1] * t),
        lambda p, t: p[0] * p[2] * jnp.exp(-p[1] * t) / p[2],
        lambda p, t: p[0] * jnp.exp(-p[1] * t) + jnp.where(t > p[2] + 99, 0.5, 0),
    ],
    ids=["unused", "cancels", "a jump beyond the data"],
)
def test_a_parameter_without_a_slope_has_no_small_error(model):
    found = hp.fit(model, T, model(np.array([2, 0.3, 4.2]), T), BOUNDS)
    assert found.fun < 1e-15 and found.undetermined.tolist() == [False, False, True]
    assert found.stderr[2] == np.inf


def test_an_ill_conditioned_polynomial_in_either_precision(precision):
    t, y = 20 + T / 4, Y + T
    found = hp.fit(lambda p, t: p[0] + p[1] * t + p[2] * t**2, t, y, [(-1e4, 1e4)] * 3)
    values, covariance = np.polyfit(t, y, 2, cov=True)
    assert_agrees(
        found, (values[::-1], covariance[::-1, ::-1]), 1e-5 if precision == "float64" else 3e-3
    )


def test_too_few_points_leave_no_errors():
    found = hp.fit(ringing, T[:3], Y[:3], BOUNDS, max_evals=2000)
    assert np.isinf(found.stderr).all() and found.in_doubt


def test_a_parameter_on_a_bound_is_flagged_and_the_others_keep_their_errors():
    found = hp.fit(ringing, T, Y, [(0, 1.9), *BOUNDS[1:]])
    values, covariance = by_scipy(Y, start=[1.8, 0.3, 4.2], bounds=([0, 0, 0], [1.9, 3, 12]))
    assert found.x[0] == 1.9 and found.at_bounds.tolist() == [True, False, False]
    assert np.isnan(found.stderr[0]) and "bound" in found.doubt
    np.testing.assert_allclose(found.x, values, rtol=1e-6)
    np.testing.assert_allclose(found.stderr[1:], np.sqrt(np.diag(covariance))[1:], rtol=1e-4)


def test_an_equality_ties_errors_and_an_inequality_raises_doubt():
    def tie(p, total):
        return p[0] + p[1] - total

    def fit(constraints):
        return hp.fit(
            lambda p, t, _: ringing(p, t), T, Y, BOUNDS, args=(2.2,), constraints=constraints
        )

    found = fit(hp.Constraints(equalities=tie, tolerance=1e-9))
    tied = lambda p, t, _: ringing([2.2 - p[0], *p], t, np)  # noqa: E731
    errors = np.sqrt(np.diag(by_scipy(Y, start=TRUTH[1:], model=tied)[1]))
    np.testing.assert_allclose(found.stderr, errors[[0, 0, 1]], rtol=1e-4)
    np.testing.assert_allclose(found.correlation[0, 1], -1, rtol=1e-6)
    held = fit(hp.Constraints(inequalities=tie))
    assert "constraint" in held.doubt and "constraint" not in found.doubt
    assert np.all(held.stderr > 0.99 * found.stderr)


def test_a_wrong_model_and_a_sigma_that_is_too_small_are_in_doubt():
    assert "noise" in hp.fit(ringing, T, Y + 0.3 * np.sin(T), BOUNDS).doubt
    assert "noise" in hp.fit(ringing, T, Y, BOUNDS, 0.02, absolute_sigma=True).doubt
    assert not hp.fit(ringing, T, Y, BOUNDS, 0.05, absolute_sigma=True).in_doubt
    assert "not confirmed" in hp.fit(ringing, T, Y, BOUNDS, max_evals=100).doubt


def test_a_rival_is_a_doubt_and_a_twin_is_only_listed():
    def residuals(x, tilt):
        return jnp.concatenate([jnp.stack([30 * (x[0] ** 2 - 1), tilt * (x[0] - 1)]), Y])

    twin, rival, worse = (hp.least_squares(residuals, [(-2, 2)], (t,)) for t in (0.0, 0.5, 3.0))
    np.testing.assert_allclose(rival.minima.x[rival.rivals], [[-1]], atol=0.01)
    assert [int(found.rivals.sum()) for found in (twin, rival, worse)] == [1, 1, 0]
    assert ["another" in found.doubt for found in (twin, rival, worse)] == [False, True, False]


@pytest.mark.thorough("row")
@pytest.mark.parametrize("kind", ["row", "all"])
def test_slopes_that_autodiff_leaves_nan(kind):
    def model(p, t, numpy=jnp):
        idle = numpy.sqrt(0 * p[0]) if kind == "all" else 0
        return p[0] * numpy.exp(-((t * p[1]) ** (p[2] / 8))) + idle

    y = model(TRUTH, T, np) + Y - ringing(TRUTH, T, np)
    for algorithm in ("auto", "local"):
        found = hp.fit(model, T, y, [(0, 10), (0.01, 3), (1, 7)], algorithm=algorithm)
        assert_agrees(found, by_scipy(y, model=model), 1e-4)


def test_the_pattern_of_noise_is_about_standard_and_a_misfit_shows():
    noise = np.random.default_rng(0).normal(size=(4000, 200))
    assert 0.002 < np.mean(pattern_in(noise) > 3) < 0.015
    for frequency in (0.1, np.pi / 2, 3):
        assert np.mean(pattern_in(noise + 1.5 * np.sin(frequency * np.arange(200))) > 3) > 0.99


def test_residuals_in_no_order_are_no_evidence_until_they_are_sorted():
    order = np.random.default_rng(0).permutation(60)
    found = hp.least_squares(lambda p: (ringing(p, T) - Y)[order], BOUNDS)
    by_x = hp.fit(ringing, T[order], Y[order], BOUNDS)
    assert "explain" not in found.message and "explain" in by_x.message
    assert_agrees(found, by_scipy(Y))
    assert_agrees(by_x, by_scipy(Y))


def test_it_works_inside_jit_and_has_a_gradient():
    def size(y):
        found = hp.fit(ringing, T, y, BOUNDS)
        return found.x[0], found

    gradient, found = jax.jit(jax.grad(size, has_aux=True))(Y)
    assert_agrees(found, by_scipy(Y))
    step = 1e-4 * np.cos(4 * T)
    change = (by_scipy(Y + step)[0][0] - by_scipy(Y - step)[0][0]) / 2
    np.testing.assert_allclose(gradient @ step, change, rtol=1e-3)


def test_float32_sees_a_misfit_on_a_baseline_and_small_parameters_in_wide_bounds():
    def model(p, t):
        return p[0] * jnp.exp(-p[1] * t) + p[2]

    y, bounds = measured(truth=[2, 0.5, 0]), [(0, 10), (0, 3), (-2e4, 2e4)]
    with flags.in_precision(np.dtype("float32")):
        rippled = hp.fit(model, T, y + 1e4 + 0.3 * np.sin(4 * T), bounds)
        usual, small = (hp.fit(model, T, y * unit, bounds) for unit in (1, 1e-9))
    assert "noise" in rippled.doubt and not small.in_doubt
    np.testing.assert_allclose(small.stderr, np.array(usual.stderr) * [1e-9, 1, 1e-9], rtol=0.01)


@pytest.mark.thorough
def test_a_wave_that_is_too_quick_for_its_samples_is_not_taken_for_noise():
    random = np.random.default_rng(1)
    t = np.sort(random.uniform(0, 100, 60))
    y = np.cos(9 * t + 1) + random.normal(0, 0.1, 60)
    bounds = [(0, 5), (0.1, 20), (-np.pi, np.pi)]
    found = hp.fit(lambda p, t: p[0] * jnp.cos(p[1] * t + p[2]), t, y, bounds, runs=4)
    assert np.all(np.abs(found.x[:, 1] - 9) < 0.01)
