"""HeDE-PSO Plus: one budget, shared by a population of local minima and a population of points."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.plus import minima
from hedepso_jax.algorithms.plus.minima import Minima
from hedepso_jax.algorithms.plus.points import DriftingLSRTDE, has_collapsed, is_level
from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDEState
from hedepso_jax.core import compare, lanes, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random, fold_in
from hedepso_jax.core.settings import setting
from hedepso_jax.core.types import Real
from hedepso_jax.descent import drive
from hedepso_jax.descent.polish import LBFGS, Polish
from hedepso_jax.operators import shrinking
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Autodiff
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Context, Proposal, State, Stint

_LARGEST_DEFAULT = 2000
_STEPS = 50  # between two chances to record, save or stop
_SMOOTH = 0.7  # the share of steps that go downhill
# Gradients that have never led downhill are given up after this share of the budget, or few steps.
_PROBATION, _LEAST_PROBATION = 0.02, 4
_MOST_CLOSING = 0.1  # of the budget


class HeDEPSOPlusState(LSRTDEState):
    """The points, the minima, when the latest opening began, and whether the closing has."""

    minima: Minima
    opened: jax.Array
    is_closing: jax.Array


class HeDEPSOPlus(DriftingLSRTDE):
    """This package's own algorithm for differentiable objectives. docs/plus.md has the evidence.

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
        logarithmic_share: the share of their trials that draw some variables anew on a
            logarithmic scale. It concerns only variables that cannot be negative.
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

    _points_a_step: ClassVar[int] = 3  # its batches are small, and its state is large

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
        # The first rows, and not the best ones, since they hold x0.
        found = minima.begin(state.position, self.minima_count)
        return HeDEPSOPlusState.extending(
            points, minima=found, opened=ledger.spent, is_closing=False
        )

    def accept(
        self, state: LSRTDEState, proposal: Proposal, score: Score, context: Context
    ) -> LSRTDEState:
        state = super().accept(state, proposal, score, context)
        if not self.restarts:
            return state
        has_ended = functools.partial(has_collapsed, context.width)
        redraw = functools.partial(_redraw, context, context.random._set_aside(state.position.size))
        return lanes.when_due_and_cheap((has_ended, redraw), state)

    def _stints(self, driver: Driver) -> Sequence[Stint]:
        mode = "finite" if driver.is_constrained else driver.gradient_mode(self.gradient)
        if mode == "finite":
            return ()
        stint = Stint(
            open=lambda state: driver.call(_open_turn, self, driver.space, state, mode=mode),
            run=lambda _, course, first: drive.descend(driver, course, first),
            close=lambda state, _, last: state.replace(ledger=last.ledger, minima=last.walk),
            dialogue=drive.dialogue_for(mode),
        )
        return (stint,)


class _Turn(NamedTuple):
    """The minima's turn after a block of trials: Plus's settings, and its state at that moment."""

    opening_share: Real
    leading_share: Real
    closing_steps: int
    opened: jax.Array
    is_closing: jax.Array
    first_step: jax.Array
    best_point: Score
    is_between_generations: jax.Array
    is_level: jax.Array

    def lasts(self, ledger: Ledger, walk: Minima) -> jax.Array:
        is_opening = ledger.spent - self.opened < self.opening_share * ledger.max_evals
        # Within a generation, the ledger may hold a trial that `top` has yet to take in.
        leads = compare.better(ledger.best_score, self.best_point) & self.is_between_generations
        used = ledger.njev * ledger.autodiff_cost
        has_share = (used < self.leading_share * ledger.spent) & (walk.progress > _SMOOTH)
        is_new = (walk.steps < _LEAST_PROBATION) | (used < _PROBATION * ledger.max_evals)
        can_step = (walk.steps - self.first_step < _STEPS) & (walk.has_descended | is_new)
        can_step &= self.is_closing | ~_is_late(self.closing_steps, ledger, walk)
        return can_step & (is_opening | self.is_closing | self.is_level | (leads & has_share))


def _is_late(closing_steps: int, ledger: Ledger, found: Minima) -> jax.Array:
    """Whether only the closing's part of the search is left."""
    step_cost = len(found.walkers.target) * ledger.autodiff_cost
    reserve = jnp.minimum(1.0 * closing_steps * step_cost, _MOST_CLOSING * ledger.max_evals)
    return ledger.search_evals - ledger.spent <= reserve


def _open_turn(
    plus: HeDEPSOPlus, space: Space, state: HeDEPSOPlusState, *, mode: Autodiff
) -> tuple[HeDEPSOPlusState, drive.Course[Minima], drive.Progress[Minima]]:
    def must_close(state: HeDEPSOPlusState) -> jax.Array:
        return ~state.is_closing & _is_late(plus.closing_steps, state.ledger, state.minima)

    state = lanes.when_due_and_cheap((must_close, _begin_closing), state)
    breeding = minima.Breeding(
        key=fold_in(state.key, 1),
        scale_factor=plus.scale_factor,
        least_scale_factor=plus.least_scale_factor,
        logarithmic_share=plus.logarithmic_share,
        patience=plus.patience,
        restarts=plus.restarts,
        batch_size=len(state.minima.walkers.target),
    )
    turn = _Turn(
        opening_share=plus.opening_share,
        leading_share=plus.leading_share,
        closing_steps=plus.closing_steps,
        opened=state.opened,
        is_closing=state.is_closing,
        first_step=state.minima.steps,
        best_point=state.top_score[0],
        is_between_generations=state.generation.done == 0,
        is_level=is_level(state),
    )
    course = drive.Course(breeding, space, state.ledger.search_evals, mode, turn)
    return state, course, drive.resume(course, state.ledger, state.minima)


def _begin_closing(state: HeDEPSOPlusState) -> HeDEPSOPlusState:
    """Descend from the best points. Behind the minima, they may still lie in a deeper basin."""
    old = state.minima
    found = minima.begin(state.top, len(old.position))
    found = found._replace(steps=old.steps, has_descended=old.has_descended)
    return state.replace(minima=found, is_closing=jnp.array(True))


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
