"""`jax.scipy.optimize.minimize`, called in rounds that give it bounds, a budget and restarts."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import compare, forms, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Whole
from hedepso_jax.descent import drive, replay
from hedepso_jax.descent.bisection import Bisection, Bracket
from hedepso_jax.descent.polish import LBFGS, Polish, Polishing
from hedepso_jax.descent.vigilance import Verdict, Vigilant, Watched
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space

try:
    from jax.scipy.optimize import minimize as _jax_minimize
except ImportError:  # JAX plans to retire it
    _jax_minimize = None  # type: ignore[assignment]

# JAX's update multiplies D×D matrices, which soon costs more than L-BFGS loses.
LARGEST_DIM = 128

_EXPANSIONS = 40  # the most times that a line search doubles its step
_ZOOMS = 30  # the most times that JAX then narrows its bracket
_OVERHEAD = 3  # a round's starting point, and the two points that end it
_LEAST_ROUND = _OVERHEAD + _ZOOMS + 4
_PATIENCE = 12
# Replaying a round takes work of the order of iterations²·D³.
_LARGEST_REPLAYED_DIM, _REPLAYED_ITERATIONS = 64, 64


class BFGS(Polish):
    """BFGS from `jax.scipy.optimize.minimize`, with reverse-mode gradients.

    `LBFGS` takes over above 128 variables, for other kinds of gradient, when the budget is too
    small for one line search at its worst, and if JAX has no such function.
    With constraints, every polish is sequential quadratic
    programming, up to 128 variables and 1,024 constraints.

    Args:
        evals_per_dim: the evaluations that are kept for the polish, for each variable.
        max_share: the most of the run's budget that is kept for it.
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.

    Example:
        >>> import hedepso_jax as hp
        >>> algorithm = hp.HeDEPSO(polish=hp.BFGS(evals_per_dim=200, max_share=0.5))
        >>> result = hp.minimize(hp.suites.classic("sphere", 3), algorithm=algorithm, max_evals=600)
        >>> bool(result.fun < 1e-6), bool(result.njev > 0)
        (True, True)
    """

    def for_budget(self, dim: int, max_evals: int) -> Polish:
        is_short = self.allowance(dim, max_evals) <= _LEAST_ROUND
        return trees.changed(LBFGS(), **vars(self)) if is_short else self

    def begin(self, driver: Driver, ledger: Ledger) -> Polishing:
        if not self._suits(driver):
            return super().begin(driver, ledger)
        return driver.call(_before_start, driver.space, ledger)

    def advance(
        self, driver: Driver, progress: Polishing, evaluations: Whole | None = None
    ) -> Polishing:
        if not self._suits(driver):
            return super().advance(driver, progress, evaluations)
        return drive.repeat(driver, functools.partial(_play, driver), progress, evaluations)

    def _suits(self, driver: Driver) -> bool:
        is_small = driver.space.dim <= LARGEST_DIM and not driver.is_constrained
        return is_small and _jax_minimize is not None and self.gradient_mode(driver) == "reverse"


def _calls_left(ledger: Ledger) -> jax.Array:
    return (ledger.max_evals - ledger.spent) // ledger.autodiff_cost


class _Rounds(NamedTuple):
    gradient: jax.Array  # at the best point
    basis: jax.Array  # L: a round searches x + L·u
    unit: jax.Array  # makes the first gradient's size 1, so that the objective's scale is nothing
    failures: jax.Array
    has_begun: jax.Array
    verdict: jax.Array


_Progress = drive.Progress[_Rounds]


class _Found(NamedTuple):
    """What one call of JAX's BFGS gives, and the evaluations that it took.

    `lowest` is the best point that a replayed call has seen, with its score.
    """

    candidates: jax.Array
    inverse_hessian: jax.Array
    evaluations: jax.Array
    lowest: tuple[jax.Array, Score]


def _is_held(space: Space, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """Which variables stay out of a round: with them would come the kink at their bound."""
    is_at_bound = space.is_at_bound(x) | ~space.is_continuous()
    return is_at_bound & (space.usable(x, gradient) == 0)


class _Round:
    """The objective as JAX's BFGS sees it: scaled, without bounds, and as a function of u."""

    def __init__(self, space: Space, progress: _Progress) -> None:
        self.space, self.ledger, self.unit = space, progress.ledger, progress.walk.unit
        is_held = _is_held(space, self.ledger.best, progress.walk.gradient)
        self.basis = jnp.where(is_held[:, None], 0, progress.walk.basis)

    def point(self, u: jax.Array) -> jax.Array:
        shift = dot(self.basis, u)
        return self.space.confine(self.ledger.best + jnp.where(jnp.isnan(shift), 0, shift))

    def request(self, u: jax.Array) -> Request:
        return Request(self.point(u)[None], jnp.ones(1, bool), "all", "reverse")

    def scaled(self, request: Request, answer: Answer) -> tuple[jax.Array, jax.Array]:
        value, gradient = answer.score.value[0], answer.gradients[0]
        slope = self.space.usable(request.points[0], gradient) * self.unit
        # The line search takes NaN for progress, but backs away from infinity.
        return jnp.where(jnp.isnan(value), jnp.inf, value) * self.unit, dot(slope, self.basis)

    def minimize(
        self, value_and_gradient: replay.ValueAndGradient, most: int | None = None
    ) -> _Found:
        """One call of JAX's BFGS, of at most `most` iterations."""
        value_and_gradient = jax.jit(value_and_gradient)  # traced once for its four places

        @jax.custom_vjp
        def objective(u: jax.Array) -> jax.Array:
            return value_and_gradient(u)[0]

        objective.defvjp(value_and_gradient, lambda gradient, weight: (weight * gradient,))

        spare, origin = _calls_left(self.ledger) - _OVERHEAD, jnp.zeros_like(self.ledger.best)
        expansions = jnp.minimum(_EXPANSIONS, spare - _ZOOMS)
        options: dict[str, Any] = {
            "maxiter": jnp.clip(spare // (expansions + _ZOOMS), max=most),
            "line_search_maxiter": expansions,
            "gtol": jnp.finfo(origin.dtype).tiny,
        }
        found = _jax_minimize(objective, origin, method="BFGS", options=options)
        assert found.hess_inv is not None
        # A line search that gives up still takes a unit step; this undoes it.
        recovered = found.x + dot(found.hess_inv, found.jac)
        candidates = jax.vmap(self.point)(jnp.stack([found.x, recovered]))
        start = self.ledger.best, self.ledger.best_score
        return _Found(candidates, found.hess_inv, jnp.asarray(found.nfev, jnp.int32), start)


def _search_inline(driver: Driver, progress: _Progress) -> _Found:
    """A round with four copies of the objective's gradient inside it."""
    this = _Round(driver.space, progress)

    def value_and_gradient(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        request = this.request(u)
        found = this.scaled(request, driver.evaluate(request))
        if not driver.evaluator.is_abreast:
            return found
        # A run that sits this round out still goes through it. A level objective ends it at once.
        return trees.where(progress.goes_on & progress.walk.has_begun, found, (0.0, 0.0))

    return this.minimize(value_and_gradient)


class _Replay(NamedTuple):
    table: replay.Table
    request: Request
    found: _Found
    goes_on: jax.Array


def _begin_replay(space: Space, progress: _Progress) -> _Replay:
    """JAX's BFGS begins by evaluating its starting point."""
    origin = jnp.zeros_like(progress.ledger.best)
    request, table = _Round(space, progress).request(origin), replay.Table.empty(origin)
    return _Replay(table, request, _nothing_found(progress), progress.walk.has_begun)


def _replay(space: Space, progress: _Progress, last: _Replay, answer: Answer) -> _Replay:
    this = _Round(space, progress)
    table = last.table.added(*this.scaled(last.request, answer), answer.answered[0])
    loop = functools.partial(this.minimize, most=_REPLAYED_ITERATIONS)
    found, wanted, needs_more = replay.replay(loop, table)
    goes_on = needs_more & (table.told < replay.CAPACITY)
    seen = last.request.points[0], answer.score.masked(answer.answered)[0]
    found = found._replace(evaluations=table.told, lowest=_lower(seen, last.found.lowest))
    return _Replay(table, this.request(wanted), found, goes_on)


def _lower(one: tuple[jax.Array, Score], other: tuple[jax.Array, Score]) -> tuple[jax.Array, Score]:
    return trees.where(compare.better(one[1], other[1]), one, other)


def _nothing_found(progress: _Progress) -> _Found:
    best = progress.ledger.best
    identity, start = jnp.eye(len(best), dtype=best.dtype), (best, progress.ledger.best_score)
    return _Found(jnp.stack([best] * 2), identity, jnp.int32(0), start)


def _search(driver: Driver, progress: _Progress) -> _Found:
    """The first round finds nothing. It only takes the gradient at the start."""
    space = driver.space
    if not (driver.avoids_copies and space.dim <= _LARGEST_REPLAYED_DIM and replay.is_possible()):
        return driver.when(
            progress.walk.has_begun,
            lambda _: driver.call_fused(_search_inline, progress),
            driver.call(_nothing_found, progress),
        )
    return driver.loop(
        lambda last: driver.read(last.goes_on),
        lambda last: driver.call(_replay, space, progress, last, driver.evaluate(last.request)),
        driver.call(_begin_replay, space, progress),
    ).found


def _begin_examining(
    space: Space, progress: _Progress, found: _Found
) -> tuple[drive.Course[Watched[Bracket]], drive.Progress[Watched[Bracket]]]:
    ledger = progress.ledger.charge(found.evaluations, found.evaluations)
    bisection = Bisection(found.candidates, progress.walk.gradient, progress.walk.has_begun)
    course = drive.Course(Vigilant(bisection), space, ledger.max_evals, "reverse")
    return course, drive.begin(course, ledger, found.candidates[0])


def _decide(ledger: Ledger, rounds: _Rounds) -> _Progress:
    has_hope = (rounds.failures < _PATIENCE) & ~ledger.has_reached_target
    has_hope &= rounds.verdict == Verdict.SOUND.value
    return drive.Progress(ledger, rounds, has_hope & (_calls_left(ledger) >= _LEAST_ROUND))


def _before_start(space: Space, ledger: Ledger) -> _Progress:
    lower, upper = space.bounds()
    basis, one = jnp.diag(upper - lower), jnp.ones((), lower.dtype)
    zero, sound = jnp.int32(0), jnp.int32(Verdict.SOUND.value)
    rounds = _Rounds(jnp.zeros_like(lower), basis, one, zero, jnp.array(False), sound)
    return _decide(ledger, rounds)


def _cholesky(matrix: jax.Array) -> jax.Array:
    """L with L·Lᵀ = matrix, or NaN. On a CPU, loading LAPACK takes longer than a small search."""
    index = jnp.arange(len(matrix), dtype=jnp.int32)

    def eliminate(column: jax.Array, rest: jax.Array) -> jax.Array:
        entries = trees.take(rest, column)
        factor = jnp.where(index >= column, entries * lax.rsqrt(trees.take(entries, column)), 0)
        return trees.where(
            index == column,
            factor[None],
            rest - jnp.where(index > column, factor, 0)[:, None] * factor,
        )

    def by_columns(matrix: jax.Array) -> jax.Array:
        return lax.fori_loop(0, len(matrix), eliminate, (matrix + matrix.T) / 2).T

    return forms.pick("loops", by_columns, jnp.linalg.cholesky, matrix)


def _learn(
    space: Space, progress: _Progress, found: _Found, examined: drive.Progress[Watched[Bracket]]
) -> _Progress:
    """The next round's basis, and whether it is worth playing."""
    (lower, upper), (before, rounds, _), ledger = space.bounds(), progress, examined.ledger
    bracket, verdict = examined.walk.inner, examined.walk.verdict
    width, gradient, has_gained = upper - lower, bracket.gradient, bracket.has_gained
    learnt = dot(rounds.basis, _cholesky(found.inverse_hessian))
    learnt = jnp.where(jnp.isfinite(learnt).all(), learnt, rounds.basis)
    basis = jnp.where(has_gained, learnt, rounds.basis / 10)
    # What was learnt on one face of the box does not hold on another.
    held = _is_held(space, ledger.best, gradient)
    is_new_face = jnp.any(held != _is_held(space, before.best, rounds.gradient))
    basis = jnp.where(is_new_face, jnp.diag(width), basis)
    slope = space.usable(ledger.best, gradient)
    unit = jnp.where(rounds.has_begun, rounds.unit, 1 / jnp.max(jnp.abs(slope * width)))
    is_lower = has_gained | compare.better(ledger.best_score, before.best_score)
    failures = jnp.where(is_lower, 0, rounds.failures + 1)
    # Once the next step is lost in the rounding of x or of the value, shorter ones are too.
    step = dot(basis, dot(unit * slope, basis))
    is_visible = jnp.any(ledger.best - step != ledger.best) & (
        jnp.sum(slope * step) > jnp.finfo(step.dtype).eps / 4 * jnp.abs(ledger.best_score.value)
    )
    is_over = ~jnp.isfinite(unit) | ~jnp.any(slope != 0) | (~is_lower & ~is_visible)
    failures = jnp.where(is_over, _PATIENCE, failures)
    # A round that was halted before its candidates were examined still keeps its best point.
    kept = ledger.best, ledger.best_score
    best, score = trees.where(bracket.tried < 2, _lower(found.lowest, kept), kept)
    ledger = dataclasses.replace(ledger, best=best, best_score=score)
    return _decide(ledger, _Rounds(gradient, basis, unit, failures, jnp.array(True), verdict))


def _play(driver: Driver, progress: _Progress) -> _Progress:
    """One round: JAX's BFGS, and then a look at what it found."""
    found = _search(driver, progress)
    course, first = driver.call(_begin_examining, driver.space, progress, found)
    examined = drive.descend(driver, course, first)
    return driver.call(_learn, driver.space, progress, found, examined)
