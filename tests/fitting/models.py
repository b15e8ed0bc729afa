"""One model and one shape of data for most tests, so that they share their compiled programs."""

import jax.numpy as jnp
import numpy as np
from scipy import optimize

T = np.linspace(0, 8, 60)
TRUTH, BOUNDS = np.array([2.0, 0.3, 4.2]), [(0, 10), (0, 3), (0.1, 12)]


def ringing(p, t, numpy=jnp):
    """A damped cosine, with a minimum for about every cycle."""
    return p[0] * numpy.exp(-p[1] * t) * numpy.cos(p[2] * t)


def measured(seed=0, noise=0.05, truth=TRUTH):
    return ringing(truth, T, np) + noise * np.random.default_rng(seed).normal(size=len(T))


def by_scipy(y, t=T, start=TRUTH, model=ringing, **options):
    """`curve_fit` from the truth: its values and its covariance."""
    tight = {"method": "trf", "jac": "3-point"} | dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    return optimize.curve_fit(lambda t, *p: model(p, t, np), t, y, start, **tight | options)


def assert_agrees(found, expected, rtol=1e-5):
    values, covariance = expected
    errors = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(found.x / errors, values / errors, atol=100 * rtol, rtol=0)
    np.testing.assert_allclose(found.stderr, errors, rtol=rtol)
    unit = np.outer(errors, errors)
    np.testing.assert_allclose(found.covariance / unit, covariance / unit, atol=2 * rtol)
