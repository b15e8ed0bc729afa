"""Runs side by side, of a search whose runs want different things at the same time.

Under `vmap`, a loop within a generation lasts as long as the slowest run's, and the rest wait.
So here there is one loop. In each pass every run asks for its own next batch, whichever part of
its generation it is in, and one call of the objective answers them all. No result changes.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import lanes, trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem import pooling
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.search import engine
from hedepso_jax.search.records import Search, State, Stint

# Opening and closing stints costs many steps, so it waits until one run in so many needs it.
_IDLE_AMONG = 6


class _Lane(NamedTuple):
    """One run. For each stint, `talks` has the (fixed, last) of its dialogue.

    `is_open` marks the stint that it is in, if any, and `began` is what it had spent before that
    generation.
    """

    state: State
    notes: PyTree
    began: jax.Array
    talks: tuple[tuple[PyTree, Any], ...]
    is_open: jax.Array

    @property
    def is_talking(self) -> jax.Array:
        return self.is_open & jnp.stack([last.goes_on for _, last in self.talks])


class _Party(NamedTuple):
    """A part of a generation, for the runs that it `serves`. `tell` changes no others."""

    serves: jax.Array
    ask: Callable[[_Lane], tuple[PyTree, Request]]
    tell: Callable[[_Lane, PyTree, Answer], _Lane]


def suits(driver: Driver, algorithm: Search) -> bool:
    """Whether runs are side by side, and a generation is at most one phase and one dialogue."""
    if not driver.evaluator.is_abreast or not engine.refines(driver, algorithm):
        return False
    dialogues = [stint.dialogue for stint in algorithm._stints(driver)]
    is_plain = len(algorithm.phases()) <= 1 and not driver.evaluator.problem.uses_host
    return is_plain and bool(dialogues) and None not in dialogues


def _opened(stints: Sequence[Stint], lane: _Lane, state: State, begins: jax.Array) -> _Lane:
    """The runs that begin a generation go on from `state`, into the stint that is due."""
    is_due = begins & jnp.stack([jnp.asarray(stint.is_due(state)) for stint in stints])
    after, talks = lane.state, []
    for place, stint in enumerate(stints):
        opened, *talk = stint.open(state)
        after = trees.where(is_due[place], opened, after)
        # Idle runs take the new one too, so that no dialogue is ever shown a blank.
        talks.append(trees.where(lane.is_open[place], lane.talks[place], tuple(talk)))
    began = jnp.where(begins, lane.state.ledger.spent, lane.began)
    return _Lane(after, lane.notes, began, tuple(talks), lane.is_open | is_due)


def _closed(
    stints: Sequence[Stint], note: Callable[[jax.Array, State, PyTree], PyTree], lane: _Lane
) -> _Lane:
    state, has_ended = lane.state, lane.is_open & ~lane.is_talking
    for place, stint in enumerate(stints):
        state = trees.where(has_ended[place], stint.close(lane.state, *lane.talks[place]), state)
    notes = trees.where(has_ended.any(), note(lane.began, state, lane.notes), lane.notes)
    return lane._replace(state=state, notes=notes, is_open=lane.is_talking)


def _of_stint(driver: Driver, stints: Sequence[Stint], place: int, first: _Lane) -> _Party:
    dialogue, serves = stints[place].dialogue, first.is_talking[place]
    assert dialogue is not None

    def tell(lane: _Lane, memo: PyTree, answer: Answer) -> _Lane:
        talks, (fixed, last) = list(lane.talks), lane.talks[place]
        after = driver.call(dialogue.tell, fixed, last, memo, answer)
        talks[place] = fixed, trees.where(serves, after, last)
        return lane._replace(talks=tuple(talks))

    return _Party(serves, lambda lane: driver.call(dialogue.ask, *lane.talks[place]), tell)


def _of_phase(
    driver: Driver, algorithm: Search, stints: Sequence[Stint], begins: jax.Array
) -> _Party:
    def ask(lane: _Lane) -> tuple[PyTree, Request]:
        return driver.call(engine.propose, algorithm, driver.space, lane.state, phase=0)

    def tell(lane: _Lane, proposal: PyTree, answer: Answer) -> _Lane:
        inputs = algorithm, driver.space, lane.state, proposal, answer
        return _opened(stints, lane, driver.call(engine.accept, *inputs, phase=0), begins)

    return _Party(begins, ask, tell)


def _ask(parties: Sequence[_Party], lane: _Lane) -> tuple[list[PyTree], list[Request]]:
    memos, requests = zip(*(party.ask(lane) for party in parties), strict=True)
    return list(memos), [
        dataclasses.replace(request, active=request.active & party.serves)
        for party, request in zip(parties, requests, strict=True)
    ]


def _tell(told: Iterable[tuple[_Party, PyTree, Answer]], lane: _Lane) -> _Lane:
    for party, memo, answer in told:
        lane = party.tell(lane, memo, answer)
    return lane


def _step(driver: Driver, parties: Sequence[_Party], lane: _Lane) -> _Lane:
    """One batch for every run. The first party's work, or the others', is skipped if it can be.

    Each piece is compiled once, so that no run's rounding depends on what its neighbours want.
    """
    memos, requests = _ask(parties, lane)
    is_pooled = pooling.can_pool(driver.evaluator, requests[0])
    pooled = pooling.answer_together(driver.evaluator, requests) if is_pooled else None

    def serve(group: slice, lane: _Lane) -> _Lane:
        answers = (
            pooled[group] if pooled else pooling.answer_together(driver.evaluator, requests[group])
        )
        return _tell(zip(parties[group], memos[group], answers, strict=True), lane)

    for group in (slice(1), slice(1, None)):
        if flags := [party.serves for party in parties[group]]:
            lane = lanes.when_any(jnp.stack(flags).any(), functools.partial(serve, group), lane)
    return lane


def search(
    driver: Driver,
    algorithm: Search,
    state: State,
    continues: Callable[[State], jax.Array],
    note: Callable[[jax.Array, State, PyTree], PyTree],
    notes: PyTree,
) -> tuple[State, PyTree]:
    """Generations while a run `continues`. After each, `note(spent before it, state, notes)`."""
    stints = algorithm._stints(driver)

    def talkers(lane: _Lane) -> list[_Party]:
        return [_of_stint(driver, stints, place, lane) for place in range(len(stints))]

    def are_few_idle(lane: _Lane) -> jax.Array:
        talking, opened = lanes.count(jnp.stack([lane.is_talking.any(), lane.is_open.any()]))
        return _IDLE_AMONG * (opened - talking) < opened

    def one_pass(lane: _Lane) -> _Lane:
        begins = continues(lane.state) & ~lane.is_open.any()
        if algorithm.phases():
            phase = _of_phase(driver, algorithm, stints, begins)
            lane = _step(driver, [*talkers(lane), phase], lane)
        else:
            lane = _opened(stints, lane, lane.state, begins)
            lane = lax.while_loop(are_few_idle, lambda one: _step(driver, talkers(one), one), lane)
        return _closed(stints, note, lane)

    def has_work(lane: _Lane) -> jax.Array:
        return lanes.count(continues(lane.state) | lane.is_open.any()) > 0

    shapes = jax.eval_shape(lambda: tuple(stint.open(state)[1:] for stint in stints))
    blanks = jax.tree.map(jnp.zeros_like, shapes)
    first = _Lane(state, notes, state.ledger.spent, blanks, jnp.zeros(len(stints), bool))
    return lax.while_loop(has_work, one_pass, first)[:2]
