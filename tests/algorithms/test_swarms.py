"""Each rival swarm against plain loops over its equations, fed the same random numbers."""

import itertools
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtri

import hedepso_jax as hp
from hedepso_jax.algorithms.rivals.swarms.blpso import BLPSO
from hedepso_jax.algorithms.rivals.swarms.clpso import CLPSO
from hedepso_jax.algorithms.rivals.swarms.dmsdlpso import DMSDLPSO
from hedepso_jax.algorithms.rivals.swarms.dttpso import DTTPSO
from hedepso_jax.algorithms.rivals.swarms.fmpso import FMPSO
from hedepso_jax.algorithms.rivals.swarms.hclpso import HCLPSO
from hedepso_jax.algorithms.rivals.swarms.ppso import PPSO
from hedepso_jax.algorithms.rivals.swarms.pso import PSO
from hedepso_jax.algorithms.rivals.swarms.xpso import XPSO
from hedepso_jax.core.random import Random
from hedepso_jax.operators import sampling

SIZE, DIM, GENERATIONS = 10, 4, 40
BUDGET, SHAPE = SIZE * GENERATIONS, (SIZE, DIM)
LOWER, UPPER = np.array([-5.0, 1.0, -3.0, -8.0]), np.array([5.0, 4.0, 9.0, -2.0])
WIDTH = UPPER - LOWER
CENTRE = np.array([4.5, 1.2, 0.0, -5.0])  # near two bounds, so that particles cross them
CELLS = list(np.ndindex(SHAPE))


def objective(x):
    return ((x - CENTRE) ** 2).sum(axis=-1)


PROBLEM = hp.Problem(objective, np.stack([LOWER, UPPER], axis=1))


@jax.jit
def numbers_of(key, tick):
    return Random(key, tick).uniform(1000)


class Tape:
    """The uniform numbers of one tick of a run, in the order in which they are drawn."""

    def __init__(self, state, tick):
        self.numbers = iter(np.asarray(numbers_of(state.key, np.uint32(tick))))

    def __call__(self, *shape):
        return np.fromiter(self.numbers, float, math.prod(shape)).reshape(shape)

    def below(self, count, *shape):
        return (self(*shape) * count).astype(int)

    def normal(self):
        return ndtri(self(*SHAPE) + 2.0**-25)


def assert_matches(state, expected, tolerance=1e-9):
    found = {**vars(state), "value": state.pbest_score.value, "nfev": state.nfev}
    for name, value in vars(expected).items():
        if name in found:
            np.testing.assert_allclose(
                np.array(found[name], float), value, rtol=tolerance, atol=tolerance, err_msg=name
            )


def check(algorithm, reference, generations=25, tolerance=1e-9):
    """`reference(swarm, tape)` sets up, and is then sent one tape for each half of each phase."""
    state = jax.jit(lambda: algorithm.init(PROBLEM, 0, BUDGET))()
    step = jax.jit(lambda state: algorithm.step(PROBLEM, state)[0])
    first = np.array(state.position)
    swarm = SimpleNamespace(position=first, pbest=first.copy(), value=objective(first), nfev=SIZE)
    run = reference(swarm, Tape(state, 1))
    next(run)
    for _ in range(generations):
        assert_matches(state, swarm, tolerance)
        before, state = state, step(state)
        run.send([Tape(state, tick) for tick in range(int(before.tick), int(state.tick))])
    assert_matches(state, swarm, tolerance)
    return swarm


def launch(swarm, tape, limit):
    swarm.velocity, swarm.strays = (2 * tape(*SHAPE) - 1) * limit * WIDTH, 0


def fly(swarm, velocity, limit):
    """Move, and return the coordinates that left the box."""
    swarm.velocity = np.clip(velocity, -limit * WIDTH, limit * WIDTH)
    swarm.position = swarm.position + swarm.velocity
    strays = [(i, d) for i, d in CELLS if not LOWER[d] <= swarm.position[i, d] <= UPPER[d]]
    swarm.strays += len(strays)
    return strays


def land(swarm, beats=np.less):
    """Evaluate the particles that are in the box. Returns who won, and who was evaluated."""
    inside = ((swarm.position >= LOWER) & (swarm.position <= UPPER)).all(axis=1)
    wins = inside & beats(objective(swarm.position), swarm.value)
    swarm.pbest[wins], swarm.value[wins] = swarm.position[wins], objective(swarm.position[wins])
    swarm.nfev += inside.sum()
    return wins, inside


def pull(swarm, tape, weight, attractor):
    return weight * tape(*SHAPE) * (attractor - swarm.position)


def best(swarm):
    return swarm.pbest[swarm.value.argmin()]


def ranks(values):
    return np.argsort(np.argsort(values, kind="stable"))


def spin(weights, number):
    return int(np.sum(np.cumsum(weights) / np.sum(weights) <= number))


def test_pso():
    def reference(swarm, tape):
        launch(swarm, tape, 0.5)
        while True:
            tape, _ = yield
            before, velocity = swarm.position, (0.9 - 0.5 * swarm.nfev / BUDGET) * swarm.velocity
            velocity += pull(swarm, tape, 2, swarm.pbest) + pull(swarm, tape, 2, best(swarm))
            for i, d in fly(swarm, velocity, 0.5):
                bound = np.clip(swarm.position[i, d], LOWER[d], UPPER[d])
                swarm.position[i, d], swarm.velocity[i, d] = (before[i, d] + bound) / 2, 0
            land(swarm)

    assert check(PSO(population_size=SIZE), reference).strays


def comprehensive_teachers(swarm, tape, chance, pool):
    first, second = tape.below(pool, *SHAPE), tape.below(pool, *SHAPE)
    learns, forced = tape(*SHAPE) < chance[:, None], tape.below(DIM, SIZE)
    teachers = np.empty(SHAPE, int)
    for i, d in CELLS:
        winner = min(second[i, d], first[i, d], key=lambda j: swarm.value[j])
        teachers[i, d] = winner if learns[i, d] or (d == forced[i] and not any(learns[i])) else i
    return teachers


def exemplar_of(swarm, teachers):
    return swarm.pbest[teachers, np.arange(DIM)]


def curve(steepness):
    return (np.exp(steepness * np.arange(SIZE) / (SIZE - 1)) - 1) / (np.exp(steepness) - 1)


@pytest.mark.parametrize("as_paper", [False, True])
def test_clpso(as_paper):
    paper = {"inertia_end": 0.4, "refresh_gap": 7, "success_resets": True}
    paper |= {"least_learning": 0.05, "learning_steepness": 10}
    fall, gap, chance = (0.5, 7, 0.05 + 0.45 * curve(10)) if as_paper else (0.7, 5, 0.5 * curve(5))

    def reference(swarm, tape):
        launch(swarm, tape, 0.2)
        swarm.teachers = comprehensive_teachers(swarm, tape, chance, SIZE)
        swarm.stalls = np.zeros(SIZE)
        for generation in itertools.count(2):
            tape, later = yield
            velocity = (0.9 - fall * generation / GENERATIONS) * swarm.velocity
            velocity += pull(swarm, tape, 1.49445, exemplar_of(swarm, swarm.teachers))
            fly(swarm, velocity, 0.2)
            wins, inside = land(swarm)
            swarm.stalls[inside & ~wins] += 1
            if as_paper:
                swarm.stalls[wins] = 0
            due = swarm.stalls >= gap
            swarm.teachers[due] = comprehensive_teachers(swarm, later, chance, SIZE)[due]
            swarm.stalls[due] = 0

    assert check(CLPSO(population_size=SIZE, **(paper if as_paper else {})), reference).strays


def test_hclpso():
    explores = np.arange(SIZE)[:, None] < 4

    def draw(swarm, tape):
        pool = np.where(explores, 4, SIZE)
        return exemplar_of(swarm, comprehensive_teachers(swarm, tape, 0.25 * curve(10), pool))

    def reference(swarm, tape):
        launch(swarm, tape, 0.2)
        swarm.exemplar, swarm.stalls = draw(swarm, tape), np.zeros(SIZE)
        for generation in itertools.count(1):
            (tape, later), time = (yield), generation / GENERATIONS
            own, social = pull(swarm, tape, 1, swarm.exemplar), pull(swarm, tape, 1, best(swarm))
            exploiting = (2.5 - 2 * time) * own + (0.5 + 2 * time) * social
            pulls = np.where(explores, (3 - 1.5 * time) * own, exploiting)
            fly(swarm, (0.99 - 0.79 * time) * swarm.velocity + pulls, 0.2)
            swarm.stalls = np.where(land(swarm)[0], 0, swarm.stalls + 1)
            due = swarm.stalls > 5
            swarm.exemplar[due], swarm.stalls[due] = draw(swarm, later)[due], 0

    assert check(HCLPSO(population_size=SIZE), reference).strays


def other_than(place, *taken):
    return [j for j in range(SIZE) if j not in taken][place]


@pytest.mark.parametrize("gap", [None, 5])
def test_blpso(gap):
    def draw(swarm, tape):
        rank, order = ranks(swarm.value) + 1, np.argsort(swarm.value)
        immigration, emigration = (rank / SIZE) ** 2, ((SIZE - rank) / SIZE) ** 2
        tests, spins = tape(*SHAPE), tape(*SHAPE)
        forced, others = tape.below(DIM, SIZE), tape.below(SIZE - 1, SIZE)
        teachers = np.empty(SHAPE, int)
        for i, d in CELLS:
            emigrant = order[spin(emigration[order], spins[i, d])]
            teachers[i, d] = emigrant if tests[i, d] < immigration[i] else i
        for i in range(SIZE):
            if all(teachers[i] == i):
                teachers[i, forced[i]] = other_than(others[i], i)
        return teachers

    def reference(swarm, tape):
        launch(swarm, tape, 0.2)
        swarm.teachers, stalls = draw(swarm, tape), np.zeros(SIZE)
        for generation in itertools.count(1):
            tape, later = yield
            velocity = (0.9 - 0.7 * generation / GENERATIONS) * swarm.velocity
            velocity += pull(swarm, tape, 1.49445, exemplar_of(swarm, swarm.teachers))
            fly(swarm, velocity, 0.2)
            wins, inside = land(swarm)
            stalls = np.where(wins, 0, stalls + inside)
            due = stalls > (-1 if gap is None else gap)
            swarm.teachers[due], stalls[due] = draw(swarm, later)[due], 0

    assert check(BLPSO(population_size=SIZE, refresh_gap=gap), reference).strays


def test_xpso():
    elite, counts, reasons = SIZE // 2, np.zeros(SIZE, int), set()

    def forget(swarm):
        noise = np.zeros(SHAPE)
        for i, rank in enumerate(ranks(np.linalg.norm(swarm.pbest - best(swarm), axis=1)) + 1):
            if rank > elite:
                noise[i] = 0.01 * np.ptp(swarm.position, axis=0) * np.log(rank) / (2 * SIZE)
                counts[i] = DIM * (0.3 + 0.3 * (rank - elite) / (SIZE - elite))
        return noise

    def choose(tape):
        numbers, mask = tape(DIM, SIZE), np.zeros(SHAPE, bool)
        for i, d in CELLS:
            mask[i, d] = numbers[d, i] < (counts[i] - mask[i].sum()) / (DIM - d)
        return mask

    def coefficients(swarm, tape):
        cauchy = np.tan(np.pi * (tape(3, SIZE) - 0.5))
        return np.clip(swarm.centres[:, None] + 0.1 * cauchy, 0.5, 2.05)

    def reference(swarm, tape):
        launch(swarm, tape, 0.2)
        near_noise, swarm.centres = forget(swarm), np.full(3, 1.05)
        forgotten, far_noise = choose(tape), near_noise * choose(tape)
        swarm.coefficients = coefficients(swarm, tape)
        swarm.stalls, swarm.global_stalls, refreshed = np.zeros(SIZE), 0, False
        for generation in itertools.count(2):
            tape, later = yield
            ring = [min(i - 1, (i + 1) % SIZE, key=lambda j: swarm.value[j]) for i in range(SIZE)]
            near = swarm.pbest[ring] * (1 + near_noise * tape.normal())
            far = best(swarm) * (1 + far_noise * tape.normal())
            inertia = 0.9 - 0.5 * (SIZE if refreshed else generation) / GENERATIONS
            pairs = zip(swarm.coefficients[..., None], (swarm.pbest, near, far), strict=True)
            pulls = sum(pull(swarm, tape, *pair) for pair in pairs)
            heads, depth = tape(SIZE) < 0.5, tape(*SHAPE) * WIDTH
            for i, d in fly(swarm, inertia * swarm.velocity + pulls, 0.2):
                if swarm.position[i, d] > UPPER[d]:
                    back = LOWER[d] + depth[i, d] if heads[i] else UPPER[d] - 0.1 * depth[i, d]
                else:
                    back = LOWER[d] + (WIDTH[d] / 2 if heads[i] else 0.1 * depth[i, d])
                swarm.position[i, d] = back
            record = swarm.value.min()
            swarm.stalls = np.where(land(swarm, np.less_equal)[0], 0, swarm.stalls + 1)
            swarm.global_stalls = 0 if swarm.value.min() < record else swarm.global_stalls + 1
            stuck = swarm.global_stalls >= 2
            causes = stuck, (generation + 1) % 10 == 0, np.sum(swarm.stalls >= 2) > SIZE / 2
            reasons.update(np.flatnonzero(causes))
            if refreshed := any(causes):
                if stuck:
                    means = swarm.coefficients[:, np.argsort(swarm.value)[:elite]].mean(axis=1)
                    swarm.centres = 0.9 * swarm.centres + 0.1 * means
                drawn = coefficients(swarm, later)
                swarm.coefficients = drawn if stuck else swarm.coefficients
                far_noise = forget(swarm)
                forgotten |= choose(later)
                near_noise = far_noise * forgotten
                swarm.stalls, swarm.global_stalls = np.zeros(SIZE), 0

    # The normal numbers are computed in single precision.
    swarm = check(XPSO(population_size=SIZE, stall_limit=2), reference, tolerance=1e-6)
    assert swarm.strays
    assert reasons == {0, 1, 2}


def test_ppso():
    def reference(swarm, tape):
        angles, limit = 2 * np.pi * tape(SIZE), 0.5
        while True:
            yield
            leader = best(swarm)
            for i, x in enumerate(swarm.position):
                sine, cosine = np.sin(angles[i]), np.cos(angles[i])
                step = abs(cosine) ** (2 * sine) * (swarm.pbest[i] - x)
                step += abs(sine) ** (2 * cosine) * (leader - x)
                x[:] = np.clip(x + np.clip(step, -limit * WIDTH, limit * WIDTH), LOWER, UPPER)
                angles[i] += 2 * np.pi * abs(2 * sine + 2 * cosine)
                limit = np.cos(angles[i]) ** 2
            land(swarm)

    # The angles are chaotic: rounding errors grow about tenfold in each generation.
    check(PPSO(population_size=SIZE), reference, generations=4)


def tournament_odds(size, entrants):
    winners = [min(group) for group in itertools.combinations(range(size), entrants)]
    return np.bincount(winners, minlength=size) / len(winners)


def test_dtt_pso():
    def draw(swarm, tape):
        odds = tournament_odds(SIZE, 2)
        return np.argsort(swarm.value)[[[spin(odds, u) for u in row] for row in tape(SIZE, 6)]]

    def reference(swarm, tape):
        launch(swarm, tape, 0.5)
        swarm.guides, constriction = draw(swarm, tape), 2 / (2.1 + math.sqrt(4.1**2 - 4 * 4.1))
        while True:
            tape, later = yield
            pulls = sum(pull(swarm, tape, 4.1 / 6, swarm.pbest[each]) for each in swarm.guides.T)
            for cell in fly(swarm, constriction * (swarm.velocity + pulls), 0.5):
                swarm.velocity[cell] = 0
            swarm.position = np.clip(swarm.position, LOWER, UPPER)
            land(swarm)
            due = later(SIZE) < 0.05
            swarm.guides[due] = draw(swarm, later)[due]

    assert check(DTTPSO(population_size=SIZE), reference).strays


@pytest.mark.parametrize("variant", ["code", "paper"])
def test_fmpso(variant):
    is_code = variant == "code"
    high, middle, low = (1.0, 0.6, 0.0) if is_code else (1.2, 0.7, 0.2)
    table = np.array([(high, middle, low), (low, middle, high), (low, high, middle)])
    code_odds = [(0.6, 0.36, 0.04), (0.1, 0.36, 0.54), (0.1, 0.63, 0.27)]
    odds = code_odds if is_code else [(0.6, 0.3, 0.1), (0.1, 0.3, 0.6), (0.1, 0.6, 0.3)]

    def roles(swarm):
        return np.array([0, 1, 1, 1, 1, 1, 1, 1, 2, 2])[ranks(objective(swarm.position))]

    def weights(swarm, tape):
        return table[roles(swarm)].T[..., None] + (0.2 * tape(3, *SHAPE) if is_code else 0)

    def masks(swarm, tape):
        numbers, role, drawn = tape(*SHAPE), roles(swarm), np.zeros((3, *SHAPE), bool)
        for i, d in CELLS:
            drawn[spin(odds[role[i]], numbers[i, d]), i, d] = True
        return drawn

    def reference(swarm, tape):
        launch(swarm, tape, 0.5)
        ring = ranks(tape(SIZE))
        swarm.weights, swarm.listens = weights(swarm, tape), masks(swarm, tape)
        pairs = [(ring[i - 1], ring[(i + 1) % SIZE]) for i in range(SIZE)]
        while True:
            tape, later = yield
            near = swarm.pbest[[min(pair, key=lambda j: swarm.value[j]) for pair in pairs]]
            velocity = (0.9 - 0.7 * swarm.nfev / BUDGET) * swarm.velocity
            for k, attractor in enumerate((swarm.pbest, best(swarm), near)):
                velocity += pull(swarm, tape, swarm.weights[k] * swarm.listens[k], attractor)
            heads, depth = tape(SIZE) < 0.5, 0.25 * WIDTH * tape(*SHAPE)
            for i, d in fly(swarm, velocity, 0.5):
                way, is_low = 0 if heads[i] else depth[i, d], swarm.position[i, d] < LOWER[d]
                swarm.position[i, d] = LOWER[d] + way if is_low else UPPER[d] - way
            record = swarm.value.min()
            stalled = ~land(swarm, np.less_equal if is_code else np.less)[0]
            drawn = masks(swarm, later)
            if is_code:
                swarm.listens[:, stalled] |= drawn[:, stalled]
            elif swarm.value.min() < record:
                swarm.listens[:, stalled] = drawn[:, stalled]
            else:
                swarm.weights, swarm.listens = weights(swarm, later), drawn

    assert check(FMPSO(population_size=SIZE, variant=variant), reference).strays


@pytest.mark.parametrize("write_back", [True, False])
def test_dmsdl_pso(write_back):
    def reference(swarm, tape):
        launch(swarm, tape, 0.2)
        for generation in itertools.count():
            tape, _, later, _ = yield
            shuffled = ranks(tape(SIZE)) // 3
            if generation % 10 == 0:
                group = shuffled
            firsts, seconds = tape.below(SIZE - 1, SIZE), tape.below(SIZE - 2, SIZE)
            forced, tests, trials = tape.below(DIM, SIZE), tape(*SHAPE), swarm.pbest.copy()
            for i, d in CELLS:
                leader = min(np.flatnonzero(group == group[i]), key=lambda j: swarm.value[j])
                plus = other_than(firsts[i], i)
                minus = other_than(seconds[i], i, plus)
                if tests[i, d] < 0.025 or d == forced[i]:
                    difference = swarm.pbest[plus, d] - swarm.pbest[minus, d]
                    trials[i, d] = swarm.pbest[leader, d] + 0.5 * difference
            trials, swarm.nfev = np.clip(trials, LOWER, UPPER), swarm.nfev + SIZE
            exemplar = np.where((objective(trials) < swarm.value)[:, None], trials, swarm.pbest)
            if write_back:
                swarm.pbest, swarm.value = exemplar, objective(exemplar)
            fly(swarm, 0.729 * swarm.velocity + pull(swarm, later, 1.49445, exemplar), 0.2)
            land(swarm)

    assert check(DMSDLPSO(population_size=SIZE, write_back=write_back), reference, 15).strays


def test_dmsdl_pso_refines_its_best_leaders_only_when_due_and_within_the_budget():
    algorithm = DMSDLPSO(population_size=12, refine_share=0.5, refine_evals=40, polish=None)
    state = jax.jit(lambda: algorithm.init(PROBLEM, 0, BUDGET))()

    def refine(generation, allowance):
        """The states at the end of a generation, and after the local searches that follow it."""
        ended = state.replace(ledger=state.ledger.replace(nit=generation - 1))
        ended = algorithm.step(PROBLEM, ended)[0]
        ended = ended.replace(ledger=ended.ledger.replace(search_evals=ended.nfev + allowance))

        def goes_on(state):
            has_budget = state.ledger.search_evals - state.nfev > PROBLEM.dim
            return state.refining.lanes.is_running[0] & has_budget

        return ended, jax.lax.while_loop(goes_on, lambda s: algorithm.step(PROBLEM, s)[0], ended)

    ended, after = jax.jit(jax.vmap(refine))(np.int32([100, 99, 100]), np.int32([300, 300, 12]))
    spent, value = np.array(after.nfev - ended.nfev), np.array(ended.pbest_score.value[0])
    assert 40 < spent[0] <= 80
    assert spent[1] == 0
    assert 0 < spent[2] <= 12
    groups = np.argsort(ended.seats[0]).reshape(4, 3)
    leaders = sorted(groups[range(4), value[groups].argmin(axis=1)].tolist(), key=value.item)
    improved = [
        set(np.flatnonzero(row)) for row in after.pbest_score.value < ended.pbest_score.value
    ]
    assert improved == [set(leaders[:2]), set(), {leaders[0]}]
    np.testing.assert_allclose(objective(np.array(after.pbest)), after.pbest_score.value)


@pytest.mark.parametrize("entrants", [1, 3, 7])
def test_tournament_odds_are_those_of_all_possible_tournaments(entrants):
    found = jax.jit(sampling.tournament_odds, static_argnums=0)(7, entrants)
    np.testing.assert_allclose(found, tournament_odds(7, entrants), atol=1e-7)


@pytest.mark.parametrize("size", [4, 200])
def test_roulette_follows_its_weights(size):
    weights, key = np.resize([3.0, 0.0, 1.0, 0.0], size), np.uint32([0, 0])
    drawn = jax.jit(lambda: sampling.roulette(Random(jnp.array(key), 0), weights, 10_000))()
    shares = np.bincount(np.array(drawn) % 4, minlength=4) / 10_000
    assert shares[1] == shares[3] == 0
    assert shares[0] == pytest.approx(0.75, abs=0.02)


def test_counts_ignore_rounding_error(precision):
    percent = np.arange(101)
    for size in (7, 60, 100):
        shares = jnp.asarray(percent / 100)
        np.testing.assert_array_equal(sampling.count_down(shares, size), percent * size // 100)
        np.testing.assert_array_equal(sampling.count_up(shares, size), -(-percent * size // 100))
