"""HCLPSO: comprehensive learning in two groups, one that explores and one that exploits."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core import limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import where
from hedepso_jax.operators import exemplars, flight, indices
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_LEARNING_STEEPNESS = 10.0


class HCLPSOState(swarm.SwarmState):
    """`exemplar` is a copy, which stays as it is when the bests that it came from improve."""

    exemplar: jax.Array
    stalls: jax.Array


class HCLPSO(Algorithm):
    """Heterogeneous comprehensive learning particle swarm optimisation.

    Lynn and Suganthan, Swarm and Evolutionary Computation 24, 11-24, 2015, as in the authors'
    code. A particle outside the box is not evaluated, and that counts as a failure.

    Departures: the code's 15 explorers of 40 are a share here. The lower index wins a tied
    tournament. The code zeroes a velocity that equals the limit, and discards its last evaluation.

    Args:
        population_size: N.
        explorer_share: the share that learns only from its own group, and not from the global best.
        inertia_start, inertia_end: w. It and the three below change linearly over the generations.
        explorer_start, explorer_end: c, an explorer's pull to its exemplar.
        cognitive_start, cognitive_end: c1, an exploiter's pull to its exemplar.
        social_start, social_end: c2, an exploiter's pull to the global best.
        refresh_gap: a particle gets a new exemplar after more than so many failures in a row.
        most_learning: the last particle's Pc, the chance that a dimension learns from another.
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 40
    explorer_share: float = setting(0.375, 0, 1)
    inertia_start: float = setting(0.99, 0, 2)
    inertia_end: float = setting(0.2, 0, 2)
    explorer_start: float = setting(3.0, 0, 10)
    explorer_end: float = setting(1.5, 0, 10)
    cognitive_start: float = setting(2.5, 0, 10)
    cognitive_end: float = setting(0.5, 0, 10)
    social_start: float = setting(0.5, 0, 10)
    social_end: float = setting(2.5, 0, 10)
    refresh_gap: int = setting(5, 0, limits.MAX_EVALS, traced=True)
    most_learning: float = setting(0.25, 0, 1)
    speed_limit: float = setting(0.2, 0, 1)

    def start(self, state: State, context: Context) -> HCLPSOState:
        state = swarm.start(state, context, self.speed_limit)
        stalls = jnp.zeros(self.population_size, jnp.int32)
        return HCLPSOState.extending(state, exemplar=self._exemplar(state, context), stalls=stalls)

    def propose(self, state: HCLPSOState, context: Context) -> Proposal:
        random, position, explores = context.random, state.position, self._explores()
        clock = swarm.clock(state, state.ledger.nit + 1)
        cognitive = jnp.where(
            explores,
            flight.linear(self.explorer_start, self.explorer_end, clock),
            flight.linear(self.cognitive_start, self.cognitive_end, clock),
        )
        social = jnp.where(explores, 0, flight.linear(self.social_start, self.social_end, clock))
        velocity = (
            flight.linear(self.inertia_start, self.inertia_end, clock) * state.velocity
            + flight.pull(random, cognitive, state.exemplar, position)
            + flight.pull(random, social, swarm.global_best(state, context), position)
        )
        return swarm.propose_inside(*swarm.fly(state, velocity, self.speed_limit, context), context)

    def accept(
        self, state: HCLPSOState, proposal: Proposal, score: Score, context: Context
    ) -> HCLPSOState:
        state, wins = swarm.land(state, proposal, score, context)
        stalls = jnp.where(wins, 0, state.stalls + 1)
        is_due = stalls > self.refresh_gap
        return state.replace(
            exemplar=where(is_due, self._exemplar(state, context), state.exemplar),
            stalls=jnp.where(is_due, 0, stalls),
        )

    def _explores(self) -> jax.Array:
        """A column that is true for the explorers, which come first."""
        size = self.population_size
        return jnp.arange(size)[:, None] < indices.share_of(self.explorer_share, size)

    def _exemplar(self, state: swarm.SwarmState, context: Context) -> jax.Array:
        size, rank, explores = (
            self.population_size,
            context.rank(state.pbest_score),
            self._explores(),
        )
        pool = jnp.where(explores, jnp.sum(explores, dtype=jnp.int32), size)
        probability = exemplars.learning_curve(0, self.most_learning, _LEARNING_STEEPNESS, size)
        teachers = exemplars.comprehensive(context.random, rank, probability, pool, context.dim)
        return exemplars.assemble(state.pbest, teachers)
