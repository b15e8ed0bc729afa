"""The polish of a noisy objective, whose lowest draw is luck.

It has three parts, and reads each value once:

1. CMA-ES starts at that lowest draw. Each point is evaluated twice, which measures the noise, and
   the spread grows while the points differ by little more than that (Hansen et al. 2009).
2. A race between the mean of its later centres (Polyak and Juditsky 1992), its last centre and
   its start. The first wins unless another is clearly lower.
3. The winner's value is the mean of new draws, which had no part in choosing it.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import affordable
from hedepso_jax.core.random import Random, fold_in
from hedepso_jax.core.settings import setting
from hedepso_jax.core.types import Whole
from hedepso_jax.operators import covariance
from hedepso_jax.problem.space import Space
from hedepso_jax.search.polish import Polish
from hedepso_jax.search.records import Context, Phase, Proposal, Stage, State, Traits

LEAST_EVALS = 10
_PART_SHARE = 0.1  # of its evaluations, for the race and again for the last mean
_FIRST_SPREAD, _WIDEST_SPREAD = 0.01, 0.25  # of the box in which new points are drawn
_WHOLE_SPREAD = 0.3  # a whole number's first spread, which must reach its neighbours
_CLEAR = 3  # times the noise's variance: what the points' own must be, or else the spread grows
_GROWTH = 1.15
_MEMORY = 0.7
_DOUBT = 2  # standard errors, by which another must beat the mean of the centres
_FINALISTS = 3


class Averages(State):
    """The distribution is in units of `_scale`, from the lowest draw, which is `origin`."""

    origin: jax.Array
    distribution: covariance.Distribution
    first_nfev: jax.Array
    centres: jax.Array  # the sum of the later ones
    centre_count: jax.Array
    noise: jax.Array  # the recent variance between two draws at one point
    signal: jax.Array  # that between the points
    totals: Score  # of each finalist in the race, and then of the winner
    counts: jax.Array


class Averaging(Polish):
    """It replaces an algorithm's own polish. `target` is compared with the last mean alone."""

    evals_per_dim: float = setting(math.inf, 0, math.inf)
    max_share: float = setting(0.4, 0, 1)
    gradient: str = "finite"
    target: float = math.nan

    def reserve(self, space: Space, max_evals: Whole) -> jax.Array:
        return jnp.round(self.allowance(space.dim, max_evals, jnp.minimum)).astype(jnp.int32)

    def allowance(self, dim: int, max_evals: Whole, least: Callable[..., Any] = min) -> Any:
        return -least(-self.max_share * max_evals, -LEAST_EVALS)

    def count_steps(self, dim: int, max_evals: int) -> float:
        return self.allowance(dim, max_evals) / _batch_size(dim)

    def start(self, state: State, context: Context) -> Averages:
        ledger, origin = state.ledger, state.ledger.best
        if ledger.lead is not None:
            origin = jnp.where(jnp.isnan(ledger.lead[1].value), origin, ledger.lead[0])
        zero = jnp.zeros_like(ledger.best_score.value)
        totals = jax.tree.map(lambda _: jnp.zeros(_FINALISTS + 1, zero.dtype), ledger.best_score)
        return Averages.extending(
            state,
            origin=origin,
            distribution=covariance.around(jnp.zeros_like(origin), _FIRST_SPREAD),
            first_nfev=ledger.nfev,
            centres=jnp.zeros_like(origin),
            centre_count=zero,
            noise=zero,
            signal=zero,
            totals=totals,
            counts=totals.value,
        )

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        return [Stage([Phase(_propose, self._accept, "projection")], is_generation=False)]

    def _accept(
        self, state: Averages, proposal: Proposal, score: Score, context: Context
    ) -> Averages:
        ledger, (part, normal, owners) = state.ledger, proposal.memo
        adapted = _adapt(context.space, state, normal, score)
        state = trees.where(part == 0, adapted, _add(state, owners, score, proposal.active))
        settled = dataclasses.replace(
            ledger,
            best=context.space.to_variables(proposal.points[0]),  # by then all are the winner
            best_score=_means(state)[_FINALISTS],
            target=jnp.asarray(self.target, ledger.target.dtype),
        )
        return state.replace(ledger=trees.where(ledger.spent < ledger.max_evals, ledger, settled))


def _batch_size(dim: int) -> int:
    return 4 * covariance.usual_size(dim)


def _scale(space: Space) -> jax.Array:
    lower, upper = space.first_bounds()
    if space.integrality is None:
        return upper - lower
    least = jnp.where(space.integrality, _WHOLE_SPREAD / _FIRST_SPREAD, 0)
    return jnp.maximum(upper - lower, least)


def _finalists(state: Averages) -> jax.Array:
    last = state.distribution.mean
    mean = jnp.where(state.centre_count > 0, state.centres / state.centre_count, last)
    return jnp.stack([mean, last, jnp.zeros_like(last)])


def _means(state: Averages) -> Score:
    """The means of the totals. One without a draw is the worst."""
    return jax.tree.map(lambda total: total / state.counts, state.totals).masked(state.counts > 0)


def _winner(state: Averages) -> jax.Array:
    race = _means(state)[:_FINALISTS]
    error = jnp.sqrt(2 * state.noise / jnp.maximum(state.counts[:_FINALISTS], 1))
    handicap = jnp.where(jnp.arange(_FINALISTS) > 0, _DOUBT * error, 0)
    return compare.best_index(dataclasses.replace(race, value=race.value + handicap))


def _propose(state: Averages, context: Context) -> Proposal:
    ledger, size = state.ledger, _batch_size(context.dim)
    total, left = ledger.max_evals - state.first_nfev, ledger.max_evals - ledger.nfev
    each = jnp.maximum(jnp.round(_PART_SHARE * total).astype(jnp.int32), _FINALISTS)
    # The race takes what no whole generation could.
    part = jnp.where(left - 2 * each >= size, 0, jnp.where(left > each, 1, 2))

    assert ledger.key is not None
    # No evaluation has the number 0.
    normal = Random(fold_in(ledger.key, 0), ledger.nfev).normal((size // 2, context.dim))
    drawn = jnp.tile(covariance.sample(state.distribution, normal), (2, 1))
    numbers = ledger.nfev + jnp.arange(size, dtype=jnp.int32)
    owners = jnp.where(part == 1, numbers % _FINALISTS, _FINALISTS)  # the totals that they add to
    chosen = trees.take(_finalists(state), jnp.where(part == 1, owners, _winner(state)))
    points = state.origin + _scale(context.space) * jnp.where(part == 0, drawn, chosen)
    active = affordable(jnp.where(part == 1, left - each, left), size, None)
    return Proposal(points, active, memo=(part, normal, owners))


def _adapt(space: Space, state: Averages, normal: jax.Array, score: Score) -> Averages:
    ledger = state.ledger
    half, old = len(score.value) // 2, state.distribution
    one, other = score[:half], score[half:]
    mean = dataclasses.replace(one, value=one.value / 2 + other.value / 2)
    is_known = jnp.isfinite(mean.value)
    noise = jnp.mean((one.value - other.value) ** 2 / 2, where=is_known)
    signal = jnp.var(mean.value, where=is_known) - noise / 2
    noise, signal = (
        jnp.where(jnp.isfinite(new), last + (new - last) * jnp.where(old.age, 1 - _MEMORY, 1), last)
        for last, new in ((state.noise, noise), (state.signal, signal))
    )
    new = covariance.adapt(old, normal, compare.rank(mean), half)

    # A wall or a constraint can tell points apart where their values cannot.
    is_inside = is_known if score.violation is None else is_known & (one.violation == 0)
    is_blurred = (signal < _CLEAR * noise) & (jnp.mean(is_inside, dtype=noise.dtype) > 0.5)
    step = jnp.where(is_blurred, jnp.maximum(new.step, _GROWTH * old.step), new.step)
    step = jnp.minimum(step, _WIDEST_SPREAD * new.step / jnp.min(new.deviations))
    scale = _scale(space)
    inside = space.confine(state.origin + scale * new.mean) - state.origin
    new = new._replace(step=step, mean=jnp.where(scale > 0, inside / scale, 0))
    is_late = 2 * (ledger.nfev - state.first_nfev) > ledger.max_evals - ledger.nfev
    return state.replace(
        distribution=new,
        centres=state.centres + jnp.where(is_late, new.mean, 0),
        centre_count=state.centre_count + is_late.astype(scale.dtype),
        noise=noise,
        signal=signal,
    )


def _add(state: Averages, owners: jax.Array, score: Score, is_answered: jax.Array) -> Averages:
    adds = is_answered[:, None] & (owners[:, None] == jnp.arange(_FINALISTS + 1))

    def added(total: jax.Array, new: jax.Array) -> jax.Array:
        return total + jnp.sum(jnp.where(adds, new[:, None], 0), axis=0)

    counts = state.counts + jnp.sum(adds, axis=0, dtype=state.counts.dtype)
    return state.replace(totals=jax.tree.map(added, state.totals, score), counts=counts)
