"""Fixed parameters, information criteria and tables, against NumPy's linear least squares."""

import numpy as np
import pytest

import hedepso_jax as hp

T = np.linspace(0, 1, 30)
Y = 1 + 2 * T + np.random.default_rng(0).normal(0, 0.1, (3, 30))
BOUNDS = {"slope": (-9, 9), "level": (-9, 9), "bend": 0}
BEST, (SQUARES,), *_ = np.polyfit(T, Y[0], 1, full=True)


def curve(p, t):
    return p["level"] + p["slope"] * t + p["bend"] * t**2


def fitted(y=Y[0], **options):
    return hp.fit(curve, T, y, BOUNDS, algorithm="local", **options)


def test_a_bare_number_fixes_a_parameter():
    frame = fitted().to_frame()
    errors = np.sqrt(np.diag(np.polyfit(T, Y[0], 1, cov=True)[1]))
    assert list(frame.index) == list(BOUNDS) and list(frame) == ["value", "stderr"]
    np.testing.assert_allclose(frame, np.c_[[*BEST, 0], [*errors, 0]], rtol=1e-6)


def test_the_criteria_are_saved_with_the_fit(tmp_path):
    fitted().save(tmp_path / "fit.npz")
    found, deviance = hp.Result.load(tmp_path / "fit.npz"), 30 * np.log(SQUARES / 30)
    assert found.dof == 28
    assert (found.aic, found.bic) == pytest.approx((deviance + 4, deviance + 2 * np.log(30)))


def test_the_criteria_with_known_errors_and_with_gaps():
    assert fitted(sigma=0.1, absolute_sigma=True).aic == pytest.approx(100 * SQUARES + 4)
    assert fitted(np.where(T < 0.1, np.nan, Y[0]), nan_policy="omit").dof == 25


def test_many_fits_have_a_row_each():
    found = fitted(hp.each(Y), runs=2)
    frame = found.to_frame()
    assert frame.index.names == ["row", "run"] and len(frame) == 6
    assert frame.loc[(2, 1), "slope"] == pytest.approx(np.polyfit(T, Y[2], 1)[0])
    assert frame.loc[(2, 1), "level_stderr"] == found.stderr["level"][2, 1]


def test_the_table_of_a_search_keeps_every_variable():
    bounds = {"w": [(1, 2), (3, 4)], "fun": 7}
    frame = hp.minimize(lambda p: p["w"].sum(), bounds, algorithm="local").to_frame()
    assert frame[["w[0]", "w[1]", "fun", "result.fun"]].values.tolist() == [[1, 3, 7, 4]]
