"""CMA-ES's update, beside a plain NumPy version of the tutorial and beside known run lengths."""

import jax
import numpy as np
import pytest

from hedepso_jax.operators import covariance

adapt, sample = jax.jit(covariance.adapt), jax.jit(covariance.sample)


def test_the_first_update_is_that_of_the_tutorial():
    n, size = 5, 8
    z = np.random.default_rng(0).normal(size=(size, n))  # already in order, best first
    raw = np.log((size + 1) / 2) - np.log(np.arange(1, size + 1))
    good, bad = raw[:4], raw[4:]
    mass, bad_mass = good.sum() ** 2 / (good @ good), bad.sum() ** 2 / (bad @ bad)
    c1 = 2 / ((n + 1.3) ** 2 + mass)
    cmu = 2 * (0.25 + mass + 1 / mass - 2) / ((n + 2) ** 2 + mass)
    least = min(1 + c1 / cmu, 1 + 2 * bad_mass / (mass + 2), (1 - c1 - cmu) / (n * cmu))
    w = np.concatenate([good / good.sum(), least * bad / abs(bad.sum())])
    cc, cs = (4 + mass / n) / (n + 4 + 2 * mass / n), (mass + 2) / (n + mass + 5)
    move = w[:4] @ z[:4]
    path, step_path = (np.sqrt(c * (2 - c) * mass) * move for c in (cc, cs))
    active = np.where(w < 0, w * n / (z**2).sum(axis=1), w)
    shape = (
        (1 - c1 - cmu * w.sum()) * np.eye(n) + c1 * np.outer(path, path) + cmu * (z.T * active) @ z
    )
    usual = np.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n))
    step = 0.5 * np.exp(cs / (1 + cs) * (np.linalg.norm(step_path) / usual - 1))

    # Rows past the generation's count have no effect.
    padded = np.concatenate([z, np.full((3, n), 7.0)])
    new = adapt(covariance.around(np.ones(n), 0.5), padded, np.arange(size + 3), size)
    np.testing.assert_allclose(new.mean, 1 + 0.5 * move)
    np.testing.assert_allclose(new.factor @ new.factor.T, shape)
    assert new.step == pytest.approx(step)


@pytest.mark.parametrize(("dim", "most"), [(10, 6000), (120, 60_000)], ids=["full", "diagonal"])
def test_it_learns_an_ellipsoid_of_condition_a_million(dim, most):
    random, size = np.random.default_rng(0), covariance.usual_size(dim)
    distribution, axes = covariance.around(np.ones(dim), 1.0), np.geomspace(1, 1e6, dim)
    for _ in range(most // size):
        z = random.normal(size=(size, dim))
        values = np.asarray(sample(distribution, z)) ** 2 @ axes
        distribution = adapt(distribution, z, values.argsort().argsort(), size)
    assert values.min() < 1e-8
