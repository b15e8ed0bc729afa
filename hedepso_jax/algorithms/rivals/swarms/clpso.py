"""CLPSO: each dimension of a particle may learn from a different personal best."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.algorithms.rivals.swarms.swarm import LearningState
from hedepso_jax.core import limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import where
from hedepso_jax.operators import exemplars, flight
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class CLPSO(Algorithm):
    """Comprehensive learning particle swarm optimisation.

    Liang, Qin, Suganthan and Baskar, IEEE Transactions on Evolutionary Computation 10(3), 281-295,
    2006. The defaults are those of the authors' code; the paper's are in brackets below. A particle
    outside the box is not evaluated.

    Departures: all particles move at once, not in turn. The lower index wins a tied tournament.

    Args:
        population_size: N.
        inertia_start, inertia_end: w, which falls linearly over the generations (0.9 to 0.4).
        acceleration: c.
        refresh_gap: m, the failures after which a particle gets new teachers (7).
        success_resets: whether a new personal best clears the count of failures (True).
        least_learning, most_learning, learning_steepness: the curve of Pc, the chance that a
            dimension learns from another particle (0.05, 0.5 and 10).
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 40
    inertia_start: float = setting(0.9, 0, 2)
    inertia_end: float = setting(0.2, 0, 2)
    acceleration: float = setting(1.49445, 0, 10)
    refresh_gap: int = setting(5, 0, limits.MAX_EVALS, traced=True)
    success_resets: bool = False
    least_learning: float = setting(0.0, 0, 1)
    most_learning: float = setting(0.5, 0, 1)
    learning_steepness: float = setting(5.0, 1e-3, 50)
    speed_limit: float = setting(0.2, 0, 1)

    def start(self, state: State, context: Context) -> LearningState:
        state = swarm.start(state, context, self.speed_limit)
        return swarm.start_learning(state, self._teachers(state, context))

    def propose(self, state: LearningState, context: Context) -> Proposal:
        clock = swarm.clock(state, state.ledger.nit + 2)
        inertia = flight.linear(self.inertia_start, self.inertia_end, clock)
        exemplar = exemplars.assemble(state.pbest, state.teachers)
        return swarm.follow(state, exemplar, inertia, self.acceleration, self.speed_limit, context)

    def accept(
        self, state: LearningState, proposal: Proposal, score: Score, context: Context
    ) -> LearningState:
        state, wins = swarm.land(state, proposal, score, context)
        stalls = jnp.where(wins & self.success_resets, 0, state.stalls + (proposal.active & ~wins))
        is_due = stalls >= self.refresh_gap
        return state.replace(
            teachers=where(is_due, self._teachers(state, context), state.teachers),
            stalls=jnp.where(is_due, 0, stalls),
        )

    def _teachers(self, state: swarm.SwarmState, context: Context) -> jax.Array:
        size, rank = self.population_size, context.rank(state.pbest_score)
        probability = exemplars.learning_curve(
            self.least_learning, self.most_learning, self.learning_steepness, size
        )
        return exemplars.comprehensive(context.random, rank, probability, size, context.dim)
