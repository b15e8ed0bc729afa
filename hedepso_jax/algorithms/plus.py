"""HeDE-PSO Plus: one budget, shared by a population of local minima and a population of points."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms import minima
from hedepso_jax.algorithms.minima import Breeding, Swarm
from hedepso_jax.algorithms.points import DriftingLSRTDE, has_collapsed, is_level
from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDEState
from hedepso_jax.core import branches, compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.settings import setting
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.local.lanes import Lanes
from hedepso_jax.local.quasi_newton import QuasiNewton
from hedepso_jax.operators import shrinking
from hedepso_jax.search import descending
from hedepso_jax.search.polish import LBFGS, Polish
from hedepso_jax.search.records import Context, Proposal, Stage, State, Traits

# A first step that overshoots onto a plateau should fail, so this asks more than a polish does.
_DESCENT = QuasiNewton(memory_size=6, least_gain=0.02)
_LEAST_LANES = 4
_SHAKEN_SHARE = 0.2
_STALE = 40  # descents for each member
_PROGRESS_SPAN = 100  # steps
_LARGEST_DEFAULT = 2000
_STEPS = 50  # of the minima, at most, between two blocks of the points
_SMOOTH = 0.7  # the share of steps that go downhill
# Gradients that have never led downhill are given up after this share of the budget, or few steps.
_PROBATION, _LEAST_PROBATION = 0.02, 4
_MOST_CLOSING = 0.1  # of the budget


class Minima(NamedTuple):
    """The swarm of descents, and how well its steps have gone."""

    swarm: Swarm
    steps: jax.Array
    streak: jax.Array  # the steps since the last block of the points
    progress: jax.Array  # the recent share of steps that went downhill
    has_descended: jax.Array  # whether any ever did
    can_descend: jax.Array  # whether any variable is continuous


class HeDEPSOPlusState(LSRTDEState):
    """The points, any minima, when the latest opening began, and whether the closing has."""

    minima: Minima | None
    opened: jax.Array
    is_closing: jax.Array


class HeDEPSOPlus(DriftingLSRTDE):
    """This package's own algorithm for differentiable objectives. docs/quality.md has its results.

    Two populations share the budget. In one, each trial descends by L-BFGS before it competes, so
    that differential evolution breeds local minima. The other is L-SRTDE's (Stanovov and Semenkin
    2024), which needs no gradients and copes with rough landscapes. It searches alone under
    constraints, in ask/tell, and where there is no autodiff.

    Args:
        population_size: the first number of points; None means 20·D, and at most 2,000.
        minima_count: the number of local minima.
        opening_share: the share of the budget that the minima have to themselves, at the start and
            after each restart of the points.
        leading_share: the share that they may reach while the present points are behind the best
            point found, if most steps of their descents succeed.
        closing_steps: the steps, at the end of the search, in which they descend from the best
            points. These take at most a tenth of the budget.
        scale_factor: the minima's F.
        least_scale_factor: how far it may fall when few trials succeed.
        logarithmic_share: the share of their trials that are drawn anew on a logarithmic scale,
            around zero or a bound.
        patience: a descent ends unless, at its present pace, it would matter within so many steps.
        restarts: whether a population that has converged is drawn again.
        gradient: "reverse" or "forward" autodiff; "auto" for the first of these that works; or
            "finite" to leave the minima out. A polish that is on "auto" follows it.
        gradient_cost: the evaluations that a value with its autodiff gradient takes from
            `max_evals`. It still counts once in `nfev`, and once in `njev`.
        polish: the local search that ends the run, or None.

    The other settings are those of L-SRTDE.

    Example:
        >>> import hedepso_jax as hp
        >>> problem = hp.suites.classic("rastrigin", 4)
        >>> result = hp.minimize(problem, algorithm=hp.HeDEPSOPlus(), target=1e-4)
        >>> hp.Status(int(result.status)).name
        'TARGET_REACHED'
    """

    minima_count: int = setting(20, 3, trees.PAIRWISE_LIMIT)
    opening_share: float = setting(0.15, 0, 1)
    leading_share: float = setting(0.8, 0, 1)
    closing_steps: int = setting(50, 0, 1_000_000, traced=True)
    scale_factor: float = setting(0.5, 0, 2)
    least_scale_factor: float = setting(0.2, 0, 2)
    logarithmic_share: float = setting(0.2, 0, 1)
    patience: float = setting(40.0, 0, 1e6)
    restarts: bool = True
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))
    gradient_cost: int = setting(3, 1, 1_000_000, traced=True)
    polish: Polish | None = LBFGS(max_share=0.05)

    def _count_steps(self, dim: int, evaluations: float) -> float:
        return evaluations / 3  # its batches are small, and its state is large

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.polish is not None and self.polish.gradient == "auto":
            object.__setattr__(self, "polish", trees.changed(self.polish, gradient=self.gradient))

    def size(self, dim: int) -> int:
        usual = min(20 * dim, _LARGEST_DEFAULT)
        return shrinking.first_size(self.population_size, usual, self.final_size)

    def start(self, state: State, context: Context) -> HeDEPSOPlusState:
        cost = jnp.asarray(self.gradient_cost, jnp.int32)
        ledger = dataclasses.replace(state.ledger, gradient_cost=cost)
        points = super().start(state.replace(ledger=ledger), context)
        found, zero = None, jnp.zeros((), jnp.int32)
        if _has_minima(context.traits):
            # The first rows, and not the best ones, since they hold x0.
            swarm = self._swarm(context, state.position, state.score)
            can_descend = context.space.is_continuous().any()
            found = Minima(
                swarm, zero, zero, jnp.ones_like(context.progress), zero > 0, can_descend
            )
        return HeDEPSOPlusState.extending(
            points, minima=found, opened=ledger.spent, is_closing=False
        )

    def _swarm(self, context: Context, points: jax.Array, score: Score) -> Swarm:
        """Budgets grow with D. So do the lanes, or each would get too few steps for a valley."""
        size, width = self.minima_count, min(self.minima_count, max(context.dim, _LEAST_LANES))
        points = context.space.to_variables(trees.take(points, jnp.arange(size) % len(points)))
        return minima.begin(_DESCENT, points, score[0], width, width)

    def accept(self, state: Any, proposal: Proposal, score: Score, context: Context) -> Any:
        state = super().accept(state, proposal, score, context)
        if self.restarts:
            has_ended, size = functools.partial(has_collapsed, context.width), state.position.size
            redraw = functools.partial(_redraw, context, context.random._set_aside(size))
            state = branches.when_due_and_cheap((has_ended, redraw), state)
        if state.minima is None:
            return state

        def close(state: Any) -> State:
            """Descend from the best points, which may lie in a deeper basin than the minima."""
            swarm = self._swarm(context, state.top, state.top_score)
            return state.replace(
                minima=state.minima._replace(swarm=swarm), is_closing=jnp.array(True)
            )

        state = state.replace(minima=state.minima._replace(streak=jnp.zeros((), jnp.int32)))
        return branches.when_due_and_cheap((self._must_close, close), state)

    @property
    def _gradient(self) -> str:
        return self.gradient

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        if not _has_minima(traits):
            return super()._stages(traits)
        phase = descending.phase(_DESCENT, lambda state: state.minima.swarm.lanes, self._bred)
        return [Stage([phase], self._descends, is_generation=False), *super()._stages(traits)]

    def _must_close(self, state: Any) -> jax.Array:
        """Whether only the closing's part of the search is left, and it has yet to begin."""
        ledger = state.ledger
        step_cost = len(state.minima.swarm.target) * ledger.autodiff_cost
        reserve = jnp.minimum(
            1.0 * self.closing_steps * step_cost, _MOST_CLOSING * ledger.max_evals
        )
        return ~state.is_closing & (ledger.search_evals - ledger.spent <= reserve)

    def _descends(self, state: Any) -> jax.Array:
        """Whether it is the turn of the minima."""
        ledger, own = state.ledger, state.minima
        is_opening = ledger.spent - state.opened < self.opening_share * ledger.max_evals
        # Within a generation, the ledger may hold a trial that `top` has yet to take in.
        leads = compare.better(ledger.best_score, state.top_score[0]) & (state.generation.done == 0)
        used = ledger.njev * ledger.autodiff_cost
        has_share = (used < self.leading_share * ledger.spent) & (own.progress > _SMOOTH)
        is_new = (own.steps < _LEAST_PROBATION) | (used < _PROBATION * ledger.max_evals)
        can_step = (own.streak < _STEPS) & (own.has_descended | is_new) & ~self._must_close(state)
        step_cost = len(own.swarm.target) * ledger.autodiff_cost
        can_step &= own.can_descend & (ledger.search_evals - ledger.spent >= step_cost)
        return can_step & (is_opening | state.is_closing | is_level(state) | (leads & has_share))

    def _bred(self, state: Any, lanes: Lanes, context: Context) -> State:
        """After a step of the lanes, those that have ended compete and get new starts."""
        own, best = state.minima, state.ledger.best_score
        has_gained = lanes.score.value < own.swarm.lanes.score.value
        breeding = Breeding(
            Tolerance(
                jnp.zeros_like(best.value), jnp.full_like(best.value, jnp.inf), own.steps < 0
            ),
            random_share=0.05,
            scaled_share=self.logarithmic_share / 2,
            shaken_share=_SHAKEN_SHARE,
            patience=self.patience,
            staleness=_STALE * self.minima_count if self.restarts else jnp.inf,
            scale_factor=self.scale_factor,
            least_scale_factor=self.least_scale_factor,
        )
        swarm = minima.select(
            minima.paced(own.swarm._replace(lanes=lanes), breeding, best), breeding
        )
        share = jnp.mean(has_gained, dtype=best.value.dtype)
        after = own._replace(
            swarm=minima.refill(swarm[0], _DESCENT, breeding, context, True),
            steps=own.steps + 1,
            streak=own.streak + 1,
            progress=own.progress + (share - own.progress) / _PROGRESS_SPAN,
            has_descended=own.has_descended | has_gained.any(),
        )
        return state.replace(minima=after)


def _has_minima(traits: Traits) -> bool:
    return traits.mode != "finite" and not (traits.is_constrained or traits.is_noisy)


def _redraw(
    context: Context, random: Callable[[], Random], state: HeDEPSOPlusState
) -> HeDEPSOPlusState:
    """New points, with the worst score in place of an evaluation, and a new opening."""
    points = random().between(context.lower, context.upper, state.position.shape)
    unscored = state.score.masked(jnp.array(False))
    return state.replace(
        position=points,
        score=unscored,
        top=points,
        top_score=unscored,
        memory=jnp.ones_like(state.memory),
        opened=state.ledger.spent,
    )
