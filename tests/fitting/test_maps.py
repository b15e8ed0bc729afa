"""Thousands of fits get their errors from one program, which must agree with a few fits' errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import hedepso_jax as hp
from hedepso_jax.fitting import maps
from hedepso_jax.runner.compiling import programs
from tests.driving import as_on

T = np.linspace(0, 4, 24)


def decay(p, t, numpy=jnp):
    return p[0] * numpy.exp(-((t / p[1]) ** p[2]))


def measured(count, times):
    random = np.random.default_rng(0)
    truths = random.uniform([1, 1, 0.8], [2, 2, 1.5], (count, 3))
    return decay(truths.T[..., None], times, np) + random.normal(0, 0.01, (count, len(times)))


def fitted(times, rows, **options):
    bounds = [(0, 5), hp.Log(0.1, 10), (0.3, 3)]
    return hp.fit(decay, times, hp.each(rows), bounds, x0=[1, 1, 1], algorithm="local", **options)


def assert_as_scipy(found, times, rows, chosen):
    for row in chosen:
        best, covariance = curve_fit(lambda t, *p: decay(p, t, np), times, rows[row], [1, 1, 1])
        np.testing.assert_allclose(found.x[row], best, rtol=1e-4)
        np.testing.assert_allclose(found.covariance[row], covariance, rtol=5e-3)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_a_map_has_the_answers_and_errors_of_curve_fit(platform):
    rows = measured(maps.LEAST_FITS + 5, T + 0.1)
    rows[7] += 0.1 * np.sin(3 * T)
    with as_on(platform):
        found = fitted(T + 0.1, rows)
    assert_as_scipy(found, T + 0.1, rows, [0, 1500, len(rows) - 1])
    assert "noise" in found[7].doubt and found.in_doubt.mean() < 0.01


def test_a_map_goes_on_from_its_checkpoint(tmp_path):
    rows, options = measured(1500, T + 0.1), {"checkpoint": tmp_path / "map.npz", "max_evals": 200}
    stopped = fitted(T + 0.1, rows, callback=lambda _: True, **options)
    assert np.all(stopped.status == hp.Status.STOPPED_BY_CALLBACK) and stopped.in_doubt.all()
    np.testing.assert_array_equal(fitted(T + 0.1, rows, **options).x, fitted(T + 0.1, rows).x)


def test_differences_take_over_where_a_map_has_no_slopes(monkeypatch):
    monkeypatch.setattr(maps, "LEAST_FITS", 2)
    rows = measured(5, T)  # the slope of a power is NaN at t = 0
    assert_as_scipy(fitted(T, rows), T, rows, range(5))


def test_the_errors_are_computed_on_the_device_of_the_call(monkeypatch):
    used, kept = set(), programs.kept

    def spy(function, inputs, device, *others, **static):
        used.add(device)
        return kept(function, inputs, device, *others, **static)

    monkeypatch.setattr(programs, "kept", spy)
    second = jax.devices("cpu")[1]
    fitted(T + 0.1, measured(2, T + 0.1), devices=second)
    assert used == {second}
