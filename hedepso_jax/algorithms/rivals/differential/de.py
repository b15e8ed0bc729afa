"""Classic differential evolution, DE/rand/1/bin."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import indices, mutation
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class DE(Algorithm):
    """Differential evolution with a random base, one difference and binomial crossover.

    Storn and Price, Journal of Global Optimization 11(4), 341-359, 1997,
    doi:10.1023/A:1008202821328. A trial that ties with its parent replaces it.

    Departure: the source lets trials leave the box. Here a coordinate past a bound goes halfway
    from its parent to that bound, as in JADE.

    Args:
        population_size: N; None means 10·D.
        scale_factor: F.
        crossover_rate: CR.
    """

    population_size: int | None = None
    scale_factor: float = setting(0.5, 0, 2)
    crossover_rate: float = setting(0.9, 0, 1)

    least_population: ClassVar[int] = 4  # a member and three others

    def size(self, dim: int) -> int:
        return self.population_size or 10 * dim

    def propose(self, state: State, context: Context) -> jax.Array:
        random, parent, size = context.random, state.position, len(state.position)
        own = jnp.arange(size, dtype=jnp.int32)
        base = indices.distinct(random, size, own)
        plus = indices.distinct(random, size, own, base)
        minus = indices.distinct(random, size, own, base, plus)
        mutant = mutation.rand_one(
            take(parent, base), take(parent, plus), take(parent, minus), self.scale_factor
        )
        crosses = mutation.crossover_mask(random, self.crossover_rate, parent.shape)
        trial = jnp.where(crosses, mutant, parent)
        return mutation.midpoint_repair(trial, parent, context.lower, context.upper)

    def accept(self, state: State, proposal: Proposal, score: Score, context: Context) -> State:
        replaces = proposal.active & ~context.better(state.score, score)
        return state.replace(
            position=where(replaces, proposal.points, state.position),
            score=where(replaces, score, state.score),
        )
