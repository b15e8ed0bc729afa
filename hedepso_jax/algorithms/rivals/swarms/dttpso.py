"""DTT-PSO, as a reconstruction: each particle follows the winners of a few tournaments."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import flight, indices, sampling
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class DTTPSOState(swarm.SwarmState):
    """`guides`, (N, M), are the particles whose personal bests each one follows."""

    guides: jax.Array


class DTTPSO(Algorithm):
    """A reconstruction of particle swarm optimisation with a dynamic tournament topology.

    Wang, Yang and Orchard, Applied Soft Computing 48, 584-596, 2016. Neither the paper nor any
    code was available. All that is confirmed is that several good particles, picked from the whole
    swarm, lead each one. The rest is recalled or chosen, and any of it may be a departure: the
    fully informed rule v = χ·(v + Σ φ/M·r·(guide's best - x)), every default, and that a
    coordinate which crosses a bound stops on it.

    Args:
        population_size: N.
        guide_count: M, the guides of each particle.
        tournament_share: K, the share of the swarm that enters a tournament; at least two do.
        redraw_rate: P, the chance in each generation that a particle gets new guides.
        acceleration: φ, which also sets Clerc's constriction χ.
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 60
    guide_count: int = setting(6, 1, 100)
    tournament_share: float = setting(0.1, 0, 1)
    redraw_rate: float = setting(0.05, 0, 1)
    acceleration: float = setting(4.1, 4, 10)
    speed_limit: float = setting(0.5, 0, 1)

    def start(self, state: State, context: Context) -> DTTPSOState:
        state = swarm.start(state, context, self.speed_limit)
        return DTTPSOState.extending(state, guides=self._guides(state, context))

    def propose(self, state: DTTPSOState, context: Context) -> Proposal:
        total, velocity = self.acceleration, state.velocity
        for guide in state.guides.T:
            best = take(state.pbest, guide)
            velocity += flight.pull(context.random, total / self.guide_count, best, state.position)
        constriction = 2 / (total - 2 + jnp.sqrt(total * (total - 4)))
        position, velocity = swarm.fly(state, constriction * velocity, self.speed_limit, context)
        velocity = jnp.where(swarm.is_outside(position, context), 0, velocity)
        return swarm.propose_all(position, velocity)

    def accept(
        self, state: DTTPSOState, proposal: Proposal, score: Score, context: Context
    ) -> DTTPSOState:
        state, _ = swarm.land(state, proposal, score, context)
        is_due = context.random.uniform(self.population_size) < self.redraw_rate
        return state.replace(guides=where(is_due, self._guides(state, context), state.guides))

    def _guides(self, state: swarm.SwarmState, context: Context) -> jax.Array:
        """The winner's rank has a known law, so no tournament needs to be held."""
        size = self.population_size
        entrants = indices.share_of(self.tournament_share, size, least=2)
        odds = sampling.tournament_odds(size, entrants)
        ranks = sampling.roulette(context.random, odds, (size, self.guide_count))
        return take(context.order(state.pbest_score), ranks)
