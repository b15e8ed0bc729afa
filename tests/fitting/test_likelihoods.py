"""Counts and likelihoods, against Minuit and against cases that can be worked by hand."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from iminuit import Minuit, cost
from scipy.optimize import LinearConstraint, NonlinearConstraint

import hedepso_jax as hp
from hedepso_jax.fitting import maps
from hedepso_jax.problem import losses
from tests.apart import in_another_process

X = np.linspace(-4, 4, 160)
COUNTS = np.random.default_rng(0).poisson(8 * np.exp(-(X**2) / 2))
PEAK_BOUNDS = [(0.1, 50), (-2, 2), (0.5, 4)]
DRAWS = np.random.default_rng(1).normal(1e4, 0.02, 40)


def peak(p, x, numpy=jnp):
    return p[0] * numpy.exp(-(((x - p[1]) / p[2]) ** 2) / 2)


def minuit(function, start, errordef):
    def solve():
        peer = Minuit(function, start)
        peer.errordef, peer.strategy, peer.tol = errordef, 2, 1e-5
        peer.migrad().hesse().minos()
        figures = {name: np.array(getattr(peer, name)) for name in ("values", "errors", "fval")}
        return SimpleNamespace(**figures, merrors=peer.merrors)

    return in_another_process(solve)


def assert_as_minuit(found, peer):
    errors, (low, high) = np.array(peer.errors), found.interval()
    assert np.all(np.abs(found.x - peer.values) < 1e-3 * errors)
    np.testing.assert_allclose(found.stderr, errors, rtol=1e-3)
    sides = [(each.lower, each.upper) for each in peer.merrors.values()]
    np.testing.assert_allclose(np.c_[low - found.x, high - found.x], sides, rtol=1e-3)


@given(st.floats(1e-30, 1e9), st.integers(0, 10**6), st.sampled_from([None, 0, 1e-9, -0.01, 0.012]))
def test_a_deviance_residual_is_right_near_its_count_and_far_from_it(mean, count, closeness):
    mean = mean if closeness is None else count * (1 + closeness)
    with mpmath.workdps(60):
        m = mpmath.mpf(mean)
        square = 2 * (m - count + (count * mpmath.log(count / m) if count else 0))
        expected = float(mpmath.sign(m - count) * mpmath.sqrt(square))
    found, slope = jax.value_and_grad(losses.deviance_residuals)(jnp.float64(mean), 1.0 * count)
    assert found == pytest.approx(expected, rel=1e-10) and np.isfinite(slope)


@pytest.mark.parametrize("model", [peak, hp.host(lambda p, x: peak(p, x, np))], ids=["jax", "host"])
def test_counts_with_empty_bins_get_the_answer_and_the_errors_of_minuit(model):
    found = hp.fit(model, X, COUNTS, PEAK_BOUNDS, loss="poisson")
    peer = minuit(lambda p: cost.poisson_chi2(COUNTS, peak(p, X, np)), [8, 0, 1], 1)
    assert_as_minuit(found, peer)
    assert peak(found.x, X, np).sum() == pytest.approx(COUNTS.sum(), rel=1e-5)
    assert found.fun == pytest.approx(peer.fval) == np.sum(found.residuals**2)
    assert found.dof == 157 and found.aic == pytest.approx(peer.fval + 6) and not found.in_doubt


@pytest.mark.parametrize("wrap", [lambda model: model, hp.host], ids=["jax", "host"])
def test_a_narrow_valley_beside_negative_means_gets_the_errors_of_a_round_one(wrap):
    years = np.arange(2000.0, 2021)
    counts = np.random.default_rng(0).poisson(50 + 1.5 * (years - 2010))
    bounds, line = [(-1e4, 1e4), (-10, 10)], wrap(lambda p, t: p[0] + p[1] * t)
    found = hp.fit(line, years, counts, bounds, loss="poisson")
    peer = minuit(lambda p: cost.poisson_chi2(counts, p[0] + p[1] * (years - 2010)), [50, 1], 1)
    ends, slope = np.array(found.interval())[:, 1] - found.x[1], peer.merrors[1]
    assert found.stderr[1] == pytest.approx(peer.errors[1], rel=1e-3)
    np.testing.assert_allclose(ends, [slope.lower, slope.upper], rtol=1e-3)


def test_a_stray_count_is_doubted_and_a_background_of_nothing_leaves_the_band():
    counts = np.random.default_rng(0).poisson(peak([50, 0, 0.5], X, np))
    bounds = [(1, 99), (-2, 2), (0.1, 4), (0, 9)]
    found = hp.fit(lambda p, x: peak(p, x) + p[3], X, counts, bounds, loss="poisson")
    without = hp.fit(peak, X, hp.each([counts, counts + (X == 4)]), bounds[:3], loss="poisson")
    np.testing.assert_allclose(
        found.predict(X[70:90])[1], without[0].predict(X[70:90])[1], rtol=1e-3
    )
    assert without.in_doubt.tolist() == [False, True]


def test_the_mean_count_of_each_row_leaves_out_its_gaps(precision, monkeypatch):
    monkeypatch.setattr(maps, "LEAST_FITS", 2)
    rows = hp.each([[0, 3, 1, np.nan], [9, 0, 4, 3]])
    options = {"loss": "poisson", "nan_policy": "omit", "algorithm": "local"}
    found = hp.fit(lambda p, x: p[0], np.arange(4), rows, [(0, 20)], **options)
    np.testing.assert_allclose(found.x[:, 0], [4 / 3, 4], rtol=2e-3)
    np.testing.assert_allclose(found.stderr[:, 0], [2 / 3, 1], rtol=2e-3)
    assert found.dof.tolist() == [2, 3]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (COUNTS, {"sigma": np.sqrt(COUNTS)}, "For counts, give loss='poisson'"),
        (COUNTS, {"sigma": np.sqrt(COUNTS), "loss": "poisson"}, "takes no sigma"),
        (COUNTS - 0.5, {"loss": "poisson"}, "raw counts"),
    ],
)
def test_a_slip_with_counts_names_its_remedy(y, options, message):
    with pytest.raises(ValueError, match=message):
        hp.fit(peak, X, y, PEAK_BOUNDS, **options)


def normal(p, draws, numpy=jnp):
    return numpy.sum(numpy.log(p[1]) + ((draws - p[0]) / p[1]) ** 2 / 2)


def in_a_loop(p, draws):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (1, normal(p, draws)), (0, 0.0))[1]


@pytest.mark.parametrize(
    "likelihood",
    [normal, hp.host(lambda p, draws: normal(p, draws, np)), in_a_loop],
    ids=["jax", "host", "loop"],
)
def test_a_normal_sample_has_the_textbook_errors(likelihood):
    found = hp.maximum_likelihood(likelihood, [(9999, 10001), hp.Log(1e-4, 9)], args=(DRAWS,))
    spread = DRAWS.std()
    np.testing.assert_allclose(found.stderr, [spread / 40**0.5, spread / 80**0.5], rtol=1e-3)
    half = spread * np.expm1(1.959964**2 / 40) ** 0.5
    ends = [end[0] - DRAWS.mean() for end in found.interval(0.95)]
    np.testing.assert_allclose(ends, [-half, half], rtol=1e-3)
    assert found.aic == pytest.approx(2 * found.fun + 4) and found.dof is found.bic is None
    assert not found.in_doubt and "chi2" not in str(found)
    with pytest.raises(ValueError, match="no residuals"):
        found.plot()


@pytest.mark.parametrize("is_bent", [False, True])
def test_shares_that_add_up_to_one_have_multinomial_errors(is_bent):
    """As squares of amplitudes on a sphere, they need the constraint's own curvature."""
    tallies = np.array([[10.0, 30, 60], [50, 25, 25]])
    power, shares = 1 + is_bent, tallies / 100
    total = NonlinearConstraint(lambda p: jnp.sum(p**2), 1, 1)
    found = hp.maximum_likelihood(
        lambda p, n: -jnp.sum(n * jnp.log(p**power)),
        [(0.001, 1)] * 3,
        args=(hp.each(tallies),),
        constraints=total if is_bent else LinearConstraint(np.ones(3), 1, 1),
    )
    errors = found.derive(lambda p: p**power)[1]
    np.testing.assert_allclose(errors, np.sqrt(shares * (1 - shares) / 100), rtol=1e-3)
    if not is_bent:  # the profile of one share is that of a binomial
        for end in found.interval():
            rise = tallies * np.log(shares / end) + (100 - tallies) * np.log(
                (1 - shares) / (1 - end)
            )
            np.testing.assert_allclose(rise, 0.5, rtol=1e-3)


def test_a_likelihood_takes_every_kind_of_variable(tmp_path):
    def likelihood(p):
        smooth = 25 * (1 - jnp.cos(p["angle"] - 0.05)) + (p["free"] - 40) ** 2 / 8 + 2 * p["floor"]
        return smooth + (p["whole"] - 5) ** 2 / 10 + (p["pick"] - 2) ** 2 / 9 + p["fixed"]

    bounds = {
        "whole": hp.Integer(0, 20),
        "pick": hp.Choice([1, 2, 4, 8]),
        "angle": hp.Periodic(0, 2 * np.pi),
        "free": (None, None),
        "floor": (0, 9),
        "fixed": 3.0,
    }
    found = hp.maximum_likelihood(likelihood, bounds)
    np.testing.assert_allclose(
        list(found.stderr.values()), [np.nan, np.nan, 0.2, 2, np.nan, 0], rtol=1e-4
    )
    turn = np.arccos(0.98)
    low, high = (list(end.values()) for end in found.interval())
    np.testing.assert_allclose(low, [3, 1, 0.05 - turn, 38, 0, 3], atol=1e-4)
    np.testing.assert_allclose(high, [7, 4, 0.05 + turn, 42, 0.25, 3], atol=1e-4)
    found.save(tmp_path / "fit.npz")
    assert str(hp.Fit.load(tmp_path / "fit.npz")) == str(found)


@pytest.mark.parametrize("wrap", [lambda function: function, hp.host], ids=["jax", "host"])
def test_a_kink_gets_an_interval_and_not_the_error_of_its_prior(wrap):
    draws = np.random.default_rng(0).laplace(1, 2, 201)

    def likelihood(p):
        return abs(draws - p[0]).sum() / 2 + (p[0] / 3) ** 2 / 2

    found = hp.maximum_likelihood(wrap(likelihood), [(-9, 9)])
    assert found.stepwise[0] and np.isnan(found.stderr[0]) and not found.in_doubt
    rises = [likelihood(end) - found.fun for end in found.interval()]
    np.testing.assert_allclose(rises, 0.5, rtol=1e-3)


def test_a_likelihood_has_errors_inside_jit():
    def errors(draws):
        bounds, start = [(9999, 10001), hp.Log(1e-4, 9)], [1e4, 0.1]
        return hp.maximum_likelihood(normal, bounds, (draws,), algorithm="local", x0=start).stderr

    assert jax.jit(errors)(DRAWS)[0] == pytest.approx(DRAWS.std() / 40**0.5, rel=1e-3)
