"""Descents as phases: which one suits a problem, and how its lanes ask for their derivatives."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.local import lanes, sqp
from hedepso_jax.local.base import Descent
from hedepso_jax.local.differences import Plan
from hedepso_jax.local.lagrangian import AugmentedLagrangian
from hedepso_jax.local.lanes import Lanes
from hedepso_jax.search.records import Context, Phase, Proposal, Stage, State, Traits


def constrained(traits: Traits) -> Descent | None:
    """Choose SQP, or an augmented Lagrangian past its size, or None without constraints."""
    if not traits.constraint_count:
        return None
    is_small = traits.dim <= sqp.LARGEST_DIM and traits.constraint_count <= sqp.MOST_CONSTRAINTS
    return (sqp.SequentialQuadratic if is_small else AugmentedLagrangian)(traits.constraint_count)


def phase(
    descent: Descent,
    lanes_of: Callable[[Any], Lanes],
    then: Callable[[Any, Lanes, Context], State],
    by_differences: bool = False,
    is_central: Callable[[Any], jax.Array] | None = None,
) -> Phase:
    """One step of every running lane of a state, which `then` takes in.

    Finite differences are one-sided, except in the lanes that `is_central` marks.
    """

    def propose(state: State, context: Context) -> Proposal:
        own = lanes_of(state)
        trial = descent.propose(context.space, own.inner)
        if trial.is_wanted is not None:
            return Proposal(trial.points, own.is_running & trial.is_wanted, trial)
        # A lone lane is running whenever its stage is due.
        return Proposal(trial.points, own.is_running if len(own.x) > 1 else None, trial)

    def plan(state: State, proposal: Proposal, context: Context) -> Plan:
        assert context.answer is not None
        trial, sides = proposal.memo, is_central and is_central(state)
        moves = descent.needs_slopes(context.space, lanes_of(state).inner, trial, context.answer)
        return Plan(moves, trial.fineness, sides)  # type: ignore[arg-type]

    def accept(state: State, proposal: Proposal, score: Score, context: Context) -> State:
        assert context.answer is not None
        told = proposal.memo, context.answer, context.rounds_left
        return then(state, lanes.advance(descent, context.space, lanes_of(state), *told), context)

    return Phase(propose, accept, descent.wants, by_differences, plan)


class Descending(State):
    """One lane. It goes on `by_differences` once autodiff has given NaN for a finite value."""

    lanes: Lanes
    by_differences: jax.Array

    def _standing(self) -> None:
        return None


def start(descent: Descent, state: State) -> Descending:
    """A lane at the best point so far."""
    first = lanes.begin(descent, state.ledger.best[None], state.ledger.best_score)
    return Descending.extending(state, lanes=first, by_differences=False)


def stages(
    descent: Descent,
    traits: Traits,
    then: Callable[[Descending, Context], State],
    is_generation: bool,
    is_central: bool = False,
) -> Sequence[Stage]:
    """The stages of one lane: by autodiff if there is any, and by finite differences."""

    def handing_over(state: Descending, after: Lanes, context: Context) -> State:
        # NaN is read as 0 for as long as that gains, since along a kink differences would stall.
        turns = (after.flaws[0] > 0) & ~after.is_running[0]
        again = lanes.begin(descent, after.x, after.score[0])
        after = trees.where(turns, again, after)
        return then(state.replace(lanes=after, by_differences=turns), context)

    def going_on(state: Descending, after: Lanes, context: Context) -> State:
        return then(state.replace(lanes=after), context)

    def stage(by_differences: bool) -> Stage:
        def is_due(state: Descending) -> jax.Array:
            is_own = (state.by_differences == by_differences) | (traits.mode == "finite")
            return state.lanes.is_running[0] & is_own

        sides = (lambda _: jnp.ones(1, bool)) if is_central else None
        after = going_on if by_differences else handing_over
        only = phase(descent, lambda state: state.lanes, after, by_differences, sides)
        return Stage([only], is_due, is_apart=True, is_generation=is_generation)

    return [stage(True)] if traits.mode == "finite" else [stage(False), stage(True)]
