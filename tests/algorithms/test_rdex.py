"""RDEx against a plain NumPy version, and against minionpy's."""

import minionpy
import numpy as np
import pytest
from scipy.stats import cauchy, mannwhitneyu

import hedepso_jax as hp
from hedepso_jax.algorithms.rivals.differential.rdex import RDEx
from tests import organisers
from tests.algorithms import de_reference as reference
from tests.algorithms.de_reference import DIM, LOWER, UPPER, assert_close, pick, terraces

FIRST, BUDGET = 30, 901


def weighted(u, weights, *taken):
    mass = np.cumsum([0 if rank in taken else weight for rank, weight in enumerate(weights)])
    return np.searchsorted(mass, u * mass[-1], side="right")


def trials_of(state):
    """Each trial, its target's value, its crossed share and its F."""
    size, success, progress = state.generation.size, state.success_rate, state.nfev / BUDGET
    new, top, draw = state.position[:size], state.top[:size], reference.numbers(state)
    order = np.argsort([terraces(point) for point in new], kind="stable")
    u_target, *usual = draw(7, FIRST)
    greedy, is_greedy = draw(6, FIRST), progress >= 0.1
    u_certain, u_cross, u_redraw = draw(FIRST), draw(FIRST, DIM), draw(FIRST, DIM)
    u_jolted, u_jolt = draw(FIRST), draw(FIRST, DIM)
    for k in range(min(size, BUDGET - state.nfev)):
        target = pick(u_target[k], size)
        u = [numbers[k] for numbers in (greedy if is_greedy else usual)]
        if is_greedy:
            weights, count = size - np.arange(size), int(0.17 * (1 - progress / 2) * size)
            elite = weighted(u[0], weights[: max(count, 2)], target)
            plus = order[weighted(u[1], weights, list(order).index(elite))]
            minus = weighted(u[2], weights, elite, plus)
            leader, ahead, behind = sorted([top[elite], new[plus], top[minus]], key=terraces)
            slot = int(u[3] * 6)
            scale = reference.scale_factors(u[4], [*state.scale_memory, 0.9][slot])
            rate = [*state.memory, 0.9][slot] + 0.1 * reference.normal(u[5])
        else:
            elite = pick(u[0], max(2, int(0.7 * np.exp(-7 * success) * size)), target)
            plus = order[weighted(u[1], np.exp(-3 * np.arange(size) / size) * (order != elite))]
            leader, ahead, behind = top[elite], new[plus], top[pick(u[2], size, elite, plus)]
            scale = 0.4 + 0.25 * np.tanh(5 * success) + 0.02 * reference.normal(u[3])
            rate = state.memory[int(u[4] * 5)] + 0.05 * reference.normal(u[5])
        parent = new[target]
        mutant = parent + scale * (leader - parent + ahead - behind)
        is_outside = (mutant < LOWER) | (mutant > UPPER)
        mutant = np.where(is_outside, LOWER + u_redraw[k] * (UPPER - LOWER), mutant)
        crosses = reference.crosses(u_certain[k], u_cross[k], rate)
        jolt = (u_jolted[k] < 0.4) * (UPPER - LOWER) / 2000 * cauchy.ppf(u_jolt[k] + 2.0**-25)
        trial = np.clip(np.where(crosses, mutant, parent + jolt), LOWER, UPPER)
        yield trial, terraces(parent), crosses.mean(), scale


def test_every_generation_matches_numpy():
    algorithm = RDEx(population_size=FIRST, block_size=FIRST, greedy_from=0.1)
    greedy_gains = 0
    for (before,), after in reference.generations(algorithm, BUDGET):
        trials, targets, rates, scales = map(np.array, zip(*trials_of(before), strict=True))
        assert_close(after.generation.trials[0][: len(trials)], trials)
        gains = np.maximum(targets - [terraces(trial) for trial in trials], 0)
        if gains.any():
            greedy_gains += before.nfev / BUDGET >= 0.1
            rate, scale = (gains @ used**2 / (gains @ used) for used in (rates, scales))
            assert_close(after.memory[before.slot], (before.memory[before.slot] + rate) / 2)
            assert_close(after.scale_memory[before.slot], scale)
    assert after.generation.size == 4 and greedy_gains > 0


@pytest.mark.thorough
@pytest.mark.parametrize("number", [4, 7, 12])
def test_its_errors_are_like_those_of_minionpy(number):
    problem, budget = hp.suites.cec2017(number, 10), 10_000
    ours = hp.minimize(problem, algorithm="rdex", runs=20, max_evals=budget).fun
    function, bounds = organisers.function(2017, number, 10), [(-100, 100)] * 10
    theirs = [
        minionpy.RDEX(function, bounds, maxevals=budget, seed=seed).optimize().fun
        for seed in range(20)
    ]
    assert mannwhitneyu(ours, theirs).pvalue > 0.01


@pytest.mark.thorough
def test_the_memories_stay_finite_on_a_hostile_problem():
    state = reference.assert_survives_a_hostile_problem(RDEx(population_size=30))
    for learnt in (state.memory, state.scale_memory):
        assert np.all((learnt > 0) & (learnt <= 1))
