"""What the NumPy versions of DE, JADE, L-SHADE and L-SRTDE share."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import cauchy, norm

import hedepso_jax as hp
from hedepso_jax.core import flags
from hedepso_jax.core.random import Random

LOWER, UPPER = np.array([-5.0, -1, 0, 2]), np.array([5.0, 3, 0.5, 9])
CENTRE = np.array([4.5, -0.9, 0.2, 8.8])  # near the bounds, so that repairs happen
DIM = len(CENTRE)


def terraces(x, numpy=np):
    """A bowl in steps, so that ties happen."""
    return numpy.floor(8 * numpy.sum((x - CENTRE) ** 2))


PROBLEM = hp.Problem(lambda x: terraces(x, jnp), hp.Box(LOWER, UPPER))


def generations(algorithm, budget):
    """For each generation of a run: the states before each of its steps, and the state after."""
    step = jax.jit(lambda state: algorithm.step(PROBLEM, state)[0])
    state, before = jax.device_get(jax.jit(lambda: algorithm.init(PROBLEM, 0, budget))()), []
    while state.nfev < budget:
        before.append(state)
        state = jax.device_get(step(state))
        if not hasattr(state, "generation") or state.generation.done == 0:
            yield before, state
            before = []
    assert not before
    assert state.nfev == budget


@jax.jit
def _stream(key, tick):
    return Random(key, tick).uniform(2000)


def numbers(state, accepting=False):
    """The uniform numbers that the next step gets, handed out in order."""
    stream = iter(np.asarray(_stream(state.key, state.tick + np.uint32(accepting))))
    return lambda *shape: np.fromiter(stream, float, np.prod(shape)).reshape(shape)


def pick(u, count, *taken):
    options = [index for index in range(count) if index not in taken]
    return options[int(u * len(options))]


def normal(u):
    return norm.ppf(u + 2.0**-25)


def scale_factors(u, centre):
    """Cauchy(centre, 0.1), given that it is positive, and capped at 1."""
    below = cauchy.cdf(0, centre, 0.1)
    return np.minimum(cauchy.ppf(below + u * (1 - below), centre, 0.1), 1)


def crosses(u_certain, u_cross, rate):
    return (u_cross < rate) | (np.arange(DIM) == int(u_certain * DIM))


def repaired(trial, parent):
    trial = np.where(trial < LOWER, (LOWER + parent) / 2, trial)
    return np.where(trial > UPPER, (UPPER + parent) / 2, trial)


def assert_close(actual, expected):
    # The normal numbers are computed in single precision.
    np.testing.assert_allclose(actual, np.reshape(expected, np.shape(actual)), rtol=0, atol=1e-5)


def assert_survives_a_hostile_problem(algorithm):
    """In float32 and under vmap, with NaN, infinities, a constraint and a fixed variable."""

    def hostile(x):
        value = jnp.where(x[0] < -3, jnp.nan, jnp.where(x[0] > 4, jnp.inf, x @ x))
        return jnp.where(x[1] < -3, 3e38, value)

    budget, at_least_one = 1501, hp.Constraints(lambda x: 1 - x[0])
    with flags.in_precision(np.dtype("float32")):
        problem = hp.Problem(hostile, [(-5, 5), (-5, 5), (2, 2)], constraints=at_least_one)

        def run(seed):
            # At ε > 0 a population may collapse on the infeasible optimum, whatever its arithmetic.
            state = algorithm.init(problem, seed, budget).replace(initial_epsilon=jnp.zeros(()))
            return jax.lax.while_loop(
                lambda state: state.nfev < budget,
                lambda state: algorithm.step(problem, state)[0],
                state,
            )

        state = jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(2)))
    assert {leaf.dtype.itemsize for leaf in jax.tree.leaves(state)} == {4}
    assert np.all(state.nfev == budget)
    np.testing.assert_allclose(state.ledger.best, [[1, 0, 2]] * 2, atol=0.1)
    return state
