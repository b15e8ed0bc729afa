"""CMA-ES, with a population that doubles at each restart."""

import functools
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import limits, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.types import Whole
from hedepso_jax.operators import covariance, shrinking
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_NARROWEST, _WIDEST = 1e-12, 1e3  # deviations, in widths of the box


class Attempt(NamedTuple):
    """One start, in units of the box. `records` hold its lowest best and median."""

    distribution: covariance.Distribution
    records: Score
    idle: jax.Array


class CMAESState(State):
    """The first `generation.size` rows of `position` hold the last whole generation."""

    generation: shrinking.Generation
    attempt: Attempt

    def _standing(self) -> tuple[Score, Whole]:
        return self.score, self.generation.size


class CMAES(Algorithm):
    """The covariance matrix adaptation evolution strategy with restarts, or IPOP-CMA-ES.

    Auger and Hansen, IEEE Congress on Evolutionary Computation 2005, 1769-1776,
    doi:10.1109/CEC.2005.1554902, with the active update and the constants of Hansen's tutorial
    (2016). A step evaluates as many points as the first population has, so `nit` counts blocks.

    It restarts when neither its best nor its median value has gained for 10 + 30·D/λ generations
    while the two agree, or for 120 + 30·D/λ in any case; or when its deviations pass 1e-12 or 1e3
    of the box's widths.

    Departures: those rules are a shorter form of the tutorial's. The first mean is the best of λ
    uniform points. A point outside the box is evaluated on its wall and ranked with a penalty.
    Past 100 variables the covariance is diagonal.

    Args:
        population_size: the first λ; None means 4 + ⌊3 ln D⌋.
        spread: the first σ of each start, as a share of the box's widths.
        doublings: how many of the restarts double λ.
        value_tolerance: a difference in value that counts as none.
    """

    population_size: int | None = None
    spread: float = setting(0.3, 1e-9, 10)
    doublings: int = setting(6, 0, 12)
    value_tolerance: float = setting(1e-12, 0)

    least_population: ClassVar[int] = 4

    def size(self, dim: int) -> int:
        size = self.population_size or covariance.usual_size(dim)
        if (rows := size << self.doublings) * dim > limits.MAX_COORDINATES:
            raise ValueError(
                f"cma-es keeps room for its largest population, {rows:,} points of {dim:,} "
                f"variables, but the limit is {limits.MAX_COORDINATES:,} numbers. Give it fewer "
                "doublings, as in hp.algorithm('cma-es', doublings=0), or a smaller population."
            )
        return size

    def diversity(self, state: CMAESState) -> jax.Array:
        return shrinking.live_diversity(state.position, state.generation.size)

    def _attempt(self, mean: jax.Array, like: Score) -> Attempt:
        worst = like[:2].masked(jnp.zeros(2, bool))
        return Attempt(covariance.around(mean, self.spread), worst, jnp.zeros((), jnp.int32))

    def start(self, state: State, context: Context) -> CMAESState:
        size, best = (
            len(state.position),
            trees.take(state.position, context.best_index(state.score)),
        )
        mean = (best - context.lower) / jnp.where(context.width > 0, context.width, 1)
        rows = jnp.arange(size << self.doublings, dtype=jnp.int32) % size
        position, score = trees.take((state.position, state.score), rows)
        generation = shrinking.first_generation((position, score), size)
        return CMAESState.extending(
            state.replace(position=position, score=score),
            generation=generation._replace(size=jnp.asarray(size, jnp.int32)),
            attempt=self._attempt(mean, score),
        )

    def propose(self, state: CMAESState, context: Context) -> Proposal:
        normal = context.random.normal((self.size(context.dim), context.dim))
        units = covariance.sample(state.attempt.distribution, normal)
        return Proposal(context.lower[None] + context.width[None] * units, memo=normal)

    def accept(
        self, state: CMAESState, proposal: Proposal, score: Score, context: Context
    ) -> CMAESState:
        generation = shrinking.collect(state.generation, (proposal.memo, score), proposal.active)
        # The next start's mean is drawn here because `_close` runs inside a loop.
        close = functools.partial(self._close, context, context.random.uniform(context.dim))
        return shrinking.close_if_complete(close, state.replace(generation=generation))

    def _close(self, context: Context, mean: jax.Array, rows: int, state: CMAESState) -> CMAESState:
        """Adapt to a generation within the first `rows` rows, and restart if it has stalled."""
        (size, done, trials), (old, records, idle) = state.generation, state.attempt
        normal, score = shrinking.head(trials, rows)
        score = score.masked(jnp.arange(rows, dtype=jnp.int32) < done)
        marks = trees.take(
            score, trees.take(context.order(score), jnp.stack([0 * size, size // 2]))
        )
        spread = jnp.abs(marks.value[1] - marks.value[0])
        units = covariance.sample(old, normal)
        inside = jnp.clip(units, 0, 1)
        excess = (units - inside) / old.deviations[None]
        ranks = context.rank(covariance.penalised(score, excess, spread))
        new = covariance.adapt(old, normal, ranks, size)

        precision = float(jnp.finfo(spread.dtype).eps)
        margin = self.value_tolerance + 4 * precision * jnp.nan_to_num(jnp.abs(marks.value))
        gains = context.better(trees.changed(marks, value=marks.value + margin), records)
        idle = jnp.where(gains.any(), 0, idle + 1)
        patience = jnp.where(spread > margin[0], 120, 10) + 30 * context.dim // size
        deviation = jnp.max(new.deviations)
        goes_on = (
            (idle < patience) & (deviation > max(_NARROWEST, precision)) & (deviation < _WIDEST)
        )

        # Rows that a larger generation will count repeat this one's.
        member = jnp.arange(min(2 * rows, len(state.position)), dtype=jnp.int32) % size
        last = trees.take((context.lower[None] + context.width[None] * inside, score), member)
        position, score = shrinking.overwrite((state.position, state.score), last)
        size = jnp.where(goes_on, size, jnp.minimum(2 * size, len(state.position)))
        return state.replace(
            position=position,
            score=score,
            generation=shrinking.Generation(size, jnp.zeros_like(done), trials),
            attempt=trees.where(
                goes_on,
                Attempt(new, trees.where(gains, marks, records), idle),
                self._attempt(mean, score),
            ),
        )
