"""The classic global-best particle swarm, with an inertia that falls."""

import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.operators import flight, mutation
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class PSO(Algorithm):
    """Particle swarm optimisation: v = w·v + c1·r·(own best - x) + c2·r·(global best - x).

    Shi and Eberhart, "Empirical study of particle swarm optimization", IEEE Congress on
    Evolutionary Computation, 1945-1950, 1999.

    Departures: all particles move at once. The source has no bounds; here a coordinate that would
    cross one stops halfway to it, since a swarm that is clipped tends to stick to the box's faces.

    Args:
        population_size: N.
        inertia_start, inertia_end: w, which falls linearly over the budget.
        cognitive: c1.
        social: c2.
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 40
    inertia_start: float = setting(0.9, 0, 2)
    inertia_end: float = setting(0.4, 0, 2)
    cognitive: float = setting(2.0, 0, 10)
    social: float = setting(2.0, 0, 10)
    speed_limit: float = setting(0.5, 0, 1)

    def start(self, state: State, context: Context) -> swarm.SwarmState:
        return swarm.start(state, context, self.speed_limit)

    def propose(self, state: swarm.SwarmState, context: Context) -> Proposal:
        random, position = context.random, state.position
        velocity = (
            flight.linear(self.inertia_start, self.inertia_end, context.progress) * state.velocity
            + flight.pull(random, self.cognitive, state.pbest, position)
            + flight.pull(random, self.social, swarm.global_best(state, context), position)
        )
        moved, velocity = swarm.fly(state, velocity, self.speed_limit, context)
        repaired = mutation.midpoint_repair(moved, position, context.lower, context.upper)
        return swarm.propose_all(repaired, jnp.where(swarm.is_outside(moved, context), 0, velocity))

    def accept(
        self, state: swarm.SwarmState, proposal: Proposal, score: Score, context: Context
    ) -> swarm.SwarmState:
        return swarm.land(state, proposal, score, context)[0]
