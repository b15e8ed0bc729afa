"""`"local"`: one descent, and nothing global."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import descents
from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.settings import setting
from hedepso_jax.descent import drive, paced
from hedepso_jax.descent.paced import Paced
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import GradientMode
from hedepso_jax.problem.space import Space
from hedepso_jax.search import engine
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Phase, State


class LocalState(State):
    walk: paced.Walk
    mends: jax.Array  # whether autodiff has given NaN


class Local(Algorithm):
    """One descent from `x0`, or else from a random point: the one that `"auto"` would take.

    Args:
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.
    """

    population_size: int | None = 1
    relax_constraints: bool = False
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))

    least_population: ClassVar[int] = 1
    _points_a_step: ClassVar[int] = 1
    _stops_by_itself: ClassVar[bool] = True

    def phases(self) -> Sequence[Phase]:
        return ()

    def _complete(self, driver: Driver, state: State) -> LocalState:
        return driver.call(_begin, _descent(driver), state)

    def _refine(self, driver: Driver, state: LocalState) -> LocalState:
        descent = _descent(driver)
        mode = descents.gradient_mode(driver, descent, self.gradient)
        course, first = driver.call(
            _open, descent, driver.space, state.ledger, state.walk, mode=mode
        )
        first = descents.mend_if(driver, state.mends, course, first)
        return driver.call(_close, course, state, drive.descend(driver, course, first))


def _descent(driver: Driver) -> Paced:
    return dataclasses.replace(descents.suited_to(driver), most_steps=None)


def _begin(descent: Paced, state: State) -> LocalState:
    return LocalState.extending(
        state,
        walk=descents.walk_to_the_bottom(descent, state.ledger, state.ledger.best),
        mends=jnp.array(False),
    )


def _open(
    descent: Paced, space: Space, ledger: Ledger, walk: paced.Walk, *, mode: GradientMode
) -> tuple[drive.Course[paced.Walk], drive.Progress[paced.Walk]]:
    turn = descents.Turn.after(walk, engine.is_searching(ledger, 1))
    course = descents.course_of(descent, space, ledger, mode, turn)
    if mode == "finite":  # nothing follows that could correct one-sided differences
        course = dataclasses.replace(course, is_central=jnp.array(True))
    return course, drive.resume(course, ledger, walk)


def _close(
    course: drive.Course[paced.Walk], state: LocalState, progress: drive.Progress[paced.Walk]
) -> LocalState:
    ledger, walk, _ = progress
    assert ledger.tolerance is not None
    is_over: jax.Array = jnp.asarray(course.descent.is_over(course.space, walk))
    restarts = is_over & walk.is_flawed & ~state.mends & (course.mode != "finite")
    is_over &= ~restarts
    # What is left may be too little for one more step.
    limit = jnp.where(is_over | (walk.steps == state.walk.steps), ledger.spent, ledger.search_evals)
    tolerance = ledger.tolerance._replace(is_met=is_over & ~paced.is_blocked(walk))
    ledger = dataclasses.replace(
        ledger, nit=ledger.nit + 1, search_evals=limit, tolerance=tolerance
    )
    assert isinstance(course.descent, Paced)
    walk = trees.where(restarts, descents.walk_to_the_bottom(course.descent, ledger, walk.x), walk)
    tick = state.tick + engine.TICKS_PER_PHASE
    return state.replace(ledger=ledger, walk=walk, mends=state.mends | restarts, tick=tick)
