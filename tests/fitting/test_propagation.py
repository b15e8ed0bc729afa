"""Predictions, derived quantities and residuals, against linear algebra by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import hedepso_jax as hp

T, NEW = np.linspace(0, 1, 30), np.array([-1, 0, 3])
Y = 1 + 2 * T + np.random.default_rng(0).normal(0, 0.1, (3, 30))
BOUNDS = {"slope": (-9, 9), "level": (-9, 9)}  # not in JAX's sorted order


def line(p, t, gain=1):
    return gain * (p["level"] + p["slope"] * t)


def by_hand(y, design):
    best, covariance = np.polyfit(T, y, 1, cov=True)
    return design @ best, np.sqrt(np.diag(design @ covariance @ design.T))


def fitted(model=line, y=Y[0], bounds=BOUNDS, **options):
    return hp.fit(model, T, y, bounds, algorithm="local", **options)


@pytest.mark.parametrize("model", [line, hp.host(line)], ids=["jax", "host"])
def test_predictions(model, new_user):
    expected = by_hand(Y[0], np.vander(NEW, 2))
    np.testing.assert_allclose(fitted(model).predict(NEW.tolist()), expected, rtol=1e-5)


def test_each_row_predicts_with_its_own_args():
    found = fitted(y=hp.each(Y), args=(hp.each([1.0, 2.0, 4.0]),), runs=2)
    values, errors = found.predict(NEW)
    assert values.shape == errors.shape == (3, 2, 3) and found.residuals.shape == (3, 2, 30)
    expected = by_hand(Y[2], np.vander(NEW, 2))
    np.testing.assert_allclose((values[2, 1], errors[2, 1]), expected, rtol=1e-5)
    np.testing.assert_allclose(found[2, 0].predict(NEW), expected, rtol=1e-5)


def test_a_saved_fit_derives_but_does_not_predict(tmp_path):
    fitted().save(tmp_path / "fit.npz")
    found = hp.Result.load(tmp_path / "fit.npz")
    value, error = found.derive(lambda p: {"root": -p["level"] / p["slope"]})
    slope, level = np.polyfit(T, Y[0], 1)
    expected = by_hand(Y[0], np.array([[level / slope**2, -1 / slope]]))[1][0]
    assert (value["root"], error["root"]) == pytest.approx((-level / slope, expected))
    with pytest.raises(ValueError, match="does not hold its model"):
        found.predict(NEW)


def test_only_what_depends_on_a_bound_has_no_error():
    found = fitted(bounds=BOUNDS | {"slope": (0, 1)})
    errors = found.predict([0.0, 1.0])[1]
    assert errors[0] == pytest.approx(found.stderr["level"]) and np.isnan(errors[1])


def test_a_whole_number_adds_no_error():
    found = fitted(bounds=BOUNDS | {"slope": hp.Integer(0, 5)}, x0={"slope": 2, "level": 0})
    assert found.predict([3.0])[1] == pytest.approx(found.stderr["level"])


def test_where_autodiff_gives_nan():
    found = fitted(lambda p, t: p[0] + (t / p[1]) ** p[2], bounds=[(0.1, 3)] * 3, x0=[1, 1, 0.9])
    assert found.predict([0.0])[1] == pytest.approx(found.stderr[0])


def test_complex_values_have_an_error_for_each_part():
    found = fitted(lambda p, t: p["z"] + 0 * t, Y[0] + 1j * Y[1], {"z": (-9 - 9j, 9 + 9j)})
    assert found.derive(lambda p: jnp.conj(p["z"]))[1] == pytest.approx(found.stderr["z"])


def test_residuals_keep_the_order_and_the_gaps_of_the_data():
    order = np.random.default_rng(1).permutation(30)
    t, y = T[order], np.where(order == 4, np.nan, Y[0][order])
    found = hp.fit(line, t, y, BOUNDS, sigma=0.1, nan_policy="omit", algorithm="local")
    np.testing.assert_allclose(found.residuals, (y - line(found.x, t)) / 0.1, atol=1e-12)


def test_a_complex_parameter_on_a_bound_is_not_taken_to_be_exact():
    found = fitted(lambda p, t: p["z"] + 0 * t, Y[0] + 1j * Y[1], {"z": (-9 - 9j, 9 + 1j)})
    assert np.isnan(found.derive(lambda p: p["z"].imag)[1])


def test_the_plot_has_a_band_and_error_bars_of_the_size_of_the_scatter():
    found = fitted(sigma=50.0)
    axes = found.plot(Figure().subplots())
    bars, band = axes.collections
    edge = band.get_paths()[0].vertices
    assert np.ptp(edge[edge[:, 0] == 0, 1]) == pytest.approx(2 * found.stderr["level"])
    scatter = np.std(Y[0] - line(found.x, T), ddof=2)
    assert np.ptp(bars.get_segments()[0][:, 1]) == pytest.approx(2 * scatter)
    assert axes.get_xscale() == "linear"


def test_decades_get_a_logarithmic_axis():
    found = hp.fit(line, np.geomspace(1e-3, 1, 30), Y[0], BOUNDS, algorithm="local")
    assert found.plot(Figure().subplots()).get_xscale() == "log"
