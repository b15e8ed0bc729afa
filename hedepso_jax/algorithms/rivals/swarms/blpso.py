"""BLPSO: comprehensive learning whose teachers are chosen by migration between ranks."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.algorithms.rivals.swarms.swarm import LearningState
from hedepso_jax.core import compare, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import exemplars, flight, indices, sampling
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class BLPSO(Algorithm):
    """Biogeography-based learning particle swarm optimisation, with quadratic migration.

    Chen, Tianfield, Mei, Du and Liu, Soft Computing 21(24), 7519-7541, 2017,
    doi:10.1007/s00500-016-2307-7. This follows others' copies of the first author's code, which
    disagree on the refreshing gap. A particle outside the box is not evaluated.

    Departures: all particles move at once, not in turn, so ranks change once a generation. The
    first population is charged to the budget. The inertia falls for one generation more.

    Args:
        population_size: N.
        inertia_start, inertia_end: w, which falls linearly over the generations.
        acceleration: c.
        immigration: I, the chance that a dimension of the worst particle draws a teacher.
        refresh_gap: a particle gets new teachers after more than so many failures in a row (5 in
            one copy). None gives it new ones before every move.
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 40
    inertia_start: float = setting(0.9, 0, 2)
    inertia_end: float = setting(0.2, 0, 2)
    acceleration: float = setting(1.49445, 0, 10)
    immigration: float = setting(1.0, 0, 1)
    refresh_gap: int | None = setting(None, 0, limits.MAX_EVALS, traced=True)
    speed_limit: float = setting(0.2, 0, 1)

    def start(self, state: State, context: Context) -> LearningState:
        state = swarm.start(state, context, self.speed_limit)
        return swarm.start_learning(state, self._teachers(state, context))

    def propose(self, state: LearningState, context: Context) -> Proposal:
        clock = swarm.clock(state, state.ledger.nit + 1)
        inertia = flight.linear(self.inertia_start, self.inertia_end, clock)
        exemplar = exemplars.assemble(state.pbest, state.teachers)
        return swarm.follow(state, exemplar, inertia, self.acceleration, self.speed_limit, context)

    def accept(
        self, state: LearningState, proposal: Proposal, score: Score, context: Context
    ) -> LearningState:
        state, wins = swarm.land(state, proposal, score, context)
        teachers = self._teachers(state, context)
        if self.refresh_gap is None:
            return state.replace(teachers=teachers)
        stalls = jnp.where(wins, 0, state.stalls + proposal.active)
        is_due = stalls > self.refresh_gap
        return state.replace(
            teachers=where(is_due, teachers, state.teachers), stalls=jnp.where(is_due, 0, stalls)
        )

    def _teachers(self, state: swarm.SwarmState, context: Context) -> jax.Array:
        """Rank r, from 1, immigrates at the rate I·(r/N)², and emigrates at (1 - r/N)²."""
        random, size, shape = context.random, self.population_size, state.pbest.shape
        own, rank = jnp.arange(size, dtype=jnp.int32), context.rank(state.pbest_score)
        standing = (own + 1).astype(state.pbest.dtype) / size
        immigrates = random.uniform(shape) < self.immigration * take(standing, rank)[:, None] ** 2
        emigrant = take(compare.invert(rank), sampling.roulette(random, (1 - standing) ** 2, shape))
        teachers = jnp.where(immigrates, emigrant, own[:, None])
        is_forced = exemplars.fallback(random, teachers != own[:, None])
        return jnp.where(is_forced, indices.distinct(random, size, own)[:, None], teachers)
