"""Profile intervals, against lmfit, against linear algebra and against a search over a grid."""

import pickle

import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from scipy import stats

import hedepso_jax as hp

T = np.linspace(0, 5, 12)
NOISE = np.random.default_rng(0).normal(0, 1, 201)
BOUNDS = {"size": (0, 100), "life": (0.01, 5000)}


def decay(p, t, numpy=jnp):
    return p["size"] * numpy.exp(-t / p["life"])


def test_a_skewed_fit_has_the_intervals_of_lmfit():
    y = 3 * np.exp(-T / 4) + 0.4 * NOISE[:12]
    found = hp.fit(decay, T, y, BOUNDS)
    peer = lmfit.Minimizer(
        lambda p: decay(p.valuesdict(), T, np) - y, lmfit.create_params(size=3, life=4)
    )
    expected = lmfit.conf_interval(peer, peer.minimize(), sigmas=[0.95])
    low, high = found.interval(0.95)
    for name in BOUNDS:
        first, middle, last = (end for _, end in expected[name])
        np.testing.assert_allclose(
            [middle - low[name], high[name] - middle], [middle - first, last - middle], rtol=1e-3
        )
    assert high["life"] - found.x["life"] > 1.5 * (found.x["life"] - low["life"])


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_the_intervals_of_lines_are_students(unit, precision):
    rows = unit * (1 + 2 * T + NOISE[:36].reshape(3, 12))
    bounds = [(-9 * unit, 9 * unit)] * 2
    found = hp.fit(
        lambda p, t: p[0] + p[1] * t, T, hp.each(rows), bounds, algorithm="local", runs=2
    )
    low, high = found.interval(0.9)
    lines = [stats.linregress(T, row) for row in rows]
    halves = stats.t.ppf(0.95, 10) * np.array([[(n.intercept_stderr, n.stderr)] * 2 for n in lines])
    np.testing.assert_allclose([found.x - low, high - found.x], [halves, halves], rtol=1e-3)


def test_a_side_that_the_data_do_not_limit_is_the_bound_and_is_printed_so():
    y = 3 * np.exp(-T / 500) + 0.05 * (-1) ** np.arange(12) * np.sign(T - 2.5)
    found = hp.fit(decay, T, y, BOUNDS)
    low, high = found.interval()
    assert found.stderr["life"] > found.x["life"] > low["life"] > 50 and high["life"] == 5000
    line = next(line for line in str(found).splitlines() if "life =" in line)
    assert line.endswith(f"from {low['life']:.4g} to its bound of 5000") and "+/-" not in line
    assert "its error passes a bound" in str(pickle.loads(pickle.dumps(found)))
    assert hp.fit(decay, T, y, BOUNDS | {"life": (0.01, None)}).interval()[1]["life"] == np.inf


@pytest.mark.parametrize("is_host", [False, True])
def test_the_edges_of_a_step_are_determined_without_a_slope(is_host):
    x, numpy = np.linspace(0, 10, 201), np if is_host else jnp
    y = 4.0 * (abs(x - 6.02) < 1.2) + 0.1 * NOISE

    def box(p, x):
        return numpy.where(abs(x - p[1]) < p[2] / 2, p[0], 0.0)

    found = hp.fit(hp.host(box) if is_host else box, x, y, [(0, 10)] * 3)
    assert not found.in_doubt and found.stepwise.tolist() == [False, True, True]
    assert found.dof == 198 and np.isnan(found.derive(lambda p: p[1])[1])
    if is_host:
        assert "at a step or a kink" in str(found)
        return
    # The left edge lies between the samples at 4.8 and 4.85, and the right between 7.2 and 7.25.
    np.testing.assert_allclose(
        np.array(found.interval())[:, 1:], [[6, 2.35], [6.05, 2.45]], atol=0.01
    )


@pytest.mark.parametrize("longest", [1e6, 1e12, np.inf])
def test_a_lower_limit_does_not_depend_on_how_far_the_best_value_is(longest):
    y = 3 + 0.002 * T + 0.05 * (-1) ** np.arange(12) * np.sign(T - 2.5)
    found = hp.fit(decay, T, y, BOUNDS | {"life": (0.1, longest)})
    shape = np.exp(-T / found.interval()[0]["life"])
    squares = y @ y - (y @ shape) ** 2 / (shape @ shape)
    allowed = found.reduced_chi2 * stats.t.ppf(stats.norm.cdf(1), found.dof) ** 2
    assert squares - found.fun == pytest.approx(allowed, rel=2e-3)


def test_a_lower_minimum_that_a_profile_finds_is_not_hidden():
    def wells(p):
        return 0.2 * (p[0] ** 2 - 1) ** 2 + 0.1 * p[0]

    found = hp.maximum_likelihood(wells, [(-3, 3)], algorithm="local", x0=[1])
    assert found.x[0] > 0
    with pytest.warns(hp.HeDEPSOWarning, match=r"went below the fit, to fun .* at x\[0\] = -"):
        found.interval()


@pytest.mark.parametrize("level", [95, 0, 1, -0.5])
def test_a_level_is_a_share(level):
    found = hp.fit(decay, T, np.exp(-T), BOUNDS, algorithm="local")
    with pytest.raises(ValueError, match="between 0 and 1"):
        found.interval(level)
