"""The fused loop: a method and its objective, traced into one program."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import branches, checks, trees
from hedepso_jax.core.types import PyTree, Whole
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.search import engine
from hedepso_jax.search.engine import Setup
from hedepso_jax.search.population import Start
from hedepso_jax.search.records import State

# JAX keeps these traces, which then serve every objective of the same shape.
_kept_link = jax.jit(engine.link, static_argnames=("stage", "place"), inline=True)
_kept_due_stage = jax.jit(engine.due_stage, inline=True)


def _can_keep(setup: Setup, held: PyTree) -> bool:
    return checks.is_traced((setup, held)) and trees.is_built_in(setup)


def due_stage(setup: Setup, state: State) -> jax.Array:
    """The same as `engine.due_stage`, traced once."""
    return (_kept_due_stage if _can_keep(setup, state) else engine.due_stage)(setup, state)


def one_round(evaluator: Evaluator, setup: Setup, held: PyTree, *, stage: int) -> State:
    """Run each phase of a stage once."""
    if stage != engine.FIRST and (closed := setup.stages[stage].closed):
        return closed(evaluator, held)
    link, answer = _kept_link if _can_keep(setup, held) else engine.link, None
    for place in range(engine.count_links(setup, stage)):
        held, request = link(setup, held, answer, stage=stage, place=place)
        answer = None if request is None else evaluator(request)
    return held


def begin(evaluator: Evaluator, setup: Setup, start: Start) -> State:
    """Draw and score the first population."""
    return one_round(evaluator, setup, start.keyed(), stage=engine.FIRST)


def _wanted(
    setup: Setup, stages: Sequence[int], until: Whole, carried: tuple[State, jax.Array]
) -> jax.Array:
    state, rounds = carried
    is_due = due_stage(setup, state) == jnp.array(stages, jnp.int32)
    return is_due & (state.ledger.spent < until) & (rounds > 0)


def goes_on(
    setup: Setup, stages: Sequence[int], until: Whole, carried: tuple[State, jax.Array]
) -> jax.Array:
    """Whether one of these stages is due in a state, which has so many rounds left."""
    return _wanted(setup, stages, until, carried).any()


def advance(
    evaluator: Evaluator,
    setup: Setup,
    stages: Sequence[int],
    state: State,
    until: Whole,
    rounds: Whole,
) -> tuple[State, jax.Array]:
    """Run some stages while one is due, until `until` is spent or for so many rounds.

    Also returns the rounds that are left. Where a run pauses has no effect on what it finds.
    """

    def body(stage: int, carried: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        return one_round(evaluator, setup, carried[0], stage=stage), carried[1] - 1

    def has_turn(place: int, carried: tuple[State, jax.Array]) -> jax.Array:
        """Side by side, the runs wait for the one that has spent least, and so keep together."""
        wants, spent = _wanted(setup, stages, until, carried), carried[0].ledger.spent
        is_behind = spent == branches.least(
            jnp.where(wants.any(), spent, jnp.iinfo(spent.dtype).max)
        )
        return wants[place] & (branches.count(wants[place] & is_behind) > 0)

    def each_in_turn(carried: tuple[State, jax.Array]) -> tuple[State, jax.Array]:
        for place, stage in enumerate(stages):
            is_due = functools.partial(has_turn, place)
            carried = lax.while_loop(is_due, functools.partial(body, stage), carried)
        return carried

    whole = functools.partial(body, stages[0]) if len(stages) == 1 else each_in_turn
    first = state, jnp.asarray(rounds, jnp.int32)
    return lax.while_loop(functools.partial(goes_on, setup, stages, until), whole, first)


def step(evaluator: Evaluator, setup: Setup, state: State) -> State:
    """One round of the stage that is due, or nothing if the search is over."""
    due = due_stage(setup, state)

    def one(stage: int, state: State) -> State:
        # Under vmap this runs for other runs too, which must not call a host function.
        limit = jnp.where(due == stage, state.ledger.search_evals, state.ledger.spent)
        shown = state.replace(ledger=dataclasses.replace(state.ledger, search_evals=limit))
        return one_round(evaluator, setup, shown, stage=stage)

    def if_due(stage: int, state: State) -> State:
        return lax.cond(due == stage, functools.partial(one, stage), lambda same: same, state)

    if len(setup.stages) == 1:  # a GPU then need not wait to learn whether any run is left
        return if_due(0, state)
    for stage in range(len(setup.stages)):
        state = branches.when_any(due == stage, functools.partial(if_due, stage), state)
    return state
