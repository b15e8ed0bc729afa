"""BFGS and L-BFGS on their own, beside SciPy."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import hedepso_jax as hp
from tests.driving import polish_from

POLISHES = {
    "bfgs": hp.BFGS(),
    "lbfgs": hp.LBFGS(),
    "forward": hp.BFGS(gradient="forward"),
    "finite": hp.LBFGS(gradient="finite", memory_size=20),
}


@jax.jit
def polished(polish, problem, start, budget):
    return polish_from(polish, problem, start, budget).ledger


def quadratic(x, matrix, centre):
    return jnp.sum((matrix @ (x - centre)) ** 2)


@pytest.mark.parametrize("name", POLISHES)
@settings(max_examples=10)
@given(seed=st.integers(0, 10**6))
def test_a_coupled_bowl_that_the_box_cuts(name, seed):
    random = np.random.default_rng(seed)
    matrix = np.geomspace(1, 30, 6)[:, None] * np.linalg.qr(random.normal(size=(6, 6)))[0]
    centre, start = random.uniform(-2, 2, 6), random.uniform(-1, 1, 6)
    exact = scipy.optimize.lsq_linear(matrix, matrix @ centre, (-1, 1), method="bvls")
    problem = hp.Problem(quadratic, [(-1, 1)] * 6, (matrix, centre))
    ledger = polished(POLISHES[name], problem, start, 2000)
    assert ledger.best_score.value == pytest.approx(2 * exact.cost, rel=1e-8, abs=1e-9)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_lbfgs_needs_about_as_many_evaluations_as_scipy():
    start, bounds = np.zeros(10), [(-2, 2)] * 10
    peer = scipy.optimize.minimize(
        scipy.optimize.rosen, start, jac=scipy.optimize.rosen_der, bounds=bounds, method="L-BFGS-B"
    )
    ledger = polished(hp.LBFGS(), hp.Problem(rosenbrock, bounds), start, int(1.5 * peer.nfev))
    assert ledger.best_score.value <= peer.fun


@pytest.mark.parametrize("mode", ["forward", "finite"])
def test_gradients_of_many_variables_go_in_blocks(mode):
    x = np.linspace(-1, 2, 150)
    x[-2] = 1  # the last one is at its bound and wants to leave it, so it must look backward
    problem = hp.Problem(rosenbrock, [(-2, 2)] * 150)
    budget = 1 if mode == "forward" else 151  # one step

    state = jax.jit(polish_from)(hp.LBFGS(gradient=mode), problem, x, budget)
    slope, ledger = state.lanes.inner.slope[0], state.ledger
    np.testing.assert_allclose(slope / 4, scipy.optimize.rosen_der(x), atol=5e-3)
    assert (ledger.nfev, ledger.njev) == ((1, 1) if mode == "forward" else (151, 0))


def test_the_settings_of_a_polish_set_its_share():
    problem = hp.suites.classic("sphere", 5)
    assert hp.BFGS().reserve(problem.space, 50_000) == 500
    assert hp.BFGS().reserve(problem.space, 1000) == 200
    assert hp.BFGS(evals_per_dim=30).reserve(problem.space, 1000) == 150
    assert hp.LBFGS(max_share=0.05).reserve(problem.space, 1000) == 50
    assert hp.BFGS().reserve(hp.Problem(jnp.sum, [(0, 9)], integrality=True).space, 1000) == 0


def test_the_package_runs_if_jax_drops_its_own_minimize():
    script = """
import sys
sys.modules["jax.scipy.optimize"] = None
import hedepso_jax as hp
result = hp.minimize(hp.suites.classic("sphere", 3), algorithm="hedepso", max_evals=600)
assert result.fun < 1e-6 and result.njev > 0
"""
    subprocess.run([sys.executable, "-c", script], check=True)
