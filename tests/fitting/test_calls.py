"""A fit with the keywords of `minimize`, its counts, and what becomes of its result."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.fitting.report import with_error
from tests.fitting.models import BOUNDS, T, assert_agrees, by_scipy, measured, ringing

Y = measured()
NAMED = dict(zip(("size", "rate", "<b>"), BOUNDS, strict=True))


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    plt.close("all")


def by_name(p, t):
    return ringing(list(p.values()), t)


@pytest.mark.parametrize("vectorized", [False, True])
def test_host_functions_are_counted_and_stay_in_their_bounds(vectorized):
    seen = []

    def model(p, t):
        seen.extend(np.atleast_2d(p))
        return ringing(p.T[..., None], t, np)

    found = hp.fit(hp.host(model, vectorized), T, Y, BOUNDS)
    assert_agrees(found, by_scipy(Y))
    assert found.nfev == len(seen) and found.njev == 0
    seen.clear()
    residuals, bounds = hp.host(lambda p: model(p, T) - Y, vectorized), [(0, 1.9), *BOUNDS[1:]]
    found = hp.least_squares(residuals, bounds, max_evals=300, runs=2)
    assert found.nfev.sum() == len(seen) and found.nfev.max() <= 300
    assert np.all((np.array(bounds)[:, 0] <= seen) & (seen <= np.array(bounds)[:, 1]))


def test_a_jacobian_is_charged_as_one_more_than_the_variables():
    found = hp.fit(ringing, T, Y, BOUNDS, max_evals=600, tol=0)
    assert 600 - 19 < found.nfev + 3 * found.njev <= 600 and found.njev > 50


def test_a_model_without_forward_mode_warns_and_takes_differences():
    opaque = jax.custom_vjp(jnp.cos)
    opaque.defvjp(lambda x: (jnp.cos(x), x), lambda x, g: (-g * jnp.sin(x),))
    with pytest.warns(hp.HeDEPSOWarning, match="ForwardMode"):
        found = hp.fit(lambda p, t: p[0] * jnp.exp(-p[1] * t) * opaque(p[2] * t), T, Y, BOUNDS)
    assert_agrees(found, by_scipy(Y))
    assert found.njev == 0


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "local", "x0": [1, 1, 4], "bounds": None},
        pytest.param({"algorithm": "hedepso", "max_evals": 4000}, marks=pytest.mark.thorough),
    ],
)
def test_other_algorithms(options):
    found = hp.fit(ringing, T, Y, **{"bounds": BOUNDS} | options)
    assert_agrees(found, by_scipy(Y), 1e-4)
    assert not found.in_doubt and found.minima is None


def test_extras_and_runs(strict_promotion):
    found = hp.fit(lambda p, t: (ringing(p, t), 1 / p[1]), T, Y, BOUNDS, has_aux=True, runs=3)
    assert found.covariance.shape == (3, 3, 3) and "best of 3 runs" in repr(found)
    np.testing.assert_allclose(found.aux, 1 / found.x[:, 1])
    assert_agrees(found.best(), by_scipy(Y))


@pytest.mark.parametrize("wrap", [lambda model: model, hp.host], ids=["traced", "host"])
def test_a_checkpoint_knows_its_data_its_model_and_its_loss(tmp_path, wrap):
    numpy = np if wrap is hp.host else jnp
    options = {"model": wrap(lambda p, t: ringing(p, t, numpy)), "x": T, "y": Y, "bounds": BOUNDS}
    options |= {"checkpoint": tmp_path / "fit", "loss": "huber"}
    stopped = hp.fit(**options, callback=lambda so_far: True)
    assert "not confirmed" in stopped.doubt
    other = wrap(lambda p, t: 2 * ringing(p, t, numpy))
    for changes in ({"y": Y + 1}, {"f_scale": 2}, {"loss": "cauchy"}, {"model": other}):
        with pytest.raises(ValueError, match="checkpoint"):
            hp.fit(**options | changes)
    assert_agrees(hp.fit(**options), by_scipy(Y))


def test_a_fit_is_saved_and_pickled_whole(tmp_path):
    found = hp.fit(by_name, T, Y, NAMED)
    found.save(tmp_path / "fit.npz")
    for copy in (hp.Result.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(found))):
        assert isinstance(copy, hp.Fit) and repr(copy) == repr(found)
        jax.tree.map(np.testing.assert_array_equal, copy, found)
        with pytest.raises(ValueError, match="model and data"):
            copy.plot()


def test_a_kept_file_of_a_fit_opens():
    found = hp.Result.load(Path(__file__).parents[1] / "data" / "result-v1-fit.npz")
    assert_agrees(found, by_scipy(Y))
    assert not found.in_doubt and "nothing to explain" in found.message


def test_the_report():
    found, ((size, *_), covariance) = hp.fit(by_name, T, Y, NAMED), by_scipy(Y)
    assert f"size = {size:.3f} +/- {covariance[0, 0] ** 0.5:.3f}" in repr(found)
    assert f"chi2: {found.fun / 57:.4g}" in repr(found)
    assert "<b>" in repr(found) and "<b>" not in found._repr_html_()
    line = hp.fit(lambda p, t: p[0] + p[1] * t, [10, 11, 12], [1, 2.1, 2.9], [(-99, 99)] * 3)
    assert f"x[0], x[1] = {-11 / np.sqrt(365 / 3):.3f}" in repr(line)
    assert "or anywhere within its bounds (undetermined)" in repr(line)


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (12.3456, 0.0234, "12.346 +/- 0.023"),
        (12345.6, 234, "12346 +/- 234"),
        (-1.23456e-9, 2.3e-12, "(-1.2346 +/- 0.0023)e-09"),
        (0.0, 0.5, "0.00 +/- 0.50"),
        (2.0, 1e-16, "2 +/- 1e-16"),
        (3.0, np.nan, "3"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, error, text):
    assert with_error(value, error) == text


def test_the_plot_has_the_data_a_smooth_fit_and_the_residuals():
    found = hp.fit(ringing, T, Y, BOUNDS, sigma=0.05)
    top, bottom = found.plot(label="mine").figure.axes
    (grid, curve), x = top.lines[-1].get_data(), np.asarray(found.x)
    assert len(grid) > 400 and top.lines[-1].get_label() == "mine"
    np.testing.assert_allclose(curve, ringing(x, grid, np), atol=1e-12)
    misses = Y - ringing(x, T, np)
    scatter = np.sqrt(misses @ misses / (len(Y) - len(x)))  # since sigma is only a weight
    np.testing.assert_allclose(bottom.lines[-1].get_ydata(), misses / scatter)


def test_a_model_that_depends_on_its_grid_is_drawn_at_the_data():
    found = hp.fit(lambda p, t: jnp.cumsum(ringing(p, t)), T, np.cumsum(Y), BOUNDS)
    np.testing.assert_array_equal(found.plot().lines[-1].get_xdata(), T)
    assert (
        len(hp.least_squares(lambda p: ringing(p, T) - Y, BOUNDS).plot().lines[-1].get_xdata())
        == 60
    )
