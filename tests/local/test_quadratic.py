"""The quadratic solver, against worked cases and the conditions for a minimum."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from hedepso_jax.local import quadratic

COUNT, ROWS, DIM = 200, 9, 5
INF = np.inf

solve = jax.jit(quadratic.solve)
solve_each = jax.jit(jax.vmap(quadratic.solve))


def random_programs(penalty):
    """Rows of every kind: one-sided, equal, repeated, zero and in conflict."""
    random = np.random.default_rng(0)
    factor = random.normal(size=(COUNT, DIM, DIM))
    rows = random.normal(size=(COUNT, ROWS, DIM))
    low = random.normal(size=(COUNT, ROWS)) - 1
    high = low + 3 * random.random((COUNT, ROWS))
    low[:, :3], high[:, 3] = -INF, low[:, 3]
    rows[:, 1], high[:, 1], rows[:, 4] = rows[:, 0], high[:, 0], 0
    lower, upper = -random.random((COUNT, DIM)), random.random((COUNT, DIM))
    lower[::2, 0] = upper[::2, 0] = 0
    hessian = factor @ factor.mT + 0.1 * np.eye(DIM)
    gradient = 3 * random.normal(size=(COUNT, DIM))
    penalties = np.full(COUNT, penalty)
    return quadratic.Program(hessian, gradient, rows, low, high, lower, upper, penalties)


def test_random_programs_meet_the_conditions_for_a_minimum(precision):
    for penalty in (0.5, 30.0):
        program = random_programs(penalty)
        step, multipliers = map(np.float64, solve_each(program))
        slack = (1e-10 if precision == "float64" else 1e-3) * (1 + penalty)
        assert np.all((step >= program.lower - 1e-7) & (step <= program.upper + 1e-7))
        slope = program.gradient + np.einsum("pij,pj->pi", program.hessian, step)
        slope += np.einsum("pr,pri->pi", multipliers, program.rows)
        assert_allclose(np.clip(step - slope, program.lower, program.upper), step, atol=slack)

        values, is_real = np.einsum("pri,pi->pr", program.rows, step), program.rows.any(axis=-1)
        for excess, force in (
            (values - program.high, multipliers),
            (program.low - values, -multipliers),
        ):
            assert np.all(force <= penalty + slack)
            assert np.all(force[excess < -slack] <= slack)
            assert_allclose(force[is_real & (excess > slack)], penalty, atol=slack)


def plane(curvature, gradient, low, high):
    """Two variables in [-1, 1], and the rows x + y and x - y."""
    parts = (curvature * np.eye(2), gradient, [[1, 1], [1, -1]], low, high, [-1, -1], [1, 1], 100)
    return solve(quadratic.Program(*(jnp.asarray(part, float) for part in parts)))


def test_a_projection_worked_by_hand():
    step, multipliers = plane(1, [-1, -1], [-INF, 0.2], [1, INF])
    assert_allclose(step, [0.6, 0.4])
    assert_allclose(multipliers, [0.5, -0.1])


def test_a_nearly_linear_program_ends_exactly_on_its_vertex():
    step, _ = plane(1e-12, [-2, -1], [-INF, -INF], [0.5, INF])
    assert step[0] == 1
    assert_allclose(step[1], -0.5, rtol=1e-14)


def test_a_row_that_cannot_hold_is_broken_least():
    step, multipliers = plane(1, [0, 0], [3, -INF], [INF, INF])
    assert step.tolist() == [1, 1]
    assert_allclose(multipliers, [-100, 0])


def test_an_indefinite_hessian_gives_nan():
    assert np.isnan(plane(-1, [1, 1], [0, 0], [1, 1])[0]).all()
