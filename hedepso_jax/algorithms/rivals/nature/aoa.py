"""The Archimedes optimisation algorithm."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, take_by_column, where
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

# The values of the transfer operator TF at which exploring, and then colliding, end.
_EXPLORATION_END = 0.4
_COLLISION_END = 0.45


class Body(NamedTuple):
    """The physical properties of objects, with one number for each coordinate."""

    density: jax.Array
    volume: jax.Array
    acceleration: jax.Array


class AOAState(State):
    """The objects. `best` indexes the best; `best_body` is its body when it set the record."""

    body: Body
    best: jax.Array
    best_body: Body


class AOA(Algorithm):
    """The Archimedes optimisation algorithm: objects in a fluid, with steps set by their buoyancy.

    Hashim, Hussain, Houssein, Mabrouk and Al-Atabany, Applied Intelligence 51(3), 1531-1551, 2021,
    doi:10.1007/s10489-020-01893-z. It follows the MATLAB code that circulates as the authors', with
    its settings for CEC and engineering problems, except that:

    - Each coordinate is clipped to the box. The code sends the whole point to the upper corner if
      one coordinate is too high, and evaluates points that are partly too low.
    - Schedules follow the share of the budget that is spent, not of the generations.
    - Random divisors are never zero, and accelerations with no finite spread normalise to l.

    Args:
        population_size: N.
        exploration_step: C1.
        exploitation_step: C2.
        target_growth: C3. Objects aim at min(1, C3·TF) times the best point.
        direction_bias: C4. A step is forward with probability 0.25 + C4/2.
        acceleration_width, acceleration_floor: u and l. Accelerations are scaled to [l, l + u].
    """

    population_size: int = 30
    exploration_step: float = setting(2.0, 0, 100)
    exploitation_step: float = setting(6.0, 0, 100)
    target_growth: float = setting(2.0, 0, 100)
    direction_bias: float = setting(0.5, 0, 2)
    acceleration_width: float = setting(0.9, 0, 10)
    acceleration_floor: float = setting(0.1, 0, 10)

    def start(self, state: State, context: Context) -> AOAState:
        random, shape = context.random, state.position.shape
        body = Body(
            density=1 - random.uniform(shape),
            volume=1 - random.uniform(shape),
            acceleration=random.between(context.lower, context.upper, shape),
        )
        best = context.best_index(state.score)
        return AOAState.extending(state, body=body, best=best, best_body=take(body, best))

    def _next_body(self, state: AOAState, context: Context, collides: jax.Array) -> Body:
        random, size, old, best = context.random, self.population_size, state.body, state.best_body
        rate = random.uniform()
        density = old.density + rate * (best.density - old.density)
        volume = old.volume + rate * (best.volume - old.volume)

        # The source updates objects in turn, so each meets those up to itself already changed.
        other = random.integers(size, size)
        is_changed = other <= jnp.arange(size, dtype=jnp.int32)
        met = where(is_changed, *take((Body(density, volume, old.acceleration), old), other))
        met = where(collides, met, best)
        mass = (1 - random.uniform((size, 1))) * density * volume
        raw = (met.density + met.volume * met.acceleration) / mass
        share = jnp.nan_to_num((raw - raw.min()) / (raw.max() - raw.min()))
        return Body(density, volume, self.acceleration_width * share + self.acceleration_floor)

    def propose(self, state: AOAState, context: Context) -> Proposal:
        random, position, progress = context.random, state.position, context.progress
        transfer, decay = jnp.exp(progress - 1), jnp.exp(1 - progress) - progress
        body = self._next_body(state, context, transfer < _COLLISION_END)
        stride = random.uniform(position.shape) * body.acceleration * decay
        # One draw picks the partner while exploring, and the direction afterwards.
        choice = random.uniform(position.shape)

        def explore() -> jax.Array:
            partner = (choice * len(position)).astype(jnp.int32)
            gap = take_by_column(position, partner) - position
            return position + self.exploration_step * stride * gap

        def exploit() -> jax.Array:
            best = take(position, state.best)
            gap = jnp.minimum(self.target_growth * transfer, 1) * best - position
            step = self.exploitation_step * stride * gap
            return best + jnp.where(2 * choice - self.direction_bias < 0.5, step, -step)

        return Proposal(jax.lax.cond(transfer < _EXPLORATION_END, explore, exploit), memo=body)

    def accept(
        self, state: AOAState, proposal: Proposal, score: Score, context: Context
    ) -> AOAState:
        wins, body = context.better(score, state.score), proposal.memo
        position, score = where(wins, (proposal.points, score), (state.position, state.score))
        best = context.best_index(score)
        is_record = context.better(take(score, best), take(state.score, state.best))
        best, best_body = where(is_record, (best, take(body, best)), (state.best, state.best_body))
        return state.replace(
            position=position, score=score, body=body, best=best, best_body=best_body
        )
