"""The polish of a noisy objective, whose lowest draw is luck.

It has three stages, and reads each value once:

1. CMA-ES starts at that lowest draw. Each point is evaluated twice, which measures the noise, and
   the spread grows while the points differ by little more than that (Hansen et al. 2009).
2. A race between the mean of its later centres (Polyak and Juditsky 1992), its last centre and
   its start. The first wins unless another is clearly lower.
3. The winner's value is the mean of new draws, which had no part in choosing it.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.ledger import Ledger, affordable
from hedepso_jax.core.random import Random, fold_in
from hedepso_jax.core.settings import setting
from hedepso_jax.core.types import Real, Whole
from hedepso_jax.descent import differences, drive
from hedepso_jax.descent.polish import Polish, Polishing
from hedepso_jax.operators import covariance
from hedepso_jax.problem.constraints import join, traced_equalities
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.problem import Problem
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space

LEAST_EVALS = 10
_STAGE_SHARE = 0.1  # of its evaluations, for the race and again for the last mean
_FIRST_SPREAD, _WIDEST_SPREAD = 0.01, 0.25  # of the box in which new points are drawn
_WHOLE_SPREAD = 0.3  # a whole number's first spread, which must reach its neighbours
_CLEAR = 3  # times the noise's variance: what the points' own must be, or else the spread grows
_GROWTH = 1.15
_MEMORY = 0.7
_DOUBT = 2  # standard errors, by which another must beat the mean of the centres
_RIVALS = 3
_NEWTON_STEPS = 10


class _Walk(NamedTuple):
    """The distribution is in units of `_scale`, from the lowest draw."""

    distribution: covariance.Distribution
    first_nfev: jax.Array
    centres: jax.Array  # the sum of the later ones
    centre_count: jax.Array
    noise: jax.Array  # the recent variance between two draws at one point
    signal: jax.Array  # that between the points
    totals: Score  # of each rival in the race, and then of the winner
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

    def batch_size(self, dim: int) -> int:
        return _batch_size(dim)

    def begin(self, driver: Driver, ledger: Ledger) -> Polishing:
        return driver.call(_begin, ledger)

    def advance(
        self, driver: Driver, progress: Polishing, evaluations: Whole | None = None
    ) -> Polishing:
        def step(progress: Polishing) -> Polishing:
            request = driver.call(_ask, driver.space, progress)
            if driver.space.has_exact_rows:
                request = driver.call_fused(_on_equalities, request)
            answer = driver.evaluate(request)
            return driver.call(_tell, driver.space, self.target, progress, request.points, answer)

        return drive.repeat(driver, step, progress, evaluations)


def _batch_size(dim: int) -> int:
    return 4 * covariance.usual_size(dim)


def _begin(ledger: Ledger) -> Polishing:
    if ledger.lead is not None:
        x, score = ledger.lead
        ledger = dataclasses.replace(ledger, best=jnp.where(jnp.isnan(score.value), ledger.best, x))
    origin, zero = jnp.zeros_like(ledger.best), jnp.zeros_like(ledger.best_score.value)
    totals = jax.tree.map(lambda _: jnp.zeros(_RIVALS + 1, zero.dtype), ledger.best_score)
    distribution = covariance.around(origin, _FIRST_SPREAD)
    walk = _Walk(distribution, ledger.nfev, origin, zero, zero, zero, totals, totals.value)
    return drive.Progress(ledger, walk, ledger.spent < ledger.max_evals)


def _scale(space: Space) -> jax.Array:
    lower, upper = space.first_bounds()
    if space.integrality is None:
        return upper - lower
    least = jnp.where(space.integrality, _WHOLE_SPREAD / _FIRST_SPREAD, 0)
    return jnp.maximum(upper - lower, least)


def _points(space: Space, ledger: Ledger, rows: jax.Array) -> jax.Array:
    return space.to_variables(space.fold(ledger.best[None] + _scale(space)[None] * rows))


def _rivals(space: Space, ledger: Ledger, walk: _Walk) -> jax.Array:
    last = walk.distribution.mean
    mean = jnp.where(walk.centre_count > 0, walk.centres / walk.centre_count, last)
    return _points(space, ledger, jnp.stack([mean, last, jnp.zeros_like(last)]))


def _means(walk: _Walk) -> Score:
    """Those of the totals. One without a draw is the worst."""
    return jax.tree.map(lambda total: total / walk.counts, walk.totals).masked(walk.counts > 0)


def _winner(walk: _Walk) -> jax.Array:
    race = _means(walk)[:_RIVALS]
    error = jnp.sqrt(2 * walk.noise / jnp.maximum(walk.counts[:_RIVALS], 1))
    handicap = jnp.where(jnp.arange(_RIVALS) > 0, _DOUBT * error, 0)
    return compare.best_index(dataclasses.replace(race, value=race.value + handicap))


def _stage(ledger: Ledger, walk: _Walk) -> tuple[jax.Array, jax.Array]:
    """Its number from 0, and the evaluations that are left for it."""
    total, left = ledger.max_evals - walk.first_nfev, ledger.max_evals - ledger.nfev
    each = jnp.maximum(jnp.round(_STAGE_SHARE * total).astype(jnp.int32), _RIVALS)
    adapts = left - 2 * each >= _batch_size(len(ledger.best))
    # The race takes what no whole generation could.
    stage = jnp.where(adapts, 0, jnp.where(left > each, 1, 2))
    return stage, jnp.where(stage == 1, left - each, left)


def _normal(ledger: Ledger) -> jax.Array:
    assert ledger.key is not None
    dim = len(ledger.best)
    # No evaluation has the number 0.
    return Random(fold_in(ledger.key, 0), ledger.nfev).normal((_batch_size(dim) // 2, dim))


def _owners(ledger: Ledger, stage: jax.Array) -> jax.Array:
    """The total to which each point of a later stage adds."""
    numbers = ledger.nfev + jnp.arange(_batch_size(len(ledger.best)), dtype=jnp.int32)
    return jnp.where(stage == 1, numbers % _RIVALS, _RIVALS)


def _ask(space: Space, progress: Polishing) -> Request:
    ledger, walk, goes_on = progress
    stage, left = _stage(ledger, walk)
    drawn = _points(space, ledger, covariance.sample(walk.distribution, _normal(ledger)))
    chosen = jnp.where(stage == 1, _owners(ledger, stage), _winner(walk))
    rivals = trees.take(_rivals(space, ledger, walk), chosen)
    points = jnp.where(stage == 0, jnp.concatenate([drawn, drawn]), rivals)
    active = affordable(jnp.where(goes_on, left, 0), len(points), None)
    return Request(points, active, "leading", keys=ledger.keys_for(active))


def _projected(problem: Problem, start: jax.Array) -> jax.Array:
    """Newton's shortest steps to the equalities that are traced, by differences."""
    space, places = problem.space, jnp.arange(problem.dim)
    exact = traced_equalities(problem.conditions)
    scale, eps = _scale(space), jnp.finfo(start.dtype).eps

    def misses(x: jax.Array) -> jax.Array:
        found, low, high = join(exact, [c.at(problem.box, x, problem.data) for c in exact])
        return jnp.where(low == high, found - low, 0)

    def advance(_: jax.Array, x: jax.Array) -> jax.Array:
        miss, moved = misses(x), differences.neighbours(space, x, 1.0)
        around = lax.map(lambda j: misses(jnp.where(places == j, moved, x)), places, batch_size=128)
        rows = jnp.nan_to_num(
            (around - miss[None]).T * (scale / (moved - x))[None], posinf=0, neginf=0
        )
        step = jnp.zeros_like(x)
        for _pass in range(2):  # the second leaves out the variables that the first took to a wall
            rows = jnp.where(
                (space.is_at_bound(x) & (space.usable(x, -step) != -step))[None], 0, rows
            )
            sizes = jnp.where(rows.any(axis=1), jnp.max(jnp.abs(rows), axis=1), jnp.inf)
            unit = rows / sizes[:, None]
            ridge = space.dim * eps * jnp.eye(len(miss), dtype=x.dtype)
            step = -dot(jnp.linalg.solve(dot(unit, unit.T) + ridge, miss / sizes), unit) * scale
        return space.fold(x + jnp.where(jnp.isfinite(step), step, 0))

    return lax.fori_loop(0, _NEWTON_STEPS, advance, start) if exact else start


def _on_equalities(driver: Driver, request: Request) -> Request:
    """No draw would meet an equality, so each is moved onto it. That evaluates no objective."""
    points = driver.evaluator.at_each(_projected, request.points)
    return dataclasses.replace(request, points=points)


def _adapt(space: Space, ledger: Ledger, walk: _Walk, score: Score) -> _Walk:
    half, old = len(score.value) // 2, walk.distribution
    one, other = score[:half], score[half:]
    mean = dataclasses.replace(one, value=one.value / 2 + other.value / 2)
    is_known = jnp.isfinite(mean.value)
    noise = jnp.mean((one.value - other.value) ** 2 / 2, where=is_known)
    signal = jnp.var(mean.value, where=is_known) - noise / 2
    noise, signal = (
        jnp.where(jnp.isfinite(new), last + (new - last) * jnp.where(old.age, 1 - _MEMORY, 1), last)
        for last, new in ((walk.noise, noise), (walk.signal, signal))
    )
    new = covariance.adapt(old, _normal(ledger), compare.rank(mean), half)

    # A wall or a constraint can tell points apart where their values cannot.
    is_inside = is_known if score.violation is None else is_known & (one.violation == 0)
    is_blurred = (signal < _CLEAR * noise) & (jnp.mean(is_inside, dtype=noise.dtype) > 0.5)
    step = jnp.where(is_blurred, jnp.maximum(new.step, _GROWTH * old.step), new.step)
    step = jnp.minimum(step, _WIDEST_SPREAD * new.step / jnp.min(new.deviations))
    scale = _scale(space)
    inside = space.confine(ledger.best + scale * new.mean) - ledger.best
    new = new._replace(step=step, mean=jnp.where(scale > 0, inside / scale, 0))
    is_late = 2 * (ledger.nfev - walk.first_nfev) > ledger.max_evals - ledger.nfev
    return walk._replace(
        distribution=new,
        centres=walk.centres + jnp.where(is_late, new.mean, 0),
        centre_count=walk.centre_count + is_late.astype(scale.dtype),
        noise=noise,
        signal=signal,
    )


def _add(walk: _Walk, owners: jax.Array, answer: Answer) -> _Walk:
    adds = answer.answered[:, None] & (owners[:, None] == jnp.arange(_RIVALS + 1)[None])

    def added(total: jax.Array, new: jax.Array) -> jax.Array:
        return total + jnp.sum(jnp.where(adds, new[:, None], 0), axis=0)

    counts = walk.counts + jnp.sum(adds, axis=0, dtype=walk.counts.dtype)
    return walk._replace(totals=jax.tree.map(added, walk.totals, answer.score), counts=counts)


def _tell(
    space: Space, target: Real, progress: Polishing, points: jax.Array, answer: Answer
) -> Polishing:
    ledger, walk, _ = progress
    stage, _ = _stage(ledger, walk)
    adapted = _adapt(space, ledger, walk, answer.score.masked(answer.answered))
    walk = trees.where(stage == 0, adapted, _add(walk, _owners(ledger, stage), answer))
    ledger = ledger.charge(jnp.sum(answer.answered, dtype=jnp.int32))
    goes_on = ledger.spent < ledger.max_evals
    settled = dataclasses.replace(
        ledger,
        best=points[0],  # in the last stage they are all the winner
        best_score=_means(walk)[_RIVALS],
        target=jnp.asarray(target, ledger.target.dtype),
    )
    return drive.Progress(trees.where(goes_on, ledger, settled), walk, goes_on)
