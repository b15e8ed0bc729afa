"""XPSO: a swarm that learns from three exemplars, and blurs two of them as it forgets."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core import compare, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import flight, sampling
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_COEFFICIENT_SCALE = 0.1
_COEFFICIENT_RANGE = (0.5, 2.05)


class Forgetting(NamedTuple):
    """The noise on the two social exemplars, and the dimensions that a particle has forgotten."""

    neighbour_noise: jax.Array
    global_noise: jax.Array
    counts: jax.Array
    is_forgotten: jax.Array


class XPSOState(swarm.SwarmState):
    """`centres`, (3,), and `coefficients`, (3, N), are for the own, ring and global bests."""

    centres: jax.Array
    coefficients: jax.Array
    forgetting: Forgetting
    stalls: jax.Array
    global_stalls: jax.Array
    is_refreshed: jax.Array


class XPSO(Algorithm):
    """Expanded particle swarm optimisation with multiple exemplars and forgetting.

    Xia, Gui, He, Wei, Zhang, Yu, Wu and Zhan, Information Sciences 508, 105-120, 2020,
    doi:10.1016/j.ins.2019.08.065. This follows the authors' code, which differs from their paper.
    Its noise multiplies coordinates, so shifting or scaling a problem changes the search.

    Departures: all particles move at once, not in turn. Where the code puts a stray coordinate
    at 0, it goes to the centre of the box. Of equal personal bests, the first is the global best.

    Args:
        population_size: N.
        inertia_start, inertia_end: w, which falls linearly over the generations.
        elite_share: the share that forgets nothing, and that the centres learn from.
        acceleration: the first centre of the three coefficients.
        adaptation_rate: η, how fast the centres move.
        stall_limit: the generations without progress that bring a refresh.
        refresh_period: a refresh also comes once in so many generations.
        forgetting_scale: the size of the noise.
        inertia_kick: as in the code, a refresh generation has the inertia of generation N.
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 60
    inertia_start: float = setting(0.9, 0, 2)
    inertia_end: float = setting(0.4, 0, 2)
    elite_share: float = setting(0.5, 0, 1)
    acceleration: float = setting(1.05, 0, 10)
    adaptation_rate: float = setting(0.1, 0, 1)
    stall_limit: int = setting(5, 1, limits.MAX_EVALS, traced=True)
    refresh_period: int = setting(10, 1, limits.MAX_EVALS, traced=True)
    forgetting_scale: float = setting(0.01, 0, 1)
    inertia_kick: bool = True
    speed_limit: float = setting(0.2, 0, 1)

    def start(self, state: State, context: Context) -> XPSOState:
        state = swarm.start(state, context, self.speed_limit)
        zeros, centres = jnp.zeros(self.population_size, jnp.int32), jnp.full(3, self.acceleration)
        noise, counts = self._forget(state, zeros, context)
        is_forgotten = sampling.subsets(context.random, counts, context.dim)
        global_noise = noise * sampling.subsets(context.random, counts, context.dim)
        return XPSOState.extending(
            state,
            centres=centres,
            coefficients=_coefficients(context.random, centres, self.population_size),
            forgetting=Forgetting(noise, global_noise, counts, is_forgotten),
            stalls=zeros,
            global_stalls=zeros[0],
            is_refreshed=jnp.array(False),
        )

    def propose(self, state: XPSOState, context: Context) -> Proposal:
        random, size, position = context.random, self.population_size, state.position
        generation = jnp.where(state.is_refreshed & self.inertia_kick, size, state.ledger.nit + 2)
        clock = swarm.clock(state, generation)
        velocity = flight.linear(self.inertia_start, self.inertia_end, clock) * state.velocity

        own = jnp.arange(size, dtype=jnp.int32)
        neighbour = swarm.better_of(state.pbest_score, (own - 1) % size, (own + 1) % size, context)
        exemplars = (
            state.pbest,
            _blur(random, take(state.pbest, neighbour), state.forgetting.neighbour_noise),
            _blur(random, swarm.global_best(state, context), state.forgetting.global_noise),
        )
        for coefficient, exemplar in zip(state.coefficients, exemplars, strict=True):
            velocity += flight.pull(random, coefficient[:, None], exemplar, position)
        position, velocity = swarm.fly(state, velocity, self.speed_limit, context)
        return swarm.propose_all(_repair(position, context), velocity)

    def accept(
        self, state: XPSOState, proposal: Proposal, score: Score, context: Context
    ) -> XPSOState:
        after, wins = swarm.land(state, proposal, score, context, ties_win=True)
        stalls = jnp.where(wins, 0, state.stalls + 1)
        has_advanced = swarm.has_advanced(state, after, context)
        global_stalls = jnp.where(has_advanced, 0, state.global_stalls + 1)
        is_due = (
            ((state.ledger.nit + 2) % self.refresh_period == 0)
            | (global_stalls >= self.stall_limit)
            | (2 * jnp.sum(stalls >= self.stall_limit) > self.population_size)
        )
        after = after.replace(stalls=stalls, global_stalls=global_stalls, is_refreshed=is_due)
        return lax.cond(is_due, lambda: self._refresh(after, context), lambda: after)

    def _elite_count(self) -> jax.Array:
        return jnp.maximum(sampling.count_down(self.elite_share, self.population_size), 1)

    def _forget(
        self, state: swarm.SwarmState, counts: jax.Array, context: Context
    ) -> tuple[jax.Array, jax.Array]:
        """The noise, and how many dimensions to forget. Both grow away from the global best."""
        size, elite = self.population_size, self._elite_count()
        distance = jnp.sum((state.pbest - swarm.global_best(state, context)) ** 2, axis=1)
        place = compare.rank(Score(value=distance)) + 1
        forgets = place > elite
        depth = jnp.where(forgets, jnp.log(place.astype(distance.dtype)) / (2 * size), 0)
        noise = self.forgetting_scale * depth[:, None] * jnp.ptp(state.position, axis=0)
        share = 0.3 + 0.3 * (place - elite).astype(distance.dtype) / jnp.maximum(size - elite, 1)
        return noise, jnp.where(forgets, sampling.count_down(share, context.dim), counts)

    def _refresh(self, state: XPSOState, context: Context) -> XPSOState:
        """Forget anew and, if the global best has stalled, adapt the coefficients."""
        is_elite = context.rank(state.pbest_score) < self._elite_count()
        means = jnp.mean(state.coefficients, axis=1, where=is_elite)
        centres = state.centres + self.adaptation_rate * (means - state.centres)
        centres, coefficients = where(
            state.global_stalls >= self.stall_limit,
            (centres, _coefficients(context.random, centres, self.population_size)),
            (state.centres, state.coefficients),
        )
        noise, counts = self._forget(state, state.forgetting.counts, context)
        is_forgotten = sampling.subsets(context.random, counts, context.dim)
        is_forgotten |= state.forgetting.is_forgotten
        return state.replace(
            centres=centres,
            coefficients=coefficients,
            forgetting=Forgetting(noise * is_forgotten, noise, counts, is_forgotten),
            stalls=jnp.zeros_like(state.stalls),
            global_stalls=jnp.zeros_like(state.global_stalls),
        )


def _coefficients(random: Random, centres: jax.Array, size: int) -> jax.Array:
    """Clipped Cauchy numbers about each centre."""
    cauchy = jnp.tan(jnp.pi * (random.uniform((len(centres), size)) - 0.5))
    return jnp.clip(centres[:, None] + _COEFFICIENT_SCALE * cauchy, *_COEFFICIENT_RANGE)


def _blur(random: Random, exemplar: jax.Array, noise: jax.Array) -> jax.Array:
    return exemplar * (1 + noise * random.normal(noise.shape))


def _repair(position: jax.Array, context: Context) -> jax.Array:
    """By a coin for each particle, strays go far into the box, or within a tenth of their bound."""
    goes_far = context.random.uniform((len(position), 1)) < 0.5
    lower, upper, width = context.lower, context.upper, context.width
    depth = context.random.uniform(position.shape) * width
    from_below = lower + jnp.where(goes_far, width / 2, 0.1 * depth)
    from_above = jnp.where(goes_far, lower + depth, upper - 0.1 * depth)
    return flight.bring_back(position, lower, upper, from_below, from_above)
