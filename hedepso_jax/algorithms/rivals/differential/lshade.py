"""L-SHADE: JADE with a memory of good settings and a population that shrinks."""

import functools
from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.core import limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.core.types import Whole
from hedepso_jax.operators import adaptation, breeding, indices, shrinking
from hedepso_jax.operators.shrinking import head, overwrite
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_ARCHIVE_RATE = 2.6
_TERMINAL = -1.0  # a centre so far below 0 that every CR drawn around it is clipped to 0


class LSHADEState(State):
    """The first `generation.size` members are alive, best first. `memory` has rows of (F, CR)."""

    generation: shrinking.Generation
    archive: breeding.Archive
    memory: jax.Array
    slot: jax.Array

    def _standing(self) -> tuple[Score, Whole]:
        return self.score, self.generation.size


class LSHADE(Algorithm):
    """Success-history based adaptive differential evolution with linear population reduction.

    Tanabe and Fukunaga, IEEE Congress on Evolutionary Computation 2014, 1658-1665,
    doi:10.1109/CEC.2014.6900380. The settings are the paper's. The steps follow Tanabe's C++,
    version 1.1, where a terminal CR lasts only until its slot is next written, and the archive
    shrinks by losing its last entries.

    A step evaluates one block of a generation's trials, so `nit` counts blocks. All trials come
    from the population at the generation's start, as in the source.

    Departures: the archive's capacity is rounded, where the code rounds it down. Gains that are
    not finite, or that lower a violation, are weighed as `adaptation.improvements` says.

    Args:
        population_size: the first N; None means 18·D.
        final_size: the last N.
        top_share: p, the share of the best members that trials are drawn to; at least two.
        memory_size: H.
        archive_size: the archive's first capacity, which shrinks with N; None means 2.6·N.
        block_size: the trials of one step; None means an eighth of the first N, and at least 8.
    """

    population_size: int | None = None
    final_size: int = setting(4, 4, limits.MAX_POPULATION)
    top_share: float = setting(0.11, 0, 1)
    memory_size: int = setting(6, 1, limits.MAX_POPULATION)
    archive_size: int | None = setting(None, 0, limits.MAX_POPULATION)
    block_size: int | None = setting(None, 1, limits.MAX_POPULATION)

    least_population: ClassVar[int] = 4

    def _count_steps(self, dim: int, evaluations: float) -> float:
        return evaluations / 6  # its blocks are small

    def size(self, dim: int) -> int:
        return shrinking.first_size(self.population_size, 18 * dim, self.final_size)

    def diversity(self, state: LSHADEState) -> jax.Array:
        return shrinking.live_diversity(state.position, state.generation.size)

    def start(self, state: State, context: Context) -> LSHADEState:
        size = len(state.position)
        position, score = take((state.position, state.score), context.order(state.score))
        capacity = round(_ARCHIVE_RATE * size) if self.archive_size is None else self.archive_size
        block = shrinking.block_rows(self.block_size, size)
        return LSHADEState.extending(
            state.replace(position=position, score=score),
            generation=shrinking.first_generation((position, score, (score.value,) * 3), block),
            archive=breeding.empty_archive(capacity, position),
            memory=jnp.full((self.memory_size, 2), 0.5, position.dtype),
            slot=jnp.zeros((), jnp.int32),
        )

    def propose(self, state: LSHADEState, context: Context) -> Proposal:
        random, size = context.random, state.generation.size
        block = shrinking.block_rows(self.block_size, len(state.position))
        own, is_live = shrinking.next_block(state.generation, block)
        centres = take(state.memory, random.integers(self.memory_size, block))
        scale = adaptation.sample_scale_factors(random, centres[:, 0], block)
        rate = adaptation.sample_crossover_rates(random, centres[:, 1], block)
        trials = breeding.pbest_trials(
            random,
            state.position,
            size,
            state.archive,
            own=own,
            top=random.integers(indices.share_of(self.top_share, size, least=2), block),
            scale=scale,
            rate=rate,
            bounds=(context.lower, context.upper),
        )
        # The archive's lottery is drawn here because `_close` runs inside a loop.
        return Proposal(trials, is_live, memo=(scale, rate, random.uniform(block)))

    def accept(
        self, state: LSHADEState, proposal: Proposal, score: Score, context: Context
    ) -> LSHADEState:
        trials = proposal.points, score, proposal.memo
        generation = shrinking.collect(state.generation, trials, proposal.active)
        close = functools.partial(self._close, context)
        return shrinking.close_if_complete(close, state.replace(generation=generation))

    def _close(self, context: Context, rows: int, state: LSHADEState) -> LSHADEState:
        """Select, archive, learn and shrink, within the first `rows` rows."""
        first, (size, done, trials) = len(state.position), state.generation
        parent, parent_score = head((state.position, state.score), rows)
        trial, score, (scale, rate, lottery) = head(trials, rows)
        member = jnp.arange(rows, dtype=jnp.int32)
        replaces = (member < done) & ~context.better(parent_score, score)
        wins = replaces & context.better(score, parent_score)

        weights = adaptation.improvements(parent_score, score, wins, context.epsilon)
        mean_scale, mean_rate = (adaptation.lehmer_mean(used, weights) for used in (scale, rate))
        entry = jnp.stack([mean_scale, jnp.where(mean_rate > 0, mean_rate, _TERMINAL)])
        memory, slot = adaptation.remember(state.memory, state.slot, entry, jnp.any(weights > 0))

        next_size = indices.share_of(
            shrinking.planned_size(first, self.final_size, state.ledger), 1
        )
        position, score = where(replaces, (trial, score), (parent, parent_score))
        survivors = take((position, score), context.order(score.masked(member < size)))
        position, score = overwrite((state.position, state.score), survivors)

        stored, filled = state.archive
        archive_rate = len(stored) / first
        points, filled = breeding.add_or_overwrite(
            breeding.Archive(head(stored, int(archive_rate * rows) + 1), filled),
            parent,
            wins,
            lottery,
            indices.share_of(archive_rate, size),
        )
        filled = jnp.minimum(filled, indices.share_of(archive_rate, next_size))
        return state.replace(
            position=position,
            score=score,
            generation=shrinking.Generation(next_size, jnp.zeros_like(done), trials),
            archive=breeding.Archive(overwrite(stored, points), filled),
            memory=memory,
            slot=slot,
        )
