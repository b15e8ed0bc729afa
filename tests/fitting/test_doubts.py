"""A plainly wrong model is doubted, and a right one seldom is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp

RANDOM = np.random.default_rng(0)
A, B, C = RANDOM.uniform(0, 10, (3, 500))
FEW = np.linspace(0, 10, 15)


def line(p, t):
    return p[0] + p[1] * t


def plane(p, x):
    return p[0] + p[1] * x[0] + p[2] * x[1]


def local_fit(model, x, y, **options):
    bounds = [(-100, 100)] * (2 if model is line else 3)
    return hp.fit(model, x, y, bounds, algorithm="local", x0=[1] * len(bounds), **options)


WRONG = {
    "a parabola": (line, FEW, (FEW - 3) ** 2),
    "a parabola at six uneven points": (line, A[:6], (A[:6] - 3) ** 2),
    "a noisy wave": (line, FEW, np.sin(0.7 * FEW) + RANDOM.normal(0, 0.05, 15)),
    "a trough": (plane, (A, B), (A - 3) ** 2 + B),
    "a saddle, with predictors in columns": (lambda p, x: plane(p, x.T), np.c_[A, B], A * B),
    "a predictor that is left out": (plane, (A, B, C), A + B + C),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_plainly_wrong_model_is_doubted(name):
    assert "more than independent noise" in local_fit(*WRONG[name]).doubt


def test_a_trend_shows_without_the_predictors_and_inside_jit():
    def doubted(y):
        options = {"algorithm": "local", "args": (y,)}
        return hp.least_squares(
            lambda p, y: plane(p, (A, B)) - y, [(-99, 99)] * 3, **options
        ).in_doubt

    assert doubted((A - 3) ** 2 + B) and jax.jit(doubted)((A - 3) ** 2 + B)
    assert not jax.jit(doubted)(A + B + C - 5)


@pytest.mark.parametrize(
    ("model", "x"), [(line, FEW[::3]), (line, FEW), (plane, (A[:30], B[:30])), (plane, (A, B, C))]
)
def test_at_most_two_in_a_hundred_right_models_are_doubted(model, x):
    truth = model([1, 2, 3], x)
    rows = truth + np.random.default_rng(1).normal(0, 1, (500, len(truth)))
    assert local_fit(model, x, hp.each(rows)).in_doubt.mean() <= 0.02


@pytest.mark.parametrize(("height", "bins"), [(2, 2000), (8, 160), (500, 20)])
def test_counts_are_doubted_for_a_second_peak_and_not_for_being_few(height, bins):
    def peak(p, x):
        return p[0] * jnp.exp(-(((x - p[1]) / p[2]) ** 2) / 2)

    x = np.linspace(-4, 4, bins)
    means = np.tile(peak([height, 0, 1], x), (201, 1))
    means[0] = peak([height, -1.5, 0.5], x) + peak([height, 1.5, 0.5], x)
    rows, bounds = hp.each(np.random.default_rng(2).poisson(means)), [(0, 999), (-3, 3), (0.1, 9)]
    found = hp.fit(peak, x, rows, bounds, loss="poisson", algorithm="local", x0=[height, 0, 1])
    assert "noise" in found[0].doubt and found.in_doubt[1:].mean() <= 0.02


def test_a_report_does_not_both_accept_and_doubt_its_residuals():
    t = np.linspace(0, 5, 150)
    y = 3 * np.exp(-0.8 * t) + np.random.default_rng(3).normal(0, 0.1, 150)
    right, wrong = (
        hp.fit(
            lambda p, t: p[0] * jnp.exp(-p[1] * t),
            t,
            y,
            [(0, 10), (0, 5)],
            sigma,
            absolute_sigma=True,
        )
        for sigma in (0.1, 0.05)
    )
    assert not right.in_doubt and "nothing to explain" in right.message
    assert wrong.in_doubt and "nothing to explain" not in wrong.message


def fading(p, t):
    return p[0] * jnp.exp(-t / p[1]) + p[2]


@pytest.mark.parametrize("algorithm", ["local", "auto"])
def test_blank_rows_of_a_map_are_no_confident_fits(algorithm, precision):
    good = 800 * np.exp(-FEW / 4) + np.random.default_rng(0).normal(0, 5, len(FEW))
    rows, bounds = hp.each([good, 0 * good, np.nan * good]), [(0, 5000), (1, 99), (-200, 200)]
    options = {"x0": [700, 3, 1], "algorithm": algorithm, "nan_policy": "omit"}
    found = hp.fit(fading, FEW, rows, bounds, **options)
    assert found.in_doubt.tolist() == [False, True, True]
    assert not found.success[2] and np.isnan(found.fun[2]) and np.isnan(found.stderr[2]).all()
    assert not np.isnan(found.best().fun) and "nan" not in str(found).partition("in doubt")[0]
