"""The search behind the real SciPy and iminuit."""

import iminuit
import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import hedepso_jax as hp
from tests.apart import in_another_process


def wells(x, centre=1.0):
    """Only NumPy can compute it. It has a minimum near every whole step from the centre."""
    return float(np.sum((x - centre) ** 2 + 10 * np.sin(np.pi * (x - centre)) ** 2))


@pytest.mark.parametrize("bounds", [[(-4, 4)] * 2, Bounds(-4, 4), [[-4, None], [None, 4]], None])
def test_it_finds_what_a_local_method_misses(bounds):
    assert minimize(wells, [3.48, 3.48], (0.5,), bounds=bounds, method="Nelder-Mead").fun > 1
    found = minimize(wells, [3.48, 3.48], (0.5,), bounds=bounds, method=hp.scipy_method)
    np.testing.assert_allclose(found.x, 0.5, atol=1e-4)


def total(x):
    return float(np.sum(x))


@pytest.mark.parametrize(
    "limit",
    [NonlinearConstraint(total, 4, np.inf), [{"type": "ineq", "fun": lambda x: total(x) - 4}]],
)
def test_constraints_may_need_numpy_too(limit):
    options = {"bounds": [(-4, 4)] * 2, "constraints": limit, "method": hp.scipy_method}
    found = minimize(lambda x: total(x**2), [9, 3], **options)
    np.testing.assert_allclose(found.x, 2, atol=1e-4)
    assert found.success and found.status == 0


def test_the_budget_and_the_callback():
    seen, options = [], {"bounds": [(-4, 4)] * 2, "options": {"maxfev": 100, "seed": 3}}
    found = minimize(wells, [3, 3], method=hp.scipy_method, callback=seen.append, **options)
    assert found.nfev <= 100 and not found.success and seen[-1].shape == (2,)


def test_through_iminuit():
    def solve():
        search = iminuit.Minuit(wells, [3.0, 3.0])
        search.limits = (-4, 4)
        search.scipy(method=hp.scipy_method)
        return list(search.values), search.valid

    values, is_valid = in_another_process(solve)
    np.testing.assert_allclose(values, 1, atol=1e-4)
    assert is_valid
