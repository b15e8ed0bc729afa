"""RDEx: L-SRTDE with small jolts to its trials, and a greedier mutation late in the run."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.differential import lsrtde
from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDE, LSRTDEState, Recipe
from hedepso_jax.core.elementary import cos_pi, sin_pi
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import adaptation, ring, shrinking
from hedepso_jax.search.records import Context, Proposal, State

_FIXED_CENTRE = 0.9  # of F and CR, in one further slot of the greedy trials' memory


class RDExState(LSRTDEState):
    """`scale_memory` holds centres of F."""

    scale_memory: jax.Array


class RDEx(LSRTDE):
    """Exploitation-biased reconstructed differential evolution, which won at CEC 2025.

    Tao, Yang, Zhao, Wang, Liu and Gao, arXiv:2603.27089 (2026). It follows the steps of the
    authors' C++, and has L-SRTDE's settings and departures. A greedy trial sorts its three donors,
    and moves toward the best and from the worst to the middle one.

    Further departures: a jolt's size is a share of the box's width, which on the CEC suites is the
    source's 0.1. Late trials are all greedy, as in minionpy. The source's rule for that,
    u·(1 - progress) < 0.7, then always holds, but its code rounds the progress down to 0.

    Args:
        population_size: the first N of each population; None means 18·D.
        greedy_from: the share of the budget after which trials are greedy.
        jolt_chance: the chance that a trial's uncrossed coordinates get Cauchy noise.
        jolt_size: the scale of that noise.
    """

    greedy_from: float = setting(0.7, 0, 1)
    jolt_chance: float = setting(0.4, 0, 1)
    jolt_size: float = setting(0.0005, 0, 1)

    def size(self, dim: int) -> int:
        return shrinking.first_size(self.population_size, 18 * dim, self.final_size)

    def start(self, state: State, context: Context) -> RDExState:
        state = super().start(state, context)
        points, score, (target, rate) = state.generation.trials
        generation = state.generation._replace(trials=(points, score, (target, rate, rate)))
        return RDExState.extending(state.replace(generation=generation), scale_memory=state.memory)

    def _greedy_recipe(self, state: RDExState, context: Context, target: jax.Array) -> Recipe:
        random, size, block = context.random, state.generation.size, len(target)
        elite_count = (0.17 * (1 - context.progress / 2) * size).astype(jnp.int32)
        elite = ring.linear_rank(random, size, jnp.maximum(elite_count, 2), target)
        plus = take(state.order, ring.linear_rank(random, size, size, take(state.rank, elite)))
        minus = ring.linear_rank(random, size, size, elite, plus)
        top, newest = (state.top, state.top_score), (state.position, state.score)
        donors = [take(top, elite), take(newest, plus), take(top, minus)]
        for first in (0, 1, 0):
            one, other = donors[first : first + 2]
            is_swapped = context.better(other[1], one[1])
            donors[first : first + 2] = where(is_swapped, (other, one), (one, other))

        slot = random.integers(self.memory_size + 1, block)
        centres = take((state.scale_memory, state.memory), slot % self.memory_size)
        scale, rate = where(slot < self.memory_size, centres, (_FIXED_CENTRE,) * 2)
        scale = adaptation.sample_scale_factors(random, scale, block)
        rate = adaptation.sample_crossover_rates(random, rate, block)
        return Recipe(donors[0][0], donors[1][0], donors[2][0], scale, rate)

    def _recipe(  # type: ignore[override]
        self, state: RDExState, context: Context, target: jax.Array
    ) -> Recipe:
        usual = super()._recipe(state, context, target)
        greedy = self._greedy_recipe(state, context, target)
        return where(context.progress >= self.greedy_from, greedy, usual)

    def propose(self, state: LSRTDEState, context: Context) -> Proposal:
        plain, recipe, crosses = self._breed(state, context)
        random, trials = context.random, plain.points
        is_jolted = (random.uniform(len(trials)) < self.jolt_chance)[:, None] & ~crosses
        jolt = self.jolt_size * context.width[None] * _cauchy(random.uniform(trials.shape))
        points = jnp.where(is_jolted, trials + jolt, trials)
        return Proposal(points, plain.active, memo=(*plain.memo, recipe.scale))

    def _learn(  # type: ignore[override]
        self, state: RDExState, memo: tuple[jax.Array, ...], weights: jax.Array, has_won: jax.Array
    ) -> LSRTDEState:
        """Also remember the successes' mean F."""
        entry = lsrtde.mean_of_successes(memo[2], weights)
        scale_memory, _ = adaptation.remember(state.scale_memory, state.slot, entry, has_won)
        return super()._learn(state.replace(scale_memory=scale_memory), memo, weights, has_won)


def _cauchy(uniform: jax.Array) -> jax.Array:
    """tan(π·(u - 1/2)), with u moved by half of its spacing so that it is never 0."""
    angle = uniform - 0.5 + 2.0**-25
    return sin_pi(angle) / cos_pi(angle)
