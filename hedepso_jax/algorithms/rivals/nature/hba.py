"""The honey badger algorithm."""

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.elementary import cos_pi, sin_pi_squared
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_NUDGE = 2.0**-52  # the authors' guard against a distance of zero


def _squared_distance(first: jax.Array, second: jax.Array) -> jax.Array:
    return jnp.sum(jnp.square((first - second) + _NUDGE), axis=1, keepdims=True)


class HBA(Algorithm):
    """The honey badger algorithm: each member digs around the best point, or walks up to it.

    Hashim, Houssein, Hussain, Mabrouk and Al-Atabany, Mathematics and Computers in Simulation 192,
    84-110, 2022, doi:10.1016/j.matcom.2021.08.013. It follows the authors' code, except that:

    - The density factor follows the share of the budget that is spent, not of the generations.
    - Of several equally good members the first is the prey, not the one that got there first.
    - An intensity that overflows is held at the largest finite number.

    Args:
        population_size: N.
        ability: β, the weight of the smell's intensity in digging.
        density_scale: C, the density factor's starting value.
    """

    population_size: int = 30
    ability: float = setting(6.0, 0, 100)
    density_scale: float = setting(2.0, 0, 100)

    def propose(self, state: State, context: Context) -> jax.Array:
        random, position = context.random, state.position
        column = (len(position), 1)
        prey = take(position, context.best_index(state.score))
        density = self.density_scale * jnp.exp(-context.progress)

        strength = _squared_distance(position, jnp.roll(position, -1, axis=0))
        spread = 4 * jnp.pi * _squared_distance(position, prey)
        # The prey's own intensity can overflow, and infinity times a zero coordinate is NaN.
        smell = jnp.nan_to_num(self.ability * random.uniform(column) * strength / spread)
        is_forward, digs = random.uniform(column) < 0.5, random.uniform(column) < 0.5

        # A member does one or the other, so the authors' r3 and r7 can be the same number.
        walk = random.uniform(position.shape) * density * (prey - position)
        swing = jnp.abs(cos_pi(2 * random.uniform(position.shape)))
        swing *= 2 * sin_pi_squared(random.uniform(position.shape))  # 1 - cos(2πr)
        step = jnp.where(digs, smell * prey + walk * swing, walk)
        return prey + jnp.where(is_forward, step, -step)

    def accept(self, state: State, proposal: Proposal, score: Score, context: Context) -> State:
        wins = context.better(score, state.score)
        position, score = where(wins, (proposal.points, score), (state.position, state.score))
        return state.replace(position=position, score=score)
