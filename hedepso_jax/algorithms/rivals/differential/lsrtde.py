"""L-SRTDE: differential evolution steered by its success rate, on two shrinking populations."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import concatenate, take
from hedepso_jax.core.types import Whole
from hedepso_jax.operators import adaptation, archive, indices, mutation, ring, shrinking
from hedepso_jax.operators.shrinking import head, overwrite
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class LSRTDEState(State):
    """`position` is a ring of the newest successes, written at `cursor`; `top` holds the best.

    The first `generation.size` rows of each are alive. `top` is sorted best first, and `rank` and
    `order` describe the ring. `memory` holds centres of CR.
    """

    generation: shrinking.Generation
    cursor: jax.Array
    rank: jax.Array
    order: jax.Array
    top: jax.Array
    top_score: Score
    success_rate: jax.Array
    memory: jax.Array
    slot: jax.Array

    def _standing(self) -> tuple[Score, Whole]:
        return self.top_score, self.generation.size


class Recipe(NamedTuple):
    """For each trial: V = target + F·(leader - target) + F·(plus - minus), crossed at CR."""

    leader: jax.Array
    plus: jax.Array
    minus: jax.Array
    scale: jax.Array
    rate: jax.Array


def _crossed(context: Context, parent: jax.Array, recipe: Recipe) -> tuple[jax.Array, jax.Array]:
    """The trials, and where they took the mutant. A coordinate outside the box is drawn anew."""
    mutant = mutation.current_to_pbest(
        parent, recipe.leader, recipe.plus, recipe.minus, recipe.scale
    )
    crosses = mutation.crossover_mask(context.random, recipe.rate, parent.shape)
    is_inside = (mutant >= context.lower) & (mutant <= context.upper)
    redrawn = context.random.between(context.lower, context.upper, parent.shape)
    return jnp.where(crosses, jnp.where(is_inside, mutant, redrawn), parent), crosses


def mean_of_successes(values: jax.Array, weights: jax.Array) -> jax.Array:
    """The weighted Lehmer mean, or 1 if no success gained anything."""
    return jnp.where(jnp.any(weights > 0), adaptation.lehmer_mean(values, weights), 1)


class LSRTDE(Algorithm):
    """Success rate-based adaptive differential evolution with linear population reduction.

    Stanovov and Semenkin, IEEE Congress on Evolutionary Computation 2024. It follows the steps of
    the authors' C++. A step evaluates one block of a generation's trials, so `nit` counts blocks.

    Departures: the source writes each success to the ring at once, where later trials see it;
    here all trials come from, and compete with, the ring at the generation's start. F is clipped
    to [0, 1] instead of drawn again, and `top` is sorted from the start. Four slips of the code
    are left out: a gain is measured before its slot is overwritten, the cursor wraps when the
    ring shrinks, every success may enter `top`, and no member is deleted twice. Gains that are
    not finite, or that lower a violation, are weighed as `adaptation.improvements` says. A tie at
    NaN or +inf is no success.

    Args:
        population_size: the first N of each population; None means 20·D.
        final_size: the last N.
        memory_size: H.
        rank_pressure: k; the ring's member of rank r is a donor with weight exp(-k·r/N).
        scale_spread: the standard deviation of F.
        crossover_spread: the standard deviation of CR.
        block_size: the trials of one step; None means an eighth of the first N, and at least 8.
    """

    population_size: int | None = None
    final_size: int = setting(4, 4, limits.MAX_POPULATION)
    memory_size: int = setting(5, 1, limits.MAX_POPULATION)
    rank_pressure: float = setting(3.0, 0.01, 10)
    scale_spread: float = setting(0.02, 0, 1)
    crossover_spread: float = setting(0.05, 0, 1)
    block_size: int | None = setting(None, 1, limits.MAX_POPULATION)

    least_population: ClassVar[int] = 4

    def _count_steps(self, dim: int, evaluations: float) -> float:
        return evaluations / 6  # its blocks are small

    def size(self, dim: int) -> int:
        return shrinking.first_size(self.population_size, 20 * dim, self.final_size)

    def diversity(self, state: LSRTDEState) -> jax.Array:
        return shrinking.live_diversity(state.position, state.generation.size)

    def start(self, state: State, context: Context) -> LSRTDEState:
        position, score = take((state.position, state.score), context.order(state.score))
        member, zero = jnp.arange(len(position), dtype=jnp.int32), jnp.zeros((), jnp.int32)
        block = shrinking.block_rows(self.block_size, len(position))
        return LSRTDEState.extending(
            state.replace(position=position, score=score),
            generation=shrinking.first_generation((position, score, (member, score.value)), block),
            cursor=zero,
            rank=member,
            order=member,
            top=position,
            top_score=score,
            success_rate=0.5,
            memory=jnp.ones(self.memory_size, position.dtype),
            slot=zero,
        )

    def propose(self, state: LSRTDEState, context: Context) -> Proposal:
        return self._breed(state, context)[0]

    def _breed(self, state: LSRTDEState, context: Context) -> tuple[Proposal, Recipe, jax.Array]:
        """The next block of trials, how they were made, and where they took the mutant."""
        block = shrinking.block_rows(self.block_size, len(state.position))
        target = context.random.integers(state.generation.size, block)
        recipe = self._recipe(state, context, target)
        trials, crosses = _crossed(context, take(state.position, target), recipe)
        memo = target, jnp.mean(crosses, axis=1, dtype=trials.dtype)
        active = shrinking.next_block(state.generation, block)[1]
        return Proposal(trials, active, memo=memo), recipe, crosses

    def _recipe(self, state: LSRTDEState, context: Context, target: jax.Array) -> Recipe:
        random = context.random
        size, success, block = state.generation.size, state.success_rate, len(target)
        # As in the source, these differ as row numbers, even across the two populations.
        elite_count = jnp.maximum((0.7 * jnp.exp(-7 * success) * size).astype(jnp.int32), 2)
        elite = random.integers(elite_count - (target < elite_count), block)
        elite = indices.skip_over(elite, target)
        place = ring.favoured_rank(random, self.rank_pressure, size, take(state.rank, elite))
        plus = take(state.order, place)
        minus = indices.distinct(random, size, elite, plus)

        scale = 0.4 + 0.25 * jnp.tanh(5 * success) + self.scale_spread * random.normal(block)
        centre = take(state.memory, random.integers(self.memory_size, block))
        rate = centre + self.crossover_spread * random.normal(block)
        donors = take(state.top, elite), take(state.position, plus), take(state.top, minus)
        return Recipe(*donors, jnp.clip(scale, 0, 1), rate)

    def accept(
        self, state: LSRTDEState, proposal: Proposal, score: Score, context: Context
    ) -> LSRTDEState:
        trials = proposal.points, score, proposal.memo
        generation = shrinking.collect(state.generation, trials, proposal.active)
        close = functools.partial(self._close, context)
        return shrinking.close_if_complete(close, state.replace(generation=generation))

    def _may_tie(self, score: Score, best: Score, context: Context) -> jax.Array:
        """Whether a trial succeeds by equalling its target.

        A success overwrites the ring's oldest member, however good. So ties in a wide region
        without usable values would flush every usable point out.
        """
        return score.value < jnp.inf

    def _learn(
        self,
        state: LSRTDEState,
        memo: tuple[jax.Array, ...],
        weights: jax.Array,
        has_won: jax.Array,
    ) -> LSRTDEState:
        """Move one centre of CR half way to the mean share that the successes crossed."""
        entry = (take(state.memory, state.slot) + mean_of_successes(memo[1], weights)) / 2
        memory, slot = adaptation.remember(state.memory, state.slot, entry, has_won)
        return state.replace(memory=memory, slot=slot)

    def _close(self, context: Context, rows: int, state: LSRTDEState) -> LSRTDEState:
        """Select, learn and shrink, within the first `rows` rows."""
        first, (size, done, trials) = len(state.position), state.generation
        whole = state.position, state.score, state.top, state.top_score
        position, score, top, top_score = head(whole, rows)
        trial, trial_score, memo = head(trials, rows)
        member, target_score = jnp.arange(rows, dtype=jnp.int32), take(score, memo[0])
        gains = (member < done) & context.better(trial_score, target_score)
        holds = (member < done) & ~context.better(target_score, trial_score)
        wins = gains | (holds & self._may_tie(trial_score, top_score[0], context))
        count = jnp.sum(wins, dtype=jnp.int32)

        weights = adaptation.improvements(target_score, trial_score, gains, context.epsilon)
        state = self._learn(state, memo, weights, count > 0)

        next_size = shrinking.planned_size(first, self.final_size, state.ledger).astype(jnp.int32)
        newest = ring.write((position, score), size, state.cursor, (trial, trial_score), wins)
        rank = context.rank(newest[1].masked(member < size))
        position, score, rank = take((*newest, rank), ring.to_front(rank < next_size))

        pool_score = concatenate(top_score.masked(member < size), trial_score.masked(wins))
        best = context.order(pool_score)[:rows]
        top, top_score = archive.take_with(top, trial, best), take(pool_score, best)
        position, score, top, top_score = overwrite(whole, (position, score, top, top_score))
        return state.replace(
            position=position,
            score=score,
            generation=shrinking.Generation(next_size, jnp.zeros_like(done), trials),
            cursor=(state.cursor + count) % size % next_size,
            rank=overwrite(state.rank, rank),
            order=overwrite(state.order, compare.invert(rank)),
            top=top,
            top_score=top_score,
            success_rate=count.astype(position.dtype) / size,
        )
