"""CMA-ES with restarts, beside pycma. tests/operators checks its update against the tutorial."""

import cma
import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from tests.algorithms import de_reference as reference


def evaluations_of_pycma(number, dim, seed):
    function = cocoex.BareProblem("bbob", number, dim, 1)
    random = np.random.default_rng(seed)
    options = {"ftarget": function.best_value() + 1e-8, "bounds": [-5, 5], "seed": seed + 1}
    options |= {"verbose": -9, "maxfevals": 100_000}
    _, found = cma.fmin2(function, lambda: random.uniform(-5, 5, dim), 3, options, restarts=6)
    return found.countevals


@pytest.mark.parametrize("number", [10, 1, 6, 12, 14])
@pytest.mark.thorough("10")
def test_it_needs_as_many_evaluations_as_pycma(number):
    problem = hp.suites.bbob(number, 5)
    ours = hp.minimize(problem, algorithm="cma-es", runs=9, target=problem.optimum + 1e-8)
    theirs = [evaluations_of_pycma(number, 5, seed) for seed in range(9)]
    assert np.all(ours.status == hp.Status.TARGET_REACHED)
    assert np.median(ours.nfev) == pytest.approx(np.median(theirs), rel=0.3)


def test_each_restart_doubles_the_population_up_to_its_limit():
    algorithm = hp.algorithm("cma-es", doublings=2)
    # The lowest point is in a corner, where only the penalty gives the ranks any meaning.
    problem = hp.Problem(lambda x: jnp.sum((x - 2) ** 2), [(-1, 1)] * 2)

    def step(state, _):
        state = algorithm.step(problem, state)[0]
        return state, (state.generation.size, state.attempt.distribution.age)

    def search():
        return jax.lax.scan(step, algorithm.init(problem, 0, 10_000), length=1200)

    state, (sizes, ages) = jax.device_get(jax.jit(search)())
    restarts = np.flatnonzero(np.diff(ages) < 0) + 1
    assert [sizes[0], *sizes[restarts[:4]]] == [6, 12, 24, 24, 24]
    assert state.nfev == 6 * 1201 and state.ledger.best.tolist() == [1, 1]


@pytest.mark.thorough
def test_it_survives_a_hostile_problem():
    state = reference.assert_survives_a_hostile_problem(hp.algorithm("cma-es"))
    assert np.isfinite(state.attempt.distribution.factor).all()


def test_a_population_that_could_not_be_held_is_refused():
    box = hp.Box(np.zeros(100_000), 1)
    with pytest.raises(ValueError, match="fewer doublings"):
        hp.minimize(jnp.sum, box, algorithm="cma-es")


def test_without_doublings_it_takes_a_dimension_whose_square_overflows(precision):
    problem = hp.Problem(jnp.sum, hp.Box(np.zeros(100_000), 1))
    algorithm = hp.algorithm("cma-es", doublings=0)
    _, info = jax.eval_shape(lambda: algorithm.step(problem, algorithm.init(problem, 0, 1000)))
    assert info.fun.dtype == precision
