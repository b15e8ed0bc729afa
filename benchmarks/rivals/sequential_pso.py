"""What moving all particles at once costs the swarms whose sources move one at a time.

    python -m benchmarks.rivals.sequential_pso [clpso blpso xpso ppso fmpso] [--evals 100000]

Each is written again here in NumPy, in its source's order, and set beside ours on CEC2017 at 10D.
Arrays are (particle, run, dimension), and the runs of all the functions go through together.
"""

import argparse
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import mannwhitneyu

import hedepso_jax as hp
from hedepso_jax.algorithms.rivals.swarms.blpso import BLPSO
from hedepso_jax.algorithms.rivals.swarms.clpso import CLPSO
from hedepso_jax.algorithms.rivals.swarms.fmpso import FMPSO
from hedepso_jax.algorithms.rivals.swarms.ppso import PPSO
from hedepso_jax.algorithms.rivals.swarms.xpso import XPSO

FUNCTIONS = (1, 5, 10, 11)
DIM, RUNS, BOUND = 10, 30, 100.0
WIDTH = 2 * BOUND
ROWS = np.arange(len(FUNCTIONS) * RUNS)
SHAPE = (len(ROWS), DIM)


class Swarm:
    """Personal and global bests that are updated after every single move."""

    def __init__(self, evaluate, budget, size, speed_limit):
        self.evaluate, self.size, self.top_speed = evaluate, size, speed_limit * WIDTH
        self.random, self.budget, self.generations = (
            np.random.default_rng(0),
            budget,
            budget // size,
        )
        self.position = self.random.uniform(-BOUND, BOUND, (size, *SHAPE))
        self.velocity = self.random.uniform(-self.top_speed, self.top_speed, (size, *SHAPE))
        self.value = np.array([evaluate(points) for points in self.position])
        self.pbest, self.pbest_value = self.position.copy(), self.value.copy()
        self.best = self.pbest[self.value.argmin(axis=0), ROWS]
        self.best_value, self.spent = self.value.min(axis=0), np.full(len(ROWS), size)

    def pull(self, i, weight, attractor):
        return weight * self.random.random(SHAPE) * (attractor - self.position[i])

    def fly(self, i, velocity):
        self.velocity[i] = np.clip(velocity, -self.top_speed, self.top_speed)
        self.position[i] += self.velocity[i]
        return self.position[i]

    def better_of(self, first, second):
        second_wins = self.pbest_value[second, ROWS] < self.pbest_value[first, ROWS]
        return self.pbest[np.where(second_wins, second, first), ROWS]

    def follow(self, i, teachers, generation):
        inertia = 0.9 - 0.7 * min(generation / self.generations, 1)
        exemplar = self.pbest[teachers, ROWS[:, None], np.arange(DIM)]
        self.fly(i, inertia * self.velocity[i] + self.pull(i, 1.49445, exemplar))

    def land(self, i, beats=np.less):
        """Evaluate particle i where it is in the box. Returns where it won, and where it lost."""
        counts = (np.abs(self.position[i]) <= BOUND).all(axis=1) & (self.spent < self.budget)
        self.spent += counts
        self.value[i] = value = self.evaluate(self.position[i])
        wins = counts & beats(value, self.pbest_value[i])
        self.pbest[i, wins], self.pbest_value[i, wins] = self.position[i, wins], value[wins]
        leads = wins & (value < self.best_value)
        self.best[leads], self.best_value[leads] = self.position[i, leads], value[leads]
        return wins, counts & ~wins

    def turns(self):
        """(generation, particle) until every run has spent its budget. The start is number 1."""
        for generation in itertools.count(2):
            if self.spent.min() >= self.budget:
                return
            yield from ((generation, i) for i in range(self.size))


def clpso(evaluate, budget):
    swarm = Swarm(evaluate, budget, 40, 0.2)
    random, size = swarm.random, swarm.size
    chance = 0.5 * np.expm1(5 * np.linspace(0, 1, size)) / np.expm1(5)

    def draw(i, rows):
        first, second = random.integers(size, size=(2, len(rows), DIM))
        value = swarm.pbest_value
        first_wins = value[first, rows[:, None]] < value[second, rows[:, None]]
        learns = random.random(first.shape) < chance[i]
        idle = np.flatnonzero(~learns.any(axis=1))
        learns[idle, random.integers(DIM, size=len(idle))] = True
        return np.where(learns, np.where(first_wins, first, second), i)

    teachers, stalls = np.array([draw(i, ROWS) for i in range(size)]), np.zeros((size, len(ROWS)))
    for generation, i in swarm.turns():
        due = np.flatnonzero(stalls[i] >= 5)
        teachers[i, due], stalls[i, due] = draw(i, due), 0
        swarm.follow(i, teachers[i], generation)
        stalls[i] += swarm.land(i)[1]
    return swarm.best_value


def blpso(evaluate, budget):
    swarm = Swarm(evaluate, budget, 40, 0.2)
    random, size = swarm.random, swarm.size
    # Rank r holds (N - r)² tickets, so a uniform ticket is a draw by emigration rate.
    tickets = np.repeat(np.arange(size), np.arange(size)[::-1] ** 2)
    for generation, i in swarm.turns():
        order = np.argsort(swarm.pbest_value.T, axis=1)
        rank = 1 + (order == i).argmax(axis=1)
        emigrants = order[ROWS[:, None], tickets[random.integers(len(tickets), size=SHAPE)]]
        teachers = np.where(random.random(SHAPE) < (rank[:, None] / size) ** 2, emigrants, i)
        idle = np.flatnonzero((teachers == i).all(axis=1))
        others = (i + random.integers(1, size, len(idle))) % size
        teachers[idle, random.integers(DIM, size=len(idle))] = others
        swarm.follow(i, teachers, generation - 1)
        swarm.land(i)
    return swarm.best_value


def xpso(evaluate, budget):
    swarm = Swarm(evaluate, budget, 60, 0.2)
    random, size, elite = swarm.random, swarm.size, 30
    centres, counts = np.full((3, 1, len(ROWS)), 1.05), np.zeros((size, len(ROWS)))

    def draw_coefficients():
        return np.clip(centres + 0.1 * random.standard_cauchy((3, size, len(ROWS))), 0.5, 2.05)

    def forget(rows):
        distance = np.linalg.norm(swarm.pbest[:, rows] - swarm.best[rows], axis=2)
        rank = 1 + distance.argsort(axis=0, kind="stable").argsort(axis=0)
        wanted = np.floor(DIM * (0.3 + 0.3 * (rank - elite) / (size - elite)))
        counts[:, rows] = np.where(rank > elite, wanted, counts[:, rows])
        depth = np.where(rank > elite, np.log(rank) / (2 * size), 0)
        return 0.01 * depth[..., None] * np.ptp(swarm.position[:, rows], axis=0)

    def choose(rows):
        return random.permuted(np.arange(DIM) < counts[:, rows, None], axis=2)

    coefficients, neighbour_noise = draw_coefficients(), forget(ROWS)
    forgotten, global_noise = choose(ROWS), neighbour_noise * choose(ROWS)
    stalls, global_stalls = np.zeros((size, len(ROWS))), np.zeros(len(ROWS))
    while swarm.spent.min() < budget:
        generation, stuck = swarm.spent[0] // size + 1, global_stalls >= 5
        due = (generation % 10 == 0) | stuck | ((stalls >= 5).sum(axis=0) > size / 2)
        elites = swarm.pbest_value.argsort(axis=0)[:elite]
        means = coefficients[:, elites, ROWS].mean(axis=1, keepdims=True)
        centres += 0.1 * stuck * (means - centres)
        coefficients = np.where(stuck, draw_coefficients(), coefficients)
        global_noise[:, due] = forget(due)
        forgotten[:, due] |= choose(due)
        neighbour_noise[:, due] = global_noise[:, due] * forgotten[:, due]
        stalls[:, due], global_stalls[due] = 0, 0
        inertia = 0.9 - 0.5 * np.where(due, size, generation)[:, None] / swarm.generations
        record = swarm.best_value.copy()
        for i in range(size):
            own, near, far = coefficients[:, i, :, None]
            neighbour = swarm.better_of(i - 1, (i + 1) % size)
            neighbour = neighbour * (1 + neighbour_noise[i] * random.standard_normal(SHAPE))
            best = swarm.best * (1 + global_noise[i] * random.standard_normal(SHAPE))
            pulls = swarm.pull(i, own, swarm.pbest[i]) + swarm.pull(i, near, neighbour)
            x = swarm.fly(i, inertia * swarm.velocity[i] + pulls + swarm.pull(i, far, best))
            if (stray := np.abs(x) > BOUND).any():
                heads, depth = random.random((len(ROWS), 1)) < 0.5, WIDTH * random.random(SHAPE)
                anywhere = np.where(x > 0, depth - BOUND, 0)
                x[stray] = np.where(heads, anywhere, np.sign(x) * (BOUND - 0.1 * depth))[stray]
            stalls[i] = np.where(swarm.land(i, np.less_equal)[0], 0, stalls[i] + 1)
        global_stalls = np.where(swarm.best_value < record, 0, global_stalls + 1)
    return swarm.best_value


def ppso(evaluate, budget):
    swarm = Swarm(evaluate, budget, 40, 0.5)
    angle = swarm.random.uniform(0, 2 * np.pi, (swarm.size, len(ROWS), 1))
    for _, i in swarm.turns():
        sine, cosine, x = np.sin(angle[i]), np.cos(angle[i]), swarm.position[i]
        own = np.abs(cosine) ** (2 * sine) * (swarm.pbest[i] - x)
        swarm.fly(i, own + np.abs(sine) ** (2 * cosine) * (swarm.best - x))
        np.clip(x, -BOUND, BOUND, out=x)
        angle[i] += 4 * np.pi * np.abs(sine + cosine)
        swarm.top_speed = np.cos(angle[i]) ** 2 * WIDTH
        swarm.land(i)
    return swarm.best_value


def fmpso(evaluate, budget):
    swarm = Swarm(evaluate, budget, 60, 0.5)
    random, size = swarm.random, swarm.size
    least_weights = np.array([[1.0, 0.6, 0.0], [0.0, 0.6, 1.0], [0.0, 1.0, 0.6]]).T
    edges = np.array([[0.6, 0.96], [0.1, 0.46], [0.1, 0.73]]).T

    def roles():
        return np.digitize(swarm.value.argsort(axis=0).argsort(axis=0), (6, 48))

    def draw_masks():
        choice = (random.random((size, *SHAPE)) >= edges[:, roles(), None]).sum(axis=0)
        return np.array([choice == attractor for attractor in range(3)])

    weights = least_weights[:, roles(), None] + 0.2 * random.random((3, size, *SHAPE))
    masks, stalled = draw_masks(), np.zeros((size, len(ROWS), 1), bool)
    ring = random.random((size, len(ROWS))).argsort(axis=0)
    for generation, i in swarm.turns():
        velocity = (0.9 - 0.7 * (generation - 1) * size / budget) * swarm.velocity[i]
        attractors = swarm.pbest[i], swarm.best, swarm.better_of(ring[i - 1], ring[(i + 1) % size])
        for weight, attractor in zip(weights[:, i] * masks[:, i], attractors, strict=True):
            velocity += swarm.pull(i, weight, attractor)
        x = swarm.fly(i, velocity)
        if (stray := np.abs(x) > BOUND).any():
            depth = random.integers(2, size=(len(ROWS), 1)) * WIDTH / 4 * random.random(SHAPE)
            x[stray] = (np.sign(x) * (BOUND - depth))[stray]
        stalled[i, :, 0] = swarm.land(i, np.less_equal)[1]
        if i == size - 1 and not masks.all():
            masks |= stalled & draw_masks()
    return swarm.best_value


PAIRS = {
    "clpso": (clpso, CLPSO()),
    "blpso": (blpso, BLPSO()),
    "xpso": (xpso, XPSO()),
    "ppso": (ppso, PPSO()),
    "fmpso": (fmpso, FMPSO(polish=None)),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(PAIRS))
    parser.add_argument("--evals", type=int, default=100_000)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)  # every call is awaited at once
    errors = [hp.suites.cec2017(number, DIM).error for number in FUNCTIONS]

    @jax.jit
    def all_errors(points):
        blocks = zip(errors, points.reshape(-1, RUNS, DIM), strict=True)
        return jnp.concatenate([jax.vmap(error)(block) for error, block in blocks])

    def one_error(x, which):  # one program serves all the functions
        return jax.lax.switch(which, errors, x)

    print("| Algorithm | Function | In turn | At once | p |\n| --- | --- | --- | --- | --- |")
    for name in options.names:
        sequential, algorithm = PAIRS[name]
        in_turn = sequential(lambda points: np.asarray(all_errors(points)), options.evals)
        in_turn = in_turn.reshape(-1, RUNS)
        for which, (number, theirs) in enumerate(zip(FUNCTIONS, in_turn, strict=True)):
            ours = hp.minimize(
                one_error,
                [(-BOUND, BOUND)] * DIM,
                args=(which,),
                algorithm=algorithm,
                runs=RUNS,
                max_evals=options.evals,
            ).fun
            figures = np.mean(theirs), np.mean(ours), mannwhitneyu(theirs, ours).pvalue
            print(f"| `{name}` | f{number} |", *(f"{x:.3g} |" for x in figures), flush=True)


if __name__ == "__main__":
    main()
