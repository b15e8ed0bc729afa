"""The dwarf mongoose optimisation algorithm."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.core import limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import indices, merit, sampling
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Phase, Proposal, State


class DMOAState(State):
    """The foragers, and how many of each one's moves have failed."""

    failures: jax.Array


def alpha_odds(cost: jax.Array) -> jax.Array:
    """Weights in proportion to exp(-cost / |mean cost|)."""
    scale = jnp.maximum(jnp.abs(jnp.sum(cost / len(cost))), jnp.finfo(cost.dtype).tiny)
    # Measuring from the least cost keeps the odds, and keeps the exponential from overflowing.
    return jnp.exp((cost.min() - cost) / scale)


class DMOA(Algorithm):
    """The dwarf mongoose optimisation algorithm: a bee colony that moves in every coordinate.

    Agushaka, Ezugwu and Abualigah, Computer Methods in Applied Mechanics and Engineering 391,
    114570, 2022, doi:10.1016/j.cma.2022.114570. It follows the authors' MATLAB code, except that:

    - The code moves one mongoose at a time; here each phase moves all at once. One that the
      roulette picks several times takes the best of its candidates.
    - Moves are clipped to the box. The code has no bounds.
    - The roulette divides by the magnitude of the mean cost, so that negative costs do not reverse
      it. Its costs are those of `merit.costs`, and leave out a problem's offset, such as the bias
      of CEC2017, which sharpens it. `benchmarks/rivals` measures this and the batching.
    - The sleeping mound and the "next position" are left out, since the code never uses them.

    Args:
        population_size: N, the family. Babysitters have no position, so N - B points are held.
        babysitters: B. The first B foragers are the ones that can be exchanged.
        peep: a move is up to peep/2 times the distance to a partner, in either direction.
        patience: a forager is exchanged after L = round(patience·D·B) failures.
    """

    population_size: int = 20
    babysitters: int = setting(3, 1, limits.MAX_POPULATION)
    peep: float = setting(2.0, 0, 100)
    patience: float = setting(0.6, 0, 100)

    least_population: ClassVar[int] = 5  # the usual three babysitters, a forager and its partner

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.population_size < self.babysitters + 2:
            raise ValueError(
                f"population_size is {self.population_size}, but {self.babysitters} babysitters "
                f"and two foragers need {self.babysitters + 2}."
            )

    def size(self, dim: int) -> int:
        return self.population_size - self.babysitters

    def start(self, state: State, context: Context) -> DMOAState:
        return DMOAState.extending(state, failures=jnp.zeros(len(state.position), jnp.int32))

    def phases(self) -> Sequence[Phase]:
        return (
            Phase(self._propose_alphas, self._accept_alphas),
            Phase(self._propose_scouts, self._accept_scouts),
            Phase(self._propose_exchange, self._accept_exchange),
        )

    def _moves(self, position: jax.Array, movers: jax.Array, context: Context) -> jax.Array:
        own = take(position, movers)
        partner = take(position, indices.distinct(context.random, len(position), movers))
        factor = context.random.between(-self.peep / 2, self.peep / 2, own.shape)
        return own + factor * (own - partner)

    def _propose_alphas(self, state: DMOAState, context: Context) -> Proposal:
        odds = alpha_odds(merit.costs(state.score, context.epsilon))
        movers = sampling.roulette(context.random, odds, len(odds))
        return Proposal(self._moves(state.position, movers, context), memo=movers)

    def _accept_alphas(
        self, state: DMOAState, proposal: Proposal, score: Score, context: Context
    ) -> DMOAState:
        size = len(state.position)
        # Rows are members and columns are candidates.
        owns = proposal.active & (proposal.memo == jnp.arange(size, dtype=jnp.int32)[:, None])
        fails = owns & context.better(state.score[:, None], score)
        best = jnp.argmin(jnp.where(owns, context.rank(score), size), axis=1)
        wins = jnp.any(owns & ~fails, axis=1)
        failures = state.failures + jnp.sum(fails, axis=1, dtype=jnp.int32)
        return _replace(state, wins, *take((proposal.points, score), best), failures)

    def _propose_scouts(self, state: DMOAState, context: Context) -> jax.Array:
        everyone = jnp.arange(len(state.position), dtype=jnp.int32)
        return self._moves(state.position, everyone, context)

    def _accept_scouts(
        self, state: DMOAState, proposal: Proposal, score: Score, context: Context
    ) -> DMOAState:
        fails = proposal.active & context.better(state.score, score)
        wins = proposal.active & ~fails
        return _replace(state, wins, proposal.points, score, state.failures + fails)

    def _propose_exchange(self, state: DMOAState, context: Context) -> Proposal:
        failures = state.failures[: self.babysitters]
        limit = indices.share_of(self.patience, float(context.dim * self.babysitters))
        points = context.random.between(context.lower, context.upper, (len(failures), context.dim))
        return Proposal(points, failures >= limit)

    def _accept_exchange(
        self, state: DMOAState, proposal: Proposal, score: Score, context: Context
    ) -> DMOAState:
        member = jnp.arange(len(state.position), dtype=jnp.int32)
        points, score, active = take((proposal.points, score, proposal.active), member)
        leaves = active & (member < self.babysitters)
        return _replace(state, leaves, points, score, jnp.where(leaves, 0, state.failures))


def _replace(
    state: DMOAState, moves: jax.Array, points: jax.Array, score: Score, failures: jax.Array
) -> DMOAState:
    position, score = where(moves, (points, score), (state.position, state.score))
    return state.replace(position=position, score=score, failures=failures)
