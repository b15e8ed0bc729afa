"""`jax.scipy.optimize.minimize`, called in rounds that give it bounds, a budget and restarts.

Its line search gives up early, and then returns a point one step past the last good one. A round:

1. minimises f(clip(x + L·u)) from u = 0, for as many iterations as surely fit the budget;
2. evaluates the returned point and the last good one, and bisects between them if neither gains;
3. multiplies L by the Cholesky factor of the inverse Hessian after a gain, and otherwise shrinks
   it. L starts as the box's widths, and again when a variable reaches or leaves a bound.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import compare, forms, trees
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.local import differences, lanes
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space
from hedepso_jax.search.descending import Descending
from hedepso_jax.search.polish import LBFGS, Polish
from hedepso_jax.search.records import Context, Stage, State, Traits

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
_BISECTIONS = 20


class Rounds(Descending):
    """Its `lanes` stand still, unless a gradient is NaN and finite differences must take over."""

    gradient: jax.Array  # at the best point
    basis: jax.Array  # L: a round searches x + L·u
    unit: jax.Array  # makes the first gradient's size 1, so that the objective's scale is nothing
    failures: jax.Array
    has_begun: jax.Array


class BFGS(Polish):
    """BFGS from `jax.scipy.optimize.minimize`, with reverse-mode gradients.

    `LBFGS` takes over above 128 variables, for other kinds of gradient, when the budget is too
    small for one line search at its worst, and if JAX has no such function.
    With constraints, every polish is sequential quadratic programming, or for a large problem an
    augmented Lagrangian.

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

    def count_steps(self, dim: int, max_evals: int) -> float:
        is_closed = dim <= LARGEST_DIM and self.gradient in ("auto", "reverse")
        return 0 if is_closed else super().count_steps(dim, max_evals)

    def start(self, state: State, context: Context) -> State:
        state = super().start(state, context)
        if not _suits(context.traits):
            return state
        return Rounds.extending(
            state,
            gradient=jnp.zeros_like(context.lower),
            basis=jnp.diag(context.width),
            unit=jnp.ones((), context.lower.dtype),
            failures=jnp.zeros((), jnp.int32),
            has_begun=False,
        )

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        stages = super()._stages(traits)
        if not _suits(traits):
            return stages
        return [Stage((), _is_due, is_generation=False, closed=self._round), *stages[1:]]

    def _round(self, evaluator: Evaluator, state: Rounds) -> Rounds:
        """JAX's BFGS, and then a look at what it found. The first round only takes a gradient."""
        best, space = state.ledger.best, evaluator.problem.space
        nothing = _Found(jnp.stack([best] * 2), jnp.eye(len(best), dtype=best.dtype), jnp.int32(0))
        found = lax.cond(state.has_begun, lambda: _search(evaluator, state), lambda: nothing)
        ledger, bracket = _examine(evaluator, state, found)
        after = _learn(space, state, found, ledger, bracket)
        restarted = lanes.begin(self._unconstrained(), ledger.best[None], ledger.best_score)
        return after.replace(lanes=restarted, by_differences=bracket.is_flawed)


def _suits(traits: Traits) -> bool:
    is_small = traits.dim <= LARGEST_DIM and not traits.is_constrained
    return is_small and _jax_minimize is not None and traits.mode == "reverse"


def _calls_left(ledger: Ledger) -> jax.Array:
    return (ledger.max_evals - ledger.spent) // ledger.autodiff_cost


def _is_due(state: Rounds) -> jax.Array:
    has_hope = (state.failures < _PATIENCE) & ~state.by_differences
    return has_hope & (_calls_left(state.ledger) >= _LEAST_ROUND)


def _is_held(space: Space, x: jax.Array, gradient: jax.Array) -> jax.Array:
    """Which variables stay out of a round: with them would come the kink at their bound."""
    is_at_bound = space.is_at_bound(x) | ~space.is_continuous()
    return is_at_bound & (space.usable(x, gradient) == 0)


def _evaluate(evaluator: Evaluator, x: jax.Array) -> Answer:
    return evaluator(Request(x[None], jnp.ones(1, bool), "all", "gradients", "reverse"))


class _Found(NamedTuple):
    """What one call of JAX's BFGS gives, and the evaluations that it took."""

    candidates: jax.Array
    inverse_hessian: jax.Array
    evaluations: jax.Array


def _search(evaluator: Evaluator, state: Rounds) -> _Found:
    """One call of JAX's BFGS, which sees the objective scaled, unbounded and as a function of u."""
    space, best = evaluator.problem.space, state.ledger.best
    basis = jnp.where(_is_held(space, best, state.gradient)[:, None], 0, state.basis)

    def point(u: jax.Array) -> jax.Array:
        shift = dot(basis, u)
        return space.confine(best + jnp.where(jnp.isnan(shift), 0, shift))

    @jax.jit  # which traces it once for its four places
    def value_and_gradient(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        answer = _evaluate(evaluator, x := point(u))
        value, slope = answer.score.value[0], space.usable(x, answer.gradients[0])
        # The line search takes NaN for progress, but backs away from infinity.
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        found = value * state.unit, dot(slope * state.unit, basis)
        if not evaluator.is_abreast:
            return found
        # A run that sits this round out still goes through it. A level objective ends it at once.
        return trees.where(_is_due(state) & state.has_begun, found, (0.0, 0.0))

    objective = jax.custom_vjp(lambda u: value_and_gradient(u)[0])
    objective.defvjp(value_and_gradient, lambda gradient, weight: (weight * gradient,))
    spare = _calls_left(state.ledger) - _OVERHEAD
    expansions = jnp.minimum(_EXPANSIONS, spare - _ZOOMS)
    options: dict[str, Any] = {
        "maxiter": spare // (expansions + _ZOOMS),
        "line_search_maxiter": expansions,
        "gtol": jnp.finfo(best.dtype).tiny,
    }
    found = _jax_minimize(objective, jnp.zeros_like(best), method="BFGS", options=options)
    assert found.hess_inv is not None
    # A line search that gives up still takes a unit step; this undoes it.
    recovered = found.x + dot(found.hess_inv, found.jac)
    candidates = jax.vmap(point)(jnp.stack([found.x, recovered]))
    return _Found(candidates, found.hess_inv, jnp.asarray(found.nfev, jnp.int32))


class _Bracket(NamedTuple):
    """The gradient at the best point, and the shares of the step that are left to bisect."""

    gradient: jax.Array
    low: jax.Array
    high: jax.Array
    tried: jax.Array
    has_gained: jax.Array  # at one of the two candidates
    is_flawed: jax.Array  # whether that gradient is NaN


def _examine(evaluator: Evaluator, state: Rounds, found: _Found) -> tuple[Ledger, _Bracket]:
    """Evaluate both candidates, and bisect from the second toward the first if neither gains.

    At a kink no point meets Wolfe's conditions, and JAX's line search drops the lower ones.
    """
    space, (first, second) = evaluator.problem.space, found.candidates

    def goes_on(carried: tuple[Ledger, _Bracket]) -> jax.Array:
        ledger, bracket = carried
        width = (bracket.high - bracket.low) * (first - second)
        has_room = jnp.any(jnp.abs(width) > 8 * jnp.finfo(width.dtype).eps * jnp.abs(second))
        most = jnp.where(~bracket.has_gained & has_room, _BISECTIONS, 2)
        has_budget = (_calls_left(ledger) > 0) & ~ledger.has_reached_target
        return has_budget & (bracket.tried < jnp.where(state.has_begun, most, 1))

    def step(carried: tuple[Ledger, _Bracket]) -> tuple[Ledger, _Bracket]:
        ledger, old = carried
        share, is_end = (
            jnp.where(old.low == 0, old.high / 8, (old.low + old.high) / 2),
            old.tried < 2,
        )
        between = space.confine(second + share * (first - second))
        x = jnp.where(is_end, trees.take(found.candidates, old.tried), between)
        answer = _evaluate(evaluator, x)
        is_best = compare.better(answer.score[0], ledger.best_score) | ~state.has_begun
        is_short = (jnp.sum(answer.gradients[0] * (first - second)) < 0) & (is_best | (old.low > 0))
        return ledger.record(x[None], answer.score, answer.answered, True)[0], _Bracket(
            gradient=jnp.where(is_best, answer.gradients[0], old.gradient),
            low=jnp.where(~is_end & is_short, share, old.low),
            high=jnp.where(~is_end & ~is_short, share, old.high),
            tried=old.tried + 1,
            has_gained=old.has_gained | (is_end & is_best),
            is_flawed=jnp.where(is_best, differences.are_lacking(space, answer)[0], old.is_flawed),
        )

    zero, no = jnp.zeros((), first.dtype), jnp.array(False)
    bracket = _Bracket(state.gradient, zero, zero + 1, jnp.int32(0), no, no)
    ledger = state.ledger.charge(found.evaluations, found.evaluations)
    return lax.while_loop(goes_on, step, (ledger, bracket))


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


def _learn(space: Space, old: Rounds, found: _Found, ledger: Ledger, bracket: _Bracket) -> Rounds:
    """The next round's basis, and whether it is worth playing."""
    (lower, upper), before = space.bounds(), old.ledger
    width, gradient, has_gained = upper - lower, bracket.gradient, bracket.has_gained
    learnt = dot(old.basis, _cholesky(found.inverse_hessian))
    learnt = jnp.where(jnp.isfinite(learnt).all(), learnt, old.basis)
    basis = jnp.where(has_gained, learnt, old.basis / 10)
    # What was learnt on one face of the box does not hold on another.
    held = _is_held(space, ledger.best, gradient)
    is_new_face = jnp.any(held != _is_held(space, before.best, old.gradient))
    basis = jnp.where(is_new_face, jnp.diag(width), basis)

    slope = space.usable(ledger.best, gradient)
    unit = jnp.where(old.has_begun, old.unit, 1 / jnp.max(jnp.abs(slope * width)))
    is_lower = has_gained | compare.better(ledger.best_score, before.best_score)
    failures = jnp.where(is_lower, 0, old.failures + 1)
    # Once the next step is lost in the rounding of x or of the value, shorter ones are too.
    step = dot(basis, dot(unit * slope, basis))
    is_visible = jnp.any(ledger.best - step != ledger.best) & (
        jnp.sum(slope * step) > jnp.finfo(step.dtype).eps / 4 * jnp.abs(ledger.best_score.value)
    )
    is_over = ~jnp.isfinite(unit) | ~jnp.any(slope != 0) | (~is_lower & ~is_visible)
    return old.replace(
        ledger=ledger,
        gradient=gradient,
        basis=basis,
        unit=unit,
        failures=jnp.where(is_over, _PATIENCE, failures),
        has_begun=jnp.array(True),
    )
