"""APSO-DEE: a particle swarm with separate exemplars for exploration and exploitation."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import largest_at, take, where
from hedepso_jax.operators import flight, merit, ring
from hedepso_jax.operators.near_order import near_order
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_GROUP_SIZES = (2, 4, 8, 10, 20, 25, 40, 50)


class APSODEEState(State):
    """The swarm, which has no personal bests."""

    velocity: jax.Array


def sparseness(cost: jax.Array) -> jax.Array:
    """The local sparseness of sorted costs: the room around each, times how central it is there.

    The authors also divide by two maxima, which does not change the order.
    """
    gaps = jnp.diff(cost)
    narrow, wide = jnp.minimum(gaps[:-1], gaps[1:]), jnp.maximum(gaps[:-1], gaps[1:])
    return jnp.pad((narrow + wide) * (narrow / jnp.where(wide > 0, wide, 1)), 1)


def group_winners(random: Random, size: int, progress: jax.Array) -> jax.Array:
    """Split the ranks into random sub-swarms, and give for each rank the best one in its own."""
    stage = jnp.ceil(len(_GROUP_SIZES) * progress).astype(jnp.int32) - 1
    shuffled = near_order(random.uniform(size))
    group = shuffled // take(jnp.array(_GROUP_SIZES, jnp.int32), stage)
    from_last = jnp.arange(size - 1, -1, -1, dtype=jnp.int32)
    return size - 1 - take(largest_at(group, from_last, size), group)


def most_movers(size: int) -> int:
    """A count of movers that a generation exceeds with a chance below e^-18 (Hoeffding's bound)."""
    return min(size, math.ceil(size / 2 + 3 * math.sqrt(size)))


class APSODEE(Algorithm):
    """Adaptive particle swarm optimisation with decoupled exploration and exploitation.

    Li, Guo, Lerch, Li, Wang and Wu, Swarm and Evolutionary Computation 60, 100789, 2021,
    doi:10.1016/j.swevo.2020.100789. A particle whose value is close to others' learns from the best
    of its sub-swarm and from a particle with more room. It follows the MATLAB code that circulates
    as the authors', which was written for 1000 variables, except that:

    - The sub-swarms grow after each eighth of the budget. The code counts 375,000 evaluations, an
      eighth of its own budget.
    - The speed limit is a share of each range. The code uses the bounds themselves, which is the
      same on a box that is centred on zero.
    - Sparseness comes from `merit.costs`, and is zero between equal costs, where the code has 0/0.
      In float64 its order ignores the last log2(N) bits.
    - At most N/2 + 3·√N particles move at once, so that little is computed for those that stay.
      Fewer than one generation in 60 million has more that want to.

    Args:
        population_size: N.
        exploration_weight: φ, the pull toward the sparser particle.
        speed_limit: the top speed, as a share of each variable's range.
    """

    population_size: int = 1000
    exploration_weight: float = setting(0.3, 0, 10)
    speed_limit: float = setting(0.5, 0, 1)

    # A much smaller swarm averages under one move in a generation, and cannot spend its budget.
    least_population: ClassVar[int] = 10

    def start(self, state: State, context: Context) -> APSODEEState:
        return APSODEEState.extending(state, velocity=jnp.zeros_like(state.position))

    def propose(self, state: APSODEEState, context: Context) -> Proposal:
        random, size = context.random, self.population_size
        by_score = context.order(state.score)
        cost = take(merit.costs(state.score, context.epsilon), by_score)
        # From here on, particles are listed by their place, from the most crowded to the sparsest.
        rank = near_order(sparseness(cost))
        member = take(by_score, rank)
        winner = take(by_score, take(group_winners(random, size, context.progress), rank))
        is_crowded = jnp.arange(size, dtype=jnp.int32) < random.integers(size, size)
        moves = is_crowded & (winner != member)

        movers_first = ring.to_front(moves)
        place = movers_first[: most_movers(size)]
        sparser = place + 1 + random.integers(size - 1 - place, len(place))
        position, velocity = take((state.position, state.velocity), take(member, place))
        leader, guide = take(state.position, take(winner, place)), take(member, sparser)
        velocity = (
            random.uniform(velocity.shape) * velocity
            + flight.pull(random, 1, leader, position)
            + flight.pull(random, self.exploration_weight, take(state.position, guide), position)
        )
        velocity = flight.limit_speed(velocity, self.speed_limit * context.width)
        slot_of_member = compare.invert(take(member, movers_first))
        return Proposal(position + velocity, take(moves, place), memo=(velocity, slot_of_member))

    def accept(
        self, state: APSODEEState, proposal: Proposal, score: Score, context: Context
    ) -> APSODEEState:
        points, active, (velocity, slot) = proposal
        position, velocity, score = where(
            (slot < len(points)) & take(active, slot),
            take((points, velocity, score), slot),
            (state.position, state.velocity, state.score),
        )
        return state.replace(position=position, velocity=velocity, score=score)
