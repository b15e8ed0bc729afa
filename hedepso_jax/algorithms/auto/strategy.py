"""CMA-ES, with a larger population at each restart (Auger and Hansen 2005).

It needs no gradients, learns ill-conditioned shapes, and sees a funnel under ripples.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto.evidence import Ending
from hedepso_jax.algorithms.auto.samplers import BATCH
from hedepso_jax.core import compare, lanes, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.operators import covariance, shrinking
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Proposal

_FIRST_SPREAD = 0.2  # of the box's widths
_GROWTH = 4
_LARGEST = 256
_MOST_NUMBERS = 200_000  # in one generation
_PATIENCE = 300
_TARGET_SHARE = 0.01  # of its way to a target, which a run must be able to cover
_MOST_IDLE = 3  # reviews without a gain


class Run(NamedTuple):
    """A distribution in units of the box, and the first `done` rows of a generation of `size`."""

    distribution: covariance.Distribution
    normal: jax.Array
    score: Score
    runs: jax.Array
    size: jax.Array
    done: jax.Array
    first: Score  # the median of its first generation
    best: Score
    reviewed: Score  # the best, when its progress was last reviewed
    middle: Score  # the lowest median at a review
    idle: jax.Array
    has_ended: jax.Array


def _capacity(dim: int) -> int:
    return max(min(_LARGEST, _MOST_NUMBERS // dim) // BATCH, 1) * BATCH


def _points(space: Space, distribution: covariance.Distribution, normal: jax.Array) -> jax.Array:
    return space.first_bounds()[0][None] + _scale(space)[None] * covariance.sample(
        distribution, normal
    )


def _penalised(space: Space, run: Run, score: Score, spread: jax.Array) -> Score:
    points, (low, high) = _points(space, run.distribution, run.normal), space.first_bounds()
    deviations = _scale(space) * run.distribution.deviations
    excess = jnp.where(
        (high > low)[None], (points - jax.vmap(space.confine)(points)) / deviations[None], 0
    )
    return covariance.penalised(score, excess, spread)


def _close(space: Space, ledger: Ledger, run: Run) -> Run:
    """Adapt to a whole generation. Every 10 + 30·D/λ of them, see whether the run still matters."""
    assert ledger.tolerance is not None
    score = run.score.masked(jnp.arange(len(run.normal)) < run.size)
    top, middle = compare.best_and_middle(score, run.size)
    ranks = compare.rank(_penalised(space, run, score, jnp.abs(middle.value - top.value)))
    new = covariance.adapt(run.distribution, run.normal, ranks, run.size)
    best = trees.where(compare.better(top, run.best), top, run.best)

    is_due = new.age.astype(jnp.int32) % (10 + 30 * space.dim // run.size) == 0
    has_gained = compare.better(best, run.reviewed) | compare.better(middle, run.middle)
    idle = jnp.where(is_due, jnp.where(has_gained, 0, run.idle + 1), run.idle)
    pace = jnp.abs(run.reviewed.value - best.value) + jnp.abs(middle.value - top.value)
    needed = jnp.maximum(best.value - ledger.best_score.value, ledger.tolerance.floor(best.value))
    needed = jnp.fmax(needed, _TARGET_SHARE * (best.value - ledger.target))
    has_shrunk = jnp.max(new.deviations) < jnp.finfo(new.mean.dtype).eps
    is_slow = is_due & compare.is_feasible(best) & (_PATIENCE * pace <= needed)
    return run._replace(
        distribution=new,
        done=jnp.zeros_like(run.done),
        first=trees.where(new.age == 1, middle, run.first),
        best=best,
        reviewed=trees.where(is_due | (new.age == 1), best, run.reviewed),
        middle=trees.where(is_due & compare.better(middle, run.middle), middle, run.middle),
        idle=idle,
        has_ended=is_slow | (idle >= _MOST_IDLE) | has_shrunk,
    )


def _scale(space: Space) -> jax.Array:
    low, high = space.first_bounds()
    return jnp.where(high > low, high - low, 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Strategy:
    """The sampler. Once it has reached its largest population, every third run has the smallest."""

    def begin(self, space: Space, ledger: Ledger, random: Random, last: Run | None) -> Run:
        capacity, zero = _capacity(space.dim), jnp.zeros((), jnp.int32)
        runs = zero if last is None else last.runs
        large = jnp.where(runs == 1, min(_GROWTH * BATCH, capacity), capacity)
        size = jnp.where((runs == 0) | (runs % 3 == 1) & (runs > 1), BATCH, large).astype(jnp.int32)
        worst = ledger.best_score.masked(jnp.array(False))
        return Run(
            distribution=covariance.around(random.between(0.1, 0.9, space.dim), _FIRST_SPREAD),
            normal=jnp.zeros((capacity, space.dim), ledger.best.dtype),
            score=jax.tree.map(lambda one: jnp.full(capacity, one), worst),
            runs=runs + 1,
            size=size,
            done=zero,
            first=worst,
            best=worst,
            reviewed=worst,
            middle=worst,
            idle=zero,
            has_ended=jnp.array(False),
        )

    def ask(self, space: Space, ledger: Ledger, random: Random, own: Run) -> Proposal:
        normal = random.normal((BATCH, space.dim))
        return Proposal(_points(space, own.distribution, normal), memo=normal)

    def tell(
        self, space: Space, ledger: Ledger, random: Random, own: Run, batch: Proposal, score: Score
    ) -> Run:
        normal, score = shrinking.overwrite((own.normal, own.score), (batch.memo, score), own.done)
        own = own._replace(normal=normal, score=score, done=own.done + BATCH)
        close = functools.partial(_close, space, ledger)
        return lanes.when_due((lambda run: run.done >= jnp.maximum(run.size, 1), close), state=own)

    def ending(self, space: Space, ledger: Ledger, own: Run) -> Ending:
        return Ending(own.has_ended, own.best, own.first)
