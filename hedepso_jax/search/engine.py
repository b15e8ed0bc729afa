"""Runs the phases of a method: confines and charges what it proposes, and keeps the best.

A round of a stage is a chain of pure functions, its links. Each takes in the answer to one request
and makes the next, so the two loops, and ask/tell, need only pass requests and answers along.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import checks, compare, epsilon, trees
from hedepso_jax.core.ledger import Ledger, affordable
from hedepso_jax.core.random import Random
from hedepso_jax.core.types import PyTree, Real, Whole
from hedepso_jax.local import differences
from hedepso_jax.problem import constraints, equalities
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, Autodiff, Coverage, Request
from hedepso_jax.problem.space import Space
from hedepso_jax.search import faults, population, stopping
from hedepso_jax.search.records import Context, Info, Method, Phase, Proposal, Stage, State, Traits

# In the place of a stage's number: none is due; the round that makes the first population.
OVER, FIRST = -1, -2
# `propose` draws its numbers at an even tick, and `accept` at the odd one after.
_TICKS_PER_PHASE = 2


class Setup(NamedTuple):
    """A method, and all that it may know of the problem. It holds no objective and no data."""

    method: Method
    space: Space
    traits: Traits

    @classmethod
    def of(cls, evaluator: Evaluator, method: Method) -> "Setup":
        return cls(method, evaluator.problem.space, traits_of(evaluator, method))

    @property
    def stages(self) -> Sequence[Stage]:
        return self.method._stages(self.traits)


def traits_of(evaluator: Evaluator, method: Method) -> Traits:
    """Learn what kind of problem it is, which traces its functions and perhaps their slopes."""
    problem = evaluator.problem
    count = evaluator.count_constraints() if problem.conditions else 0
    traits = Traits(
        problem.dim, bool(problem.conditions), count, problem.is_noisy, problem.loss is not None
    )
    phases = (phase for stage in method._stages(traits) for phase in stage.phases)
    for phase in (phase for phase in phases if phase.has_derivatives):
        mode = evaluator.gradient_mode(method._gradient, phase.wants)
        return dataclasses.replace(traits, mode=mode)
    return traits


def _context(setup: Setup, state: State, random: Random, **more: Any) -> Context:
    dtype, start, space = checks.float_type(), state.initial_epsilon, setup.space
    progress = state.ledger.spent.astype(dtype) / state.ledger.max_evals.astype(dtype)
    schedule = epsilon.for_equalities if space.has_exact_rows else epsilon.at
    width = 0.0 if start is None else schedule(progress, start)
    return Context(*space.bounds(), random, progress, width, space, setup.traits, **more)


def started(setup: Setup, state: State) -> State:
    """Let the method add its own fields to a state."""
    with faults.explained():
        state = setup.method.start(state, _context(setup, state, Random(state.key, state.tick + 1)))
    state = state.replace(tick=state.tick + _TICKS_PER_PHASE)
    # A loop needs the same types going in and coming out, which Python's numbers do not have.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def follow(setup: Setup, ledger: Ledger) -> State:
    """The first state of a method that follows a search, and may spend all that is left."""
    ledger = dataclasses.replace(ledger, search_evals=ledger.max_evals, tolerance=None)
    state = State(
        position=ledger.best[None],
        score=ledger.best_score[None],
        ledger=ledger,
        key=jnp.zeros(2, jnp.uint32),
        tick=jnp.zeros((), jnp.uint32),
        initial_epsilon=None,
    )
    return started(setup, state)


def handed_back(search: Ledger, later: Ledger) -> Ledger:
    """The ledger of a search, with what a method that followed it has spent and found."""
    kept = {name: getattr(search, name) for name in ("max_evals", "search_evals", "tolerance")}
    return dataclasses.replace(later, **kept)


def _call_propose(setup: Setup, phase: Phase, state: State, random: Random) -> Proposal:
    with faults.explained():
        proposal = phase.propose(state, _context(setup, state, random))
    proposal = proposal if isinstance(proposal, Proposal) else Proposal(proposal)
    if jnp.ndim(proposal.points) != 2 or proposal.points.shape[1] != setup.space.dim:
        raise ValueError(
            f"{type(setup.method).__name__} must propose points of shape (n, {setup.space.dim}), "
            f"but proposed {jnp.shape(proposal.points)}."
        )
    return proposal


class _Outline(NamedTuple):
    """What is known of a phase before it runs."""

    draws: int  # random numbers, which are quicker to make all at once
    size: int | None  # None if the phase chooses which of its points it wants


@functools.partial(jax.jit, static_argnames="stage")
def _outline(setup: Setup, state: State, stage: int) -> trees.Static:
    def of_phase(phase: Phase) -> _Outline:
        if phase.has_derivatives or not setup.stages[stage].is_generation:
            return _Outline(0, None)
        proposal = _call_propose(setup, phase, state, random := Random(state.key, state.tick))
        return _Outline(random.used, len(proposal.points) if proposal.active is None else None)

    return trees.Static(tuple(map(of_phase, setup.stages[stage].phases)))


def _outlines(setup: Setup, state: State, stage: int) -> tuple[_Outline, ...]:
    return _outline.eval_shape(setup, state, stage=stage).content


def _autodiff(setup: Setup, phase: Phase) -> Autodiff | None:
    mode = setup.traits.mode
    return None if mode == "finite" or phase.by_differences or not phase.has_derivatives else mode


def point_cost(space: Space, ledger: Ledger, by_differences: bool) -> Whole:
    """What one point with its derivatives may take from the budget."""
    if by_differences:
        return 1 + jnp.sum(space.is_continuous(), dtype=jnp.int32)
    return ledger.autodiff_cost


def _cost(setup: Setup, phase: Phase, ledger: Ledger) -> Whole:
    is_finite = _autodiff(setup, phase) is None
    return point_cost(setup.space, ledger, is_finite) if phase.has_derivatives else 1


def due_stage(setup: Setup, state: State) -> jax.Array:
    """The number of the first stage that is due and that the budget allows, or else `OVER`."""
    ledger, found = state.ledger, jnp.int32(OVER)
    left, is_open = ledger.search_evals - ledger.spent, ~ledger.has_reached_target
    is_open &= ~ledger.has_converged
    for number, stage in reversed(list(enumerate(setup.stages))):
        least = _cost(setup, stage.phases[0], ledger) if stage.phases else 1
        if stage.is_whole:
            least = sum(each.size or 0 for each in _outlines(setup, state, number)) or least
        is_due = is_open & (left >= least) & stage.is_due(state)
        if stage.is_generation:  # this ends a run whose algorithm has stopped asking for points
            is_due &= ledger.nit < ledger.max_evals
        found = jnp.where(is_due, jnp.int32(number), found)
    return found


class _Held(NamedTuple):
    """A phase that waits for an answer. With finite differences, it has had the one at `centre`."""

    state: State
    proposal: Proposal
    request: Request | None = None
    centre: Answer | None = None


def _ask(setup: Setup, stage: int, place: int, state: State) -> tuple[_Held, Request]:
    """One phase's points, confined to the box, and active as far as the budget allows."""
    whole, outlines, ledger = setup.stages[stage], _outlines(setup, state, stage), state.ledger
    phase, random = whole.phases[place], Random(state.key, state.tick, outlines[place].draws)
    points, wanted, memo = _call_propose(setup, phase, state, random)
    points = setup.space.fold(points.astype(checks.float_type()))
    allowance = ledger.search_evals - ledger.spent
    if phase.has_derivatives:
        allowance //= _cost(setup, phase, ledger)
    active = affordable(allowance, len(points), wanted)

    coverage: Coverage = "leading" if wanted is None or len(points) == 1 else "any"
    fits = whole.is_whole and all(each.size is not None for each in outlines)
    if wanted is None and (fits or (len(points), place) == (1, 0)):  # as `due_stage` has seen
        coverage = "all"
    wants = "values" if phase.wants == "projection" and not setup.space.has_exact_rows else None
    request = Request(
        setup.space.to_variables(points),
        active,
        coverage,
        wants or phase.wants,  # type: ignore[arg-type]
        _autodiff(setup, phase),
        ledger.keys_for(active),
        penalty=memo.penalty if phase.wants == "penalty" else None,
    )
    # A memo's plain values stay plain, even if it passes from one program to another.
    memo = trees.wrap_static(memo, lambda leaf: isinstance(leaf, jax.Array))
    is_finite = phase.has_derivatives and request.derivative is None
    return _Held(state, Proposal(points, None, memo), request if is_finite else None), request


def _recorded(setup: Setup, held: _Held, answer: Answer) -> tuple[State, Proposal, Answer]:
    """Charge for the points that were answered, and give the others the worst score."""
    state, (points, _, memo) = held.state, held.proposal
    points = points if answer.points is None else answer.points
    variables, has_gradients = setup.space.to_variables(points), answer.derivatives is not None
    ledger, score = state.ledger.record(variables, answer.score, answer.answered, has_gradients)
    if ledger.lead is not None and state.initial_epsilon is not None:
        ledger = ledger.following(variables, score, epsilon.WIDTH * state.initial_epsilon)
    proposal = Proposal(points, answer.answered, memo)
    return state.replace(ledger=ledger), proposal, answer._replace(score=score)


def _ask_neighbours(
    setup: Setup, phase: Phase, held: _Held, answer: Answer
) -> tuple[_Held, Request]:
    """The points of finite differences, around those that the phase will move to."""
    assert held.request is not None
    state, proposal, centre = _recorded(setup, held, answer)
    plan, left = differences.Plan(), state.ledger.search_evals - state.ledger.spent
    if phase.plan is not None:
        context = _context(setup, state, Random(state.key, state.tick), answer=centre)
        plan = phase.plan(state, trees.unwrap_static(proposal), context)
    left = jnp.where(state.ledger.has_reached_target, 0, left)
    request = differences.around(setup.space, held.request, centre, plan, left)
    request = dataclasses.replace(request, keys=state.ledger.keys_for(request.active))
    return _Held(state, proposal, request, centre), request


def _with_differences(held: _Held, neighbours: Answer) -> tuple[State, Proposal, Answer]:
    state, proposal, request, centre = held
    assert request is not None and centre is not None
    score = neighbours.score.masked(neighbours.answered)
    best = compare.best_index(score)
    ledger = state.ledger.keeping(request.rows(best[None])[0], trees.take(score, best))
    ledger = ledger.charge(jnp.sum(neighbours.answered, dtype=jnp.int32))
    return (
        state.replace(ledger=ledger),
        proposal,
        differences.completed(centre, request, neighbours),
    )


def _judged(space: Space, ledger: Ledger, x: jax.Array, answer: Answer) -> tuple[Ledger, Answer]:
    """The slopes of the constraints can show that a point meets its equalities to rounding."""
    assert answer.constraints is not None and answer.derivatives is not None
    found, low, high = answer.constraints
    reach = trees.map_rows(equalities.reach_by_slopes, space)(x, answer.derivatives[:, 1:])
    met = equalities.snapped(found, low, high, reach, space.leeway)
    violation = jnp.where(answer.answered, constraints.violation(met, low, high), jnp.inf)
    score = trees.changed(answer.score, violation=violation)
    ledger = ledger.keeping(*trees.take((x, score), compare.best_index(score)))
    return ledger, answer._replace(score=score)


def _tell(setup: Setup, stage: int, place: int, held: _Held, answer: Answer) -> State:
    """Record one phase's answer, and hand it to the method."""
    whole, before, space = setup.stages[stage], held.state, setup.space
    phase, ends = whole.phases[place], whole.is_generation and place == len(whole.phases) - 1
    if held.centre is None:
        state, proposal, answer = _recorded(setup, held, answer)
    else:
        state, proposal, answer = _with_differences(held, answer)
    ledger, rounds_left = state.ledger, None
    if space.has_exact_rows and (
        phase.wants == "constraints" or (held.centre and answer.constraints)
    ):
        ledger, answer = _judged(space, ledger, space.to_variables(proposal.points), answer)
    if held.request is not None and phase.wants == "penalty":
        answer = differences.of_penalty(held.request, answer)
    if phase.has_derivatives:
        cost = _cost(setup, phase, ledger) * jnp.maximum(jnp.sum(answer.answered), 1)
        rounds_left = -((ledger.spent - ledger.search_evals) // cost)
    state = state.replace(ledger=dataclasses.replace(ledger, nit=ledger.nit + ends))

    random = Random(state.key, state.tick + 1)
    context = _context(setup, before, random, answer=answer, rounds_left=rounds_left)
    with faults.explained():
        after = phase.accept(state, trees.unwrap_static(proposal), answer.score, context)
    if not trees.same_structure(after, state):
        raise TypeError(
            f"{type(setup.method).__name__} must return from accept a state like the one it got, "
            f"as state.replace(...) does, but returned a {type(after).__name__}."
        )
    after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
    return (stopping.judged(after) if ends else after).replace(tick=state.tick + _TICKS_PER_PHASE)


Link = Callable[[PyTree, Answer | None], tuple[PyTree, Request | None]]


def _links(setup: Setup, stage: int) -> list[Link]:
    if stage == FIRST:
        method, space, traits = setup
        return [
            lambda start, _: population.draw(method, space, traits, start),
            lambda state, answer: (
                started(setup, population.scored(method, space, state, answer)),  # type: ignore[arg-type]
                None,
            ),
        ]
    phases = setup.stages[stage].phases

    def between(place: int, held: PyTree, answer: Any) -> tuple[PyTree, Request | None]:
        state = _tell(setup, stage, place - 1, held, answer) if place else held
        return _ask(setup, stage, place, state) if place < len(phases) else (state, None)

    links: list[Any] = []
    for place, phase in enumerate(phases):
        links.append(functools.partial(between, place))
        if phase.has_derivatives and _autodiff(setup, phase) is None:
            links.append(functools.partial(_ask_neighbours, setup, phase))
    return [*links, functools.partial(between, len(phases))]


def count_links(setup: Setup, stage: int) -> int:
    """The links in a round of a stage, which is one more than its requests."""
    return len(_links(setup, stage))


def link(
    setup: Setup, held: PyTree, answer: Answer | None, *, stage: int, place: int
) -> tuple[PyTree, Request | None]:
    """One link of a round. The first is given the state, and the last returns it with no request.

    The stage `FIRST` begins from a `Start` in place of a state.
    """
    return _links(setup, stage)[place](held, answer)


def report(ledger: Ledger, offset: Real) -> Info:
    """The best value, with the problem's offset; its violation; and the evaluations spent."""
    value, violation = ledger.best_score.value, ledger.best_score.violation
    violation = jnp.zeros_like(value) if violation is None else violation
    return Info(fun=value + offset, violation=violation, nfev=ledger.nfev)
