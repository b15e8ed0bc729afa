"""JAX's debugging flags leave the solver working, and still catch faults in the user's code."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import hedepso_jax as hp

BOX = [(-1, 1)] * 2
FLAGS = {
    "debug_nans": True,
    "debug_infs": True,
    "disable_jit": True,
    "check_tracer_leaks": True,
    "numpy_rank_promotion": "raise",
    "numpy_dtype_promotion": "strict",
}


def under(name):
    return getattr(jax, name)(FLAGS[name])


def bowl(x, centre=0.5):
    return jnp.sum((x - centre) ** 2)


@pytest.mark.parametrize("name", FLAGS)
def test_a_search_works_under_each_flag(name):
    below = [hp.Constraints(lambda x: x[0] - 0.25), LinearConstraint([[0, 1]], -1, 0.125)]
    with under(name):
        free = hp.minimize(bowl, BOX, max_evals=400, runs=2).best()
        held = hp.minimize(bowl, BOX, max_evals=400, constraints=below)
        search = hp.AskTell(BOX, max_evals=400)
        while not search.done:
            search.tell(np.sum((search.ask() - 0.5) ** 2, axis=1))
        assert "success: True" in repr(search.result())
        assert getattr(jax.config, f"jax_{name}") == FLAGS[name]
    np.testing.assert_allclose(free.x, [0.5, 0.5], atol=1e-6)
    np.testing.assert_allclose(held.x, [0.25, 0.125], atol=1e-6)


def test_transformations_steps_and_studies_work_under_all_flags_at_once():
    def answer(centre):
        return hp.minimize(bowl, BOX, args=(centre,), algorithm="de", max_evals=1500).x[0]

    problem, algorithm = hp.Problem(bowl, BOX), hp.algorithm("de")
    study = hp.studies.Study("classic/sphere", "de", dims=2, runs=1, max_evals=60)
    with contextlib.ExitStack() as stack:
        for name in FLAGS:
            stack.enter_context(under(name))
        assert jax.grad(answer)(0.3) == pytest.approx(1)
        assert algorithm.step(problem, algorithm.init(problem, 0, 100))[1].nfev == 40
        assert hp.studies.run(study, progress=False).runs.nfev.tolist() == [60]


@pytest.mark.parametrize(
    ("name", "fun", "error"),
    [
        ("debug_nans", lambda x: jnp.sum(jnp.sqrt(x)), "nan.* in sqrt"),
        ("debug_nans", lambda x: bowl(x) + jnp.sqrt(0 * x[0]), "nan"),  # in its gradient alone
        ("debug_nans", hp.host(lambda x: jnp.sum(jnp.log(x))), "nan.* in log"),
        ("debug_infs", lambda x: jnp.exp(9999 * x[0]), "inf.* in exp"),
        ("numpy_rank_promotion", lambda x: jnp.sum(x + jnp.ones((3, 2))), "rank_promotion"),
        ("numpy_dtype_promotion", lambda x: jnp.sum(x + jnp.arange(2)), "dtype promotion"),
    ],
)
def test_a_flag_catches_a_fault_in_the_users_function(name, fun, error):
    with under(name), pytest.raises((FloatingPointError, ValueError), match=error):
        hp.minimize(fun, BOX, max_evals=400, runs=200)


def test_debug_nans_catches_a_fault_in_a_constraint():
    with under("debug_nans"), pytest.raises(FloatingPointError, match="log"):
        hp.minimize(bowl, BOX, max_evals=400, constraints=hp.Constraints(lambda x: jnp.log(x[0])))


def test_without_jit_the_function_sees_real_values():
    seen = []

    def loss(x, weights):
        seen.append(float(x[0]))
        return x.at[0].multiply(weights[0])[0] ** 2 if x[0] > 0 else 1.0

    with under("disable_jit"):
        found = hp.minimize(loss, BOX, args=(np.ones(2),), algorithm="de", max_evals=100)
    assert len(seen) == found.nfev == 100
    assert found.fun == pytest.approx(min(x for x in seen if x > 0) ** 2)


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_without_jit_timestamps_keep_their_digits(precision):
    def loss(x, t):
        return (x[0] - (t[1] - t[0])) ** 2

    with under("disable_jit"):
        found = hp.minimize(loss, [(0, 9)], args=(1.7e9 + np.array([0, 3]),), max_evals=200)
    assert found.x == pytest.approx(3, abs=1e-3)
