"""What the particle swarms share: their state, start, moves and personal bests."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.trees import take, where
from hedepso_jax.core.types import Real, Whole
from hedepso_jax.operators import flight
from hedepso_jax.problem.box import confine
from hedepso_jax.search.records import Context, Proposal, State


class SwarmState(State):
    """Particles with a memory. One that is outside the box has the worst `score`."""

    velocity: jax.Array
    pbest: jax.Array
    pbest_score: Score

    def _standing(self) -> tuple[Score, Whole]:
        return self.pbest_score, len(self.position)


class LearningState(SwarmState):
    """`teachers` says whose best a particle follows in each dimension; `stalls` counts failures."""

    teachers: jax.Array
    stalls: jax.Array


Swarm = TypeVar("Swarm", bound=SwarmState)


def start(state: State, context: Context, speed_limit: float | jax.Array) -> SwarmState:
    """Each particle is its own best, and has a uniform velocity within the limit."""
    top_speed, size = speed_limit * context.width, len(state.position)
    velocity = flight.random_velocity(context.random, top_speed, size)
    return SwarmState.extending(
        state, velocity=velocity, pbest=state.position, pbest_score=state.score
    )


def start_learning(state: SwarmState, teachers: jax.Array) -> LearningState:
    """The swarm with its first teachers, and no failures yet."""
    stalls = jnp.zeros(len(teachers), jnp.int32)
    return LearningState.extending(state, teachers=teachers, stalls=stalls)


def clock(state: State, generation: Whole) -> jax.Array:
    """min(t/T, 1) for generation t, where T generations of the whole swarm spend the budget.

    Unlike `Context.progress`, it also runs while particles are outside the box and cost nothing.
    """
    total = (state.ledger.max_evals - 1) // len(state.position) + 1
    return jnp.minimum(generation, total).astype(state.position.dtype) / total


def global_best(state: SwarmState, context: Context) -> jax.Array:
    """The best of the personal bests."""
    return take(state.pbest, context.best_index(state.pbest_score))


def better_of(score: Score, first: jax.Array, second: jax.Array, context: Context) -> jax.Array:
    """For each pair of indices, the one with the better score; `first` on a tie."""
    return jnp.where(context.better(take(score, second), take(score, first)), second, first)


def fly(
    state: SwarmState, velocity: jax.Array, speed_limit: float | jax.Array, context: Context
) -> tuple[jax.Array, jax.Array]:
    """The new positions and velocities. `speed_limit` is a share of each variable's range."""
    top_speed = speed_limit * context.width
    # Pulls that overflow in a huge box give NaN, which inertia would keep for ever.
    velocity = confine(velocity, -top_speed, top_speed)
    return state.position + velocity, velocity


def is_outside(position: jax.Array, context: Context) -> jax.Array:
    """Which coordinates are past a bound."""
    return (position < context.lower) | (position > context.upper)


def propose_all(position: jax.Array, velocity: jax.Array) -> Proposal:
    """Ask for every particle. The core clips one that is outside the box."""
    return Proposal(position, memo=(None, velocity))


def propose_inside(position: jax.Array, velocity: jax.Array, context: Context) -> Proposal:
    """Ask for the particles that are inside the box. The others fly on, and cost nothing."""
    return Proposal(position, ~is_outside(position, context).any(axis=1), (position, velocity))


def remember(state: Swarm, wins: jax.Array, points: jax.Array, score: Score) -> Swarm:
    """Make the points that won their particles' personal bests."""
    return state.replace(
        pbest=where(wins, points, state.pbest), pbest_score=where(wins, score, state.pbest_score)
    )


def land(
    state: Swarm, proposal: Proposal, score: Score, context: Context, *, ties_win: bool = False
) -> tuple[Swarm, jax.Array]:
    """The swarm after `propose_all` or `propose_inside`, and who has a new personal best."""
    points, evaluated, (unconfined, velocity) = proposal
    if ties_win:
        wins = evaluated & ~context.better(state.pbest_score, score)
    else:
        wins = context.better(score, state.pbest_score)
    position = points if unconfined is None else unconfined
    state = state.replace(position=position, velocity=velocity, score=score)
    return remember(state, wins, points, score), wins


def has_advanced(before: SwarmState, after: SwarmState, context: Context) -> jax.Array:
    """Whether the global best has strictly improved."""
    record = take(before.pbest_score, context.best_index(before.pbest_score))
    return context.better(after.pbest_score, record).any()


def follow(
    state: SwarmState,
    exemplar: jax.Array,
    inertia: Real,
    acceleration: Real,
    speed_limit: float | jax.Array,
    context: Context,
) -> Proposal:
    """Fly by v = w·v + c·r·(exemplar - x), and ask for the particles that are inside the box."""
    pull = flight.pull(context.random, acceleration, exemplar, state.position)
    return propose_inside(
        *fly(state, inertia * state.velocity + pull, speed_limit, context), context
    )
