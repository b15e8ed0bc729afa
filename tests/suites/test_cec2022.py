"""The CEC2022 suite against minionpy, which wraps the organisers' code."""

import sys

import jax
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.suites import cec2022
from tests import organisers


@pytest.mark.parametrize("dim", [10, 20])
@pytest.mark.parametrize("number", range(1, 13))
def test_values_match_the_organisers_code_and_gradients_are_finite(number, dim, quick_jit):
    problem, random = cec2022(number, dim), np.random.default_rng(number)
    centres = np.atleast_2d(problem.args[0])
    near = [centres + size * random.normal(size=centres.shape) for size in (1e-5, 1e-2, 1)]
    far = random.choice([-100.0, 100.0], (8, dim)), random.uniform(-100, 100, (40, dim))
    points = np.vstack([centres, *near, np.zeros(dim), *far])
    if dim == 10:
        values, gradients = quick_jit(jax.vmap(jax.value_and_grad(problem)))(points)
        assert np.isfinite(gradients).all()
    else:
        values = quick_jit(jax.vmap(problem))(points)
    expected = organisers.function(2022, number, dim)(points.tolist())
    np.testing.assert_allclose(values, expected, rtol=1e-9)
    assert expected[0] == pytest.approx(problem.optimum, abs=1e-9)


def test_bad_requests_are_explained():
    with pytest.raises(ValueError, match=r"no f13\. Choose f1 to f12"):
        cec2022(13)
    with pytest.raises(ValueError, match="dim of 10 or 20"):
        hp.suites.get("cec2022/f2", 30)


def test_without_its_data_it_is_not_listed_and_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "minionpy", None)
    assert not any(name.startswith("cec2022") for name in hp.suites.names())
    with pytest.raises(ImportError, match="pip install"):
        hp.studies.Study("cec2022", "de")
