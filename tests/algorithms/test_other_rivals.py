"""HBA, SSA, AOA, DMOA and APSO-DEE against NumPy loops that are written from their equations."""

import dataclasses
import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.algorithms.rivals.nature import dmoa, ssa
from hedepso_jax.algorithms.rivals.nature.aoa import AOA
from hedepso_jax.algorithms.rivals.nature.hba import HBA
from hedepso_jax.algorithms.rivals.swarms import apsodee
from hedepso_jax.core.random import Random
from hedepso_jax.operators import merit
from hedepso_jax.operators.near_order import near_order
from tests.driving import context_of

LOWER, UPPER = np.array([-5.0, -2.0, 1.0, -8.0]), np.array([5.0, 6.0, 4.0, 3.0])
DIM, BUDGET = len(LOWER), 100_000


def objective(x):
    return ((x - 1.5) ** 2).sum(axis=-1) + 1


PROBLEM = hp.Problem(objective, hp.Box(LOWER, UPPER))


def clip(points):
    return np.clip(points, LOWER, UPPER)


def assert_close(actual, expected):
    np.testing.assert_allclose(actual, expected, rtol=1e-10, atol=1e-12)


@jax.jit
def begin(algorithm):
    return algorithm.init(PROBLEM, 0, BUDGET)


@jax.jit
def _step_and_draws(algorithm, state):
    draws, uniform = [], Random.uniform

    def record(random, shape=()):
        draws.append(uniform(random, shape))
        return draws[-1]

    with mock.patch.object(Random, "uniform", record):
        for phase, (propose, *_) in enumerate(algorithm.phases()):
            propose(
                state, context_of(algorithm, PROBLEM, state.replace(tick=state.tick + 2 * phase))
            )
    return algorithm.step(PROBLEM, state)[0], draws


def generations(algorithm, spent, count=5):
    """In NumPy: (state before, state after, uniform numbers used), from `spent` evaluations on."""
    state = begin(algorithm)
    state = state.replace(ledger=dataclasses.replace(state.ledger, nfev=jnp.int32(spent)))
    for _ in range(count):
        after, draws = _step_and_draws(algorithm, state)
        yield jax.tree.map(np.array, (state, after, draws))
        state = after


def greedy(state, candidates):
    wins = objective(candidates) < state.score.value
    return np.where(wins[:, None], candidates, state.position)


@pytest.mark.parametrize("spent", [30, 70_000])
def test_hba_generation(spent):
    for before, after, (smell, sign, mode, r3, r4, r5) in generations(HBA(), spent):
        x, candidates = before.position, []
        prey, alpha = x[before.score.value.argmin()], 2 * math.exp(-before.nfev / BUDGET)
        for i in range(30):
            strength = np.sum((x[i] - x[(i + 1) % 30] + 2.0**-52) ** 2)
            intensity = smell[i] * strength / (4 * np.pi * np.sum((x[i] - prey + 2.0**-52) ** 2))
            flag, gap = 1 if sign[i] < 0.5 else -1, prey - x[i]
            swing = np.abs(np.cos(2 * np.pi * r4[i]) * (1 - np.cos(2 * np.pi * r5[i])))
            digging = prey + flag * 6 * intensity * prey + flag * r3[i] * alpha * gap * swing
            candidates.append(digging if mode[i] < 0.5 else prey + flag * r3[i] * alpha * gap)
        assert_close(after.position, greedy(before, clip(candidates)))
        assert after.nfev == before.nfev + 30


def test_hba_survives_an_intensity_that_overflows(precision):
    problem, algorithm = hp.Problem(lambda x: jnp.sum(x**2), [(-1e6, 1e6)] * 2), HBA()

    def first_candidates(seed):
        state = algorithm.init(problem, seed, 1000, x0=np.zeros(2))
        return algorithm.propose(state, context_of(algorithm, problem, state))

    # The prey is at the origin, so its own candidate stays there whichever way it moves.
    assert np.all(jax.jit(jax.vmap(first_candidates))(np.arange(8))[:, 0] == 0)


@pytest.mark.parametrize("spent", [31, 40_000])
def test_ssa_generation(spent):
    for before, after, (c2, c3) in generations(ssa.SSA(population_size=31), spent):
        c1 = 2 * math.exp(-((4 * (before.nfev / 31 + 1) / (BUDGET / 31)) ** 2))
        chain = before.position.copy()
        for i in range(15):
            step = c1 * ((UPPER - LOWER) * c2[i] + LOWER)
            chain[i] = np.where(c3[i] < 0.5, before.food + step, before.food - step)
        for i in range(15, 31):
            chain[i] = (chain[i] + chain[i - 1]) / 2
        assert_close(after.position, clip(chain))
        assert_close(after.food, min([before.food, *clip(chain)], key=objective))


@pytest.mark.parametrize("count", [1, 2, 1100])
def test_ssa_chain_of_any_length(count):
    chain = np.random.default_rng(0).normal(size=(count + 1, 2))
    moved = jax.jit(ssa.follow)(chain[0], chain[1:]).block_until_ready()
    for i in range(1, count + 1):
        chain[i] = (chain[i] + chain[i - 1]) / 2
    assert_close(moved, chain[1:])


# Exploring ends at 8.37% of the budget and colliding at 20.15%, and W reaches 1 at 30.7%.
@pytest.mark.parametrize("spent", [30, 8_310, 20_090, 30_620, 90_000])
@pytest.mark.parametrize(("c3", "c4"), [(2.0, 0.5), (1.0, 2.0)])
def test_aoa_generation(spent, c3, c4):
    algorithm = AOA(target_growth=c3, direction_bias=c4)
    for before, after, (rate, other, divisor, length, choice) in generations(algorithm, spent):
        x, time = before.position, before.nfev / BUDGET
        transfer, decay = math.exp(time - 1), math.exp(1 - time) - time
        (density, volume, old), best = before.body, before.best_body
        raw = np.empty_like(x)
        for i in range(30):
            density[i] += rate * (best.density - density[i])
            volume[i] += rate * (best.volume - volume[i])
            m = int(other[i] * 30)
            met = (density[m], volume[m], old[m]) if time < 0.20149 else best
            raw[i] = (met[0] + met[1] * met[2]) / ((1 - divisor[i]) * density[i] * volume[i])
        acceleration = 0.9 * (raw - raw.min()) / np.ptp(raw) + 0.1

        leader, candidates = x[before.score.value.argmin()], np.empty_like(x)
        for i, j in np.ndindex(x.shape):
            stride = length[i, j] * acceleration[i, j] * decay
            if time < 0.08371:
                candidates[i, j] = x[i, j] + 2 * stride * (x[int(choice[i, j] * 30), j] - x[i, j])
            else:
                flag = 1 if 2 * choice[i, j] - c4 < 0.5 else -1
                gap = min(1, c3 * transfer) * leader[j] - x[i, j]
                candidates[i, j] = leader[j] + flag * 6 * stride * gap
        x, body = greedy(before, clip(candidates)), np.array([density, volume, acceleration])
        first = objective(x).argmin()
        assert_close(after.position, x)
        assert_close(after.body, body)
        is_record = objective(x[first]) < objective(leader)
        assert_close(after.best_body, body[:, first] if is_record else best)


def test_dmoa_generation():
    size, exchanges = 17, 0
    for before, after, draws in generations(dmoa.DMOA(), size, count=20):
        spins, *moves, fresh = draws
        x, failures = before.position, before.failures
        weights = np.exp(-objective(x) / objective(x).mean())
        alphas = np.searchsorted(np.cumsum(weights / weights.sum()), spins)
        for movers, partners, factors in ((alphas, *moves[:2]), (range(size), *moves[2:])):
            old = x.copy()
            for i, partner, factor in zip(movers, partners, factors, strict=True):
                k = np.delete(np.arange(size), i)[int(partner * (size - 1))]
                candidate = clip(old[i] + (2 * factor - 1) * (old[i] - old[k]))
                failures[i] += objective(candidate) > objective(old[i])
                if objective(candidate) <= objective(x[i]):
                    x[i] = candidate
        leavers = np.flatnonzero(failures[:3] >= round(0.6 * DIM * 3))
        x[leavers], failures[leavers] = LOWER + fresh[leavers] * (UPPER - LOWER), 0
        exchanges += len(leavers)
        assert_close(after.position, x)
        assert_close(after.score.value, objective(x))
        np.testing.assert_array_equal(after.failures, failures)
        assert after.nfev == before.nfev + 2 * size + len(leavers)
    assert exchanges > 0


@pytest.mark.parametrize("cost", [[-3, -2, -1], [-1, 0, 1], [0, 0, 0], [-4e307, 4e307, 4e307]])
def test_dmoa_never_favours_the_worse(cost):
    odds = dmoa.alpha_odds(jnp.array(cost, float))
    assert odds[0] == 1 and np.all(np.diff(odds) <= 0)


def test_dmoa_needs_two_foragers():
    with pytest.raises(ValueError, match="6 babysitters and two foragers need 8"):
        dmoa.DMOA(population_size=7, babysitters=6)


@pytest.mark.parametrize(("stage", "group_size"), list(enumerate([2, 4, 8, 10, 20, 25, 40, 50])))
def test_apsodee_generation(stage, group_size):
    size = 70  # most sub-swarm sizes leave a remainder, and there are fewer slots than particles
    algorithm = apsodee.APSODEE(population_size=size)
    for before, after, draws in generations(algorithm, stage * BUDGET // 8 + 1):
        shuffle, chance, *for_each_mover = draws
        order = np.argsort(before.score.value, kind="stable")
        x, v, value = before.position[order], before.velocity[order], before.score.value[order]
        room, centrality = np.zeros(size), np.zeros(size)
        for i in range(1, size - 1):
            gaps = value[i] - value[i - 1], value[i + 1] - value[i]
            room[i], centrality[i] = sum(gaps), min(gaps) / max(gaps)
        by_sparseness = np.argsort(room / room.max() * centrality / centrality.max(), kind="stable")
        group = np.argsort(shuffle, kind="stable") // group_size

        new_x, new_v, moved, numbers = x.copy(), v.copy(), 0, zip(*for_each_mover, strict=True)
        for k, i in enumerate(by_sparseness, start=1):
            winner = np.flatnonzero(group == group[i])[0]
            if winner != i and k <= size * chance[k - 1]:
                pick, r, r1, r2 = next(numbers)
                guide = by_sparseness[k + int(pick * (size - k))]
                speed = r * v[i] + r1 * (x[winner] - x[i]) + 0.3 * r2 * (x[guide] - x[i])
                new_v[i] = np.clip(speed, (LOWER - UPPER) / 2, (UPPER - LOWER) / 2)
                new_x[i], moved = clip(x[i] + new_v[i]), moved + 1
        assert_close(after.position[order], new_x)
        assert_close(after.velocity[order], new_v)
        assert_close(after.score.value[order], objective(new_x))
        assert after.nfev == before.nfev + moved


def test_sparseness_is_zero_at_ties_and_ends():
    actual = jax.jit(apsodee.sparseness)(np.array([0.0, 1, 1, 1, 2, 4]))
    np.testing.assert_array_equal(actual, [0, 0, 0, 0, 1.5, 0])


@pytest.mark.parametrize(
    "algorithm",
    [HBA(), ssa.SSA(population_size=31), AOA(), dmoa.DMOA(), apsodee.APSODEE(population_size=70)],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_a_generation_cut_short_moves_only_what_it_scored(algorithm):
    ((before, after, _),) = generations(algorithm, BUDGET - 3, count=1)
    assert after.nfev == BUDGET
    assert np.any(after.position != before.position, axis=1).sum() <= 3
    assert_close(after.score.value, objective(after.position))


@pytest.mark.parametrize(
    ("value", "violation", "expected"),
    [
        ([3, np.nan, -1, np.inf], None, [3, 3, -1, 3]),
        ([np.nan, np.inf, np.nan, np.nan], None, [0, 0, 0, 0]),
        ([3, -9, 1, np.nan], [0, 2, 0.1, 0], [3, 5, 1, 5]),
        ([3, -9, 1, 0], [1, 2, 4, np.inf], [1, 2, 4, 4]),
    ],
)
def test_costs(value, violation, expected):
    score = hp.Score(np.array(value, float), violation and np.array(violation, float))
    np.testing.assert_array_equal(jax.jit(merit.costs)(score, 0.5), expected)


def test_costs_have_finite_differences(precision):
    largest = np.finfo(precision).max
    score = hp.Score(jnp.array([-np.inf, largest, 0]), jnp.array([0, 0, largest]))
    cost = np.asarray(jax.jit(merit.costs)(score, 0.0))
    assert np.all(np.diff(cost) > 0) and np.isfinite(np.ptp(cost))


def test_near_order(precision):
    numbers = np.random.default_rng(0).lognormal(0, 9, 1024).astype(precision)
    numbers[[5, 9, 700, 3, 1023]] = 0.0, -0.0, 0.0, np.inf, numbers[0]
    np.testing.assert_array_equal(jax.jit(near_order)(numbers), np.argsort(numbers, kind="stable"))
