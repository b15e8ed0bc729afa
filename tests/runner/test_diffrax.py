"""Errors that a library raises from inside a compiled objective."""

import diffrax
import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp


def first_line(fun, bounds):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError)) as caught:
        hp.minimize(fun, bounds, algorithm="de", max_evals=100)
    return str(caught.value).splitlines()[0]


def test_a_solve_that_runs_out_of_steps_says_what_to_pass():
    def loss(rate):
        term = diffrax.ODETerm(lambda t, y, rate: rate * y**2)  # blows up at t = 1/rate
        control = diffrax.PIDController(rtol=1e-3, atol=1e-3)
        found = diffrax.diffeqsolve(
            term, diffrax.Heun(), 0, 1, 0.1, 1.0, rate[0], stepsize_controller=control, max_steps=99
        )
        return jnp.sum((found.ys - 2) ** 2)

    line = first_line(loss, [(0, 5)])
    assert all(part in line for part in ("throw=False", "count as NaN", "maximum number"))


def test_any_other_error_of_a_callback_comes_first():
    def simulate(x):
        raise np.linalg.LinAlgError("no mesh")

    def checked(x):
        return equinox.error_if(x[0], x[0] > 1, "too hot")

    def called(x):
        return jax.pure_callback(simulate, x[0], x, vmap_method="sequential")

    assert first_line(checked, [(0, 5)]).endswith("failed: too hot")
    assert first_line(called, [(0, 5)]).endswith("failed: no mesh")
