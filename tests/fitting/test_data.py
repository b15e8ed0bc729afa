"""The forms that a fit's data take, and those that are refused."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hedepso_jax as hp
from tests.fitting.models import BOUNDS, TRUTH, T, assert_agrees, by_scipy, measured, ringing

Y = measured()
GAPS = np.arange(60) % 7 == 3
HOLED = np.where(GAPS, np.nan, Y)


def test_lists_and_columns():
    table, expected = pd.DataFrame({"t": T, "y": Y}, index=np.arange(60)[::-1]), by_scipy(Y)
    assert_agrees(hp.fit(ringing, T.tolist(), Y.tolist(), BOUNDS), expected)
    assert_agrees(hp.fit(ringing, table.t, table.y, BOUNDS), expected)
    assert_agrees(hp.fit(lambda p, x: ringing(p, x["t"]), table, table.y, BOUNDS), expected)


@pytest.mark.parametrize(
    "given",
    [
        {"y": HOLED},
        {"y": np.ma.array(np.where(GAPS, -999, Y), mask=GAPS)},
        {"y": pd.Series(HOLED, dtype="Float64")},
        {"y": [None if gap else value for gap, value in zip(GAPS, Y, strict=True)]},
        {"x": np.where(GAPS, np.nan, T)},
        {"sigma": np.where(GAPS, np.inf, 1)},
    ],
    ids=["nan", "masked", "nullable", "none", "in x", "in sigma"],
)
def test_gaps_are_counted_and_refused_or_else_omitted(given):
    options = {"x": T, "y": Y, "bounds": BOUNDS} | given
    with pytest.raises(ValueError, match=f"{next(iter(given))} has 9 NaN.*nan_policy='omit'"):
        hp.fit(ringing, **options)
    assert_agrees(hp.fit(ringing, **options, nan_policy="omit"), by_scipy(Y[~GAPS], T[~GAPS]))


def test_gaps_with_a_matrix_of_sigma():
    matrix = 0.6 ** np.abs(np.subtract.outer(T, T) * 9)
    found = hp.fit(ringing, T, HOLED, BOUNDS, matrix, nan_policy="omit")
    assert_agrees(found, by_scipy(Y[~GAPS], T[~GAPS], sigma=matrix[~GAPS][:, ~GAPS]))


def spiral(p, t, numpy=jnp):
    return p[0] * numpy.exp((1j * p[2] - p[1]) * t)


@pytest.mark.parametrize(
    "arranged",
    [
        lambda z, _: z,
        lambda z, _: (z.real, z.imag),
        lambda z, _: {"b": z.real, "a": z.imag},
        lambda z, numpy: numpy.stack([z.real, z.imag], axis=1),
    ],
    ids=["complex", "tuple", "dict", "columns"],
)
def test_complex_data_and_several_outputs(arranged):
    z = spiral(TRUTH, T, np) + (Y - ringing(TRUTH, T, np)) + 1j * measured(1, truth=[0, 0, 0])
    found = hp.fit(lambda p, t: arranged(spiral(p, t), jnp), T, arranged(z, np), BOUNDS)

    def joined(p, t, _):
        return np.concatenate([spiral(p, t, np).real, spiral(p, t, np).imag])

    assert_agrees(found, by_scipy(np.concatenate([z.real, z.imag]), model=joined))
    assert "explain" in found.message


def test_a_complex_parameter_has_an_error_for_each_part():
    z = np.array([1 + 1j, 2 + 5j, 3 + 3j])
    found = hp.fit(lambda p, _: p["mean"], None, z, {"mean": (-9 - 9j, 9 + 9j)})
    np.testing.assert_allclose(found.x["mean"], 2 + 3j)
    np.testing.assert_allclose(found.stderr["mean"], (10 / 4 / 3) ** 0.5 * (1 + 1j))
    assert "mean.imag = 3.00 +/- 0.91" in repr(found)


@pytest.mark.parametrize("form", [tuple, np.array, lambda both: dict(enumerate(both))])
def test_several_predictors_with_a_gap_in_one(form):
    def model(p, x, numpy=jnp):
        return p[0] * numpy.exp(-p[1] * x[0]) * numpy.cos(p[2] * x[1])

    found = hp.fit(model, form([T, np.where(GAPS, np.nan, T)]), Y, BOUNDS, nan_policy="omit")
    assert_agrees(found, by_scipy(Y[~GAPS], T[~GAPS]))


def test_each_row_has_its_own_gaps_errors_and_doubts():
    rows = np.ma.array([measured(seed) for seed in range(5)])
    rows[1, GAPS], rows[2, :9], rows[4] = np.ma.masked, np.nan, np.ma.masked
    rows[3] += np.sin(T)
    with pytest.raises(ValueError, match="y has 78 NaN"):
        hp.fit(ringing, T, hp.each(rows), BOUNDS)
    found = hp.fit(ringing, T, hp.each(rows), BOUNDS, nan_policy="omit")
    for row, y in zip(found[:3], rows.filled(np.nan), strict=False):
        assert_agrees(row, by_scipy(y[~np.isnan(y)], T[~np.isnan(y)]))
    assert found.in_doubt.tolist() == [False, False, False, True, True]
    assert "2 of 5" in repr(found) and "noise in 1: [3]" in repr(found)
    with pytest.raises(ValueError, match="Choose one row"):
        found.plot()
    points = found[2].plot().lines[0]
    np.testing.assert_array_equal(points.get_ydata(), rows[2, 9:])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"y": Y[:, None]}, r"shape \(60,\), but y has \(60, 1\).*ravel"),
        ({"x": T[:, None]}, r"shape \(60, 1\), but y has \(60,\)"),
        ({"y": Y[:-1]}, r"shape \(60,\), but y has \(59,\)"),
        ({"y": np.stack([Y, Y])}, r"hp.each\(y\)"),
        ({"y": Y + 0j}, "returns real numbers, but y is complex"),
        ({"y": []}, "y is empty"),
        ({"y": ["a"] * 60}, "y must hold numbers"),
        ({"x": np.arange(60).astype("datetime64[D]")}, "subtract an origin"),
        ({"y": Y * np.nan, "nan_policy": "omit"}, "nothing is left"),
        ({"sigma": np.ones((60, 1))}, r"sigma has the shape \(60, 1\)"),
        ({"sigma": T}, "above 0"),
        ({"sigma": np.ones((60, 60))}, "positive definite"),
        ({"y": hp.each([Y, Y]), "sigma": np.ones((2, 60))}, r"hp.each\(sigma\)"),
        ({"y": hp.each([Y, Y]), "x": hp.each([T] * 3)}, "same number of rows"),
        ({"y": Y * 1e-160}, "cannot hold the squares"),
        ({"y": Y * 1e160}, "cannot hold the squares"),
        ({"model": lambda t, a, b, c: a * t}, r"f\(x, \*p\)"),
        ({"model": lambda t, p: p[0] * t}, r"called as model\(params, x\)"),
        ({"nan_policy": "drop"}, "raise, omit"),
        ({"loss": "hubber"}, "Did you mean 'huber'"),
        ({"f_scale": 0}, "f_scale must be above 0"),
        ({"p0": [1, 1, 1]}, "use x0"),
        ({"max_eval": 9}, "Did you mean 'max_evals'"),
        ({"max_evals": 20}, "errors of a fit need 35"),
        ({"model": hp.noisy(lambda p, key, t: t)}, "same at every call"),
        ({"model": lambda p, t: np.exp(p[0] * t)}, "hp.host"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(changes, words):
    with pytest.raises((ValueError, TypeError), match=words):
        hp.fit(**{"model": ringing, "x": T, "y": Y, "bounds": BOUNDS} | changes)


def test_least_squares_refuses_a_column_against_a_row():
    column = Y[:, None]
    with pytest.raises(ValueError, match=r"60 x 60 residuals.*ravel"):
        hp.least_squares(lambda p, y: ringing(p, T) - y, BOUNDS, (column,))
    with pytest.raises(ValueError, match="60 x 60 residuals"):
        hp.least_squares(lambda p: ringing(p, T) - column, BOUNDS)
    with pytest.raises(ValueError, match="60 x 60 residuals"):
        hp.least_squares(hp.host(lambda p, y: ringing(p, T, np) - y), BOUNDS, (column,))


def test_a_table_is_sorted_and_its_whole_numbers_do_not_overflow():
    order = np.random.default_rng(0).permutation(60)
    table = pd.DataFrame({"count": 10**10 * order})
    y = (Y + 0.3 * np.sin(T))[order]
    found = hp.fit(
        lambda p, x: ringing(p, (x["count"] ** 2) ** 0.5 * T[1] / 1e10), table, y, BOUNDS
    )
    assert_agrees(found, by_scipy(y, T[order]), 1e-4)
    assert "noise" in found.doubt
