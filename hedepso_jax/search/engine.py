"""Runs an algorithm's phases: confines and charges what it proposes, and keeps the best."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, epsilon, limits, trees
from hedepso_jax.core.ledger import Ledger, affordable, open_ledger
from hedepso_jax.core.random import Random, fold_in, threefry
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Array, Real, Whole
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Answer, Coverage, Request
from hedepso_jax.problem.space import Space
from hedepso_jax.search import faults, runaway, stopping
from hedepso_jax.search.records import Context, Info, Proposal, Search, State

# `propose` draws its numbers at an even tick and `accept` at the odd one after. So a new phase
# changes the numbers of all later ones: work that must not do so belongs in `_refine`.
TICKS_PER_PHASE = 2
_NOISE = 2**31 - 1  # folded into a run's key for the objective's own; algorithms use low numbers


def check_budget(algorithm: Search, dim: int, max_evals: Real) -> np.int32 | jax.Array:
    """Refuse a population or a budget that cannot work."""
    size = algorithm.size(dim)
    checks.whole(size * dim, "population_size × dimension", 1, limits.MAX_COORDINATES)
    if checks.is_traced(max_evals):
        return jnp.astype(max_evals, jnp.int32)
    budget = checks.whole(max_evals, "max_evals", 1, limits.MAX_EVALS)
    if budget < size:
        raise ValueError(
            f"max_evals is {budget}, but the first population alone needs {size}. "
            f"Give at least {size}, or a smaller population_size."
        )
    return np.int32(budget)


def context_of(space: Space, state: State, planned: int = 0) -> Context:
    """The context of the next phase. Each call starts that phase's random numbers afresh."""
    dtype = checks.float_type()
    progress = state.ledger.spent.astype(dtype) / state.ledger.max_evals.astype(dtype)
    start = state.initial_epsilon
    schedule = epsilon.for_equalities if space.has_exact_rows else epsilon.at
    return Context(
        *space.bounds(),
        random=Random(state.key, state.tick, planned),
        progress=progress,
        epsilon=0.0 if start is None else schedule(progress, start),
    )


def _context_for_accepting(space: Space, state: State) -> Context:
    return dataclasses.replace(context_of(space, state), random=Random(state.key, state.tick + 1))


def derive_key(key: Array, index: Whole) -> Array:
    """`fold_in`, in NumPy where it can be, since each eager JAX operation compiles.

    An array of indices gives a row for each.
    """
    if checks.is_traced((key, index)):
        return fold_in(key, index).T
    count = np.atleast_1d(index).astype(np.uint32)
    words = threefry(np.asarray(key)[:, None], np.zeros_like(count), count, rounds=20)  # type: ignore[arg-type]
    return np.stack(words, axis=-1).reshape(*np.shape(index), 2)


class Start(NamedTuple):
    """What a run begins from. `points` take the first places, and a NaN `target` means none.

    A point that is NaN is drawn instead. With three axes, `points` has those of each run in turn,
    and its last entry serves all further runs. With four, it has that for each row of `each`.
    """

    key: Array
    max_evals: Whole
    points: Array | None
    target: Real
    tol: Real | None = None

    @property
    def is_by_row(self) -> bool:
        return self.points is not None and self.points.ndim == 4

    def of_run(self, index: Whole) -> "Start":
        """That of one run of a call."""
        points = self.points
        if points is not None and points.ndim == 3:
            numpy = trees.numpy_for(points, index)
            points = numpy.take(numpy.asarray(points), index, axis=0, mode="clip")
        return self._replace(key=derive_key(self.key, index), points=points)


def draw_population(
    algorithm: Search, space: Space, start: Start, *, is_constrained: bool, is_noisy: bool
) -> tuple[State, Request]:
    """The first population, uniform in the box, and the request for its scores."""
    size, words = algorithm.size(space.dim), jnp.asarray(start.key)
    points = Random(words, 0).between(*space.first_bounds(), (size, space.dim))
    if start.points is not None:
        count = len(start.points)
        given = jnp.where(jnp.isnan(start.points), points[:count], start.points)
        points = jnp.concatenate([given, points[count:]])
    points, max_evals = space.fold(points), start.max_evals
    reserve = 0 if algorithm.polish is None else algorithm.polish.reserve(space, max_evals)
    reserve = jnp.clip(reserve + runaway.reserve(space), 0, jnp.maximum(max_evals - size, 0))
    variables = space.to_variables(points)
    ledger = open_ledger(variables[0], max_evals, reserve, start.target, is_constrained)
    if is_noisy:
        ledger = dataclasses.replace(ledger, key=fold_in(words, _NOISE))
    if start.tol is not None:
        tol = jnp.asarray(start.tol, points.dtype)
        ledger = dataclasses.replace(ledger, tolerance=Tolerance(tol, tol, jnp.array(False)))
    state = State(
        position=points,
        score=jax.tree.map(lambda worst: jnp.full(size, worst), ledger.best_score),
        ledger=ledger,
        key=words,
        tick=jnp.zeros((), jnp.uint32),
        initial_epsilon=None,
    )
    active = affordable(max_evals, size, None)
    return state, Request(variables, active, keys=ledger.keys_for(active))


def accept_population(algorithm: Search, space: Space, state: State, answer: Answer) -> State:
    """Record the first population's scores, and let the algorithm add its own fields."""
    variables = space.to_variables(state.position)
    ledger, score = state.ledger.record(variables, answer.score, answer.answered)
    ledger = stopping.with_level(ledger, score)
    if space.has_exact_rows:
        ledger = dataclasses.replace(ledger, lead=(ledger.best, state.ledger.best_score))
    start = None if score.violation is None else epsilon.initial(score.violation)
    if start is not None and not (algorithm.relax_constraints or space.has_exact_rows):
        start = jnp.zeros_like(start)
    state = state.replace(score=score, ledger=ledger, initial_epsilon=start)
    with faults.explained():
        state = algorithm.start(state, _context_for_accepting(space, state))
    state = state.replace(tick=state.tick + TICKS_PER_PHASE)
    # A loop needs the same types going in and coming out, which Python's numbers do not have.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def begin(driver: Driver, algorithm: Search, start: Start) -> State:
    """Draw and score the first population, from the run's key."""
    start = start._replace(key=derive_key(start.key, 0))
    kinds = {"is_constrained": driver.is_constrained, "is_noisy": driver.is_noisy}
    state, request = driver.call(draw_population, algorithm, driver.space, start, **kinds)
    state = driver.call(accept_population, algorithm, driver.space, state, driver.evaluate(request))
    return algorithm._complete(driver, state)


def _call_propose(algorithm: Search, state: State, phase: int, context: Context) -> Proposal:
    with faults.explained():
        proposal = algorithm.phases()[phase][0](state, context)
    proposal = proposal if isinstance(proposal, Proposal) else Proposal(proposal)
    if jnp.ndim(proposal.points) != 2 or proposal.points.shape[1] != context.dim:
        raise ValueError(
            f"{type(algorithm).__name__} must propose points of shape (n, {context.dim}), "
            f"but proposed {jnp.shape(proposal.points)}."
        )
    return proposal


class _Outline(NamedTuple):
    """What is known of a phase before it runs."""

    draws: int  # random numbers
    cost: int | None  # evaluations; None if the phase chooses which of its points it wants


@functools.partial(jax.jit, static_argnames="phase")
def _rehearse(algorithm: Search, space: Space, state: State, phase: int) -> trees.Static:
    context = context_of(space, state)
    proposal = _call_propose(algorithm, state, phase, context)
    cost = len(proposal.points) if proposal.active is None else None
    return trees.Static(_Outline(context.random.used, cost))


def _outlines(algorithm: Search, space: Space, state: State) -> list[_Outline]:
    phases = range(len(algorithm.phases()))
    return [_rehearse.eval_shape(algorithm, space, state, phase=phase).content for phase in phases]


def _coverage(algorithm: Search, outlines: list[_Outline], phase: int) -> Coverage:
    if outlines[phase].cost is None:
        return "any"
    # With a polish, `is_searching` has seen that a generation of known cost fits whole.
    is_known = all(outline.cost is not None for outline in outlines)
    return "all" if algorithm.polish is not None and is_known else "leading"


def propose(
    algorithm: Search, space: Space, state: State, *, phase: int
) -> tuple[Proposal, Request]:
    """One phase's points, confined to the box, and active as far as the budget allows."""
    outlines = _outlines(algorithm, space, state)
    context = context_of(space, state, outlines[phase].draws)
    points, wanted, memo = _call_propose(algorithm, state, phase, context)
    points = space.fold(points.astype(checks.float_type()))
    active = affordable(state.ledger.search_evals - state.ledger.spent, len(points), wanted)
    request = Request(
        space.to_variables(points),
        active,
        _coverage(algorithm, outlines, phase),
        keys=state.ledger.keys_for(active),
    )
    # A memo's plain values stay plain, even if it passes from one program to another.
    memo = trees.wrap_static(memo, lambda leaf: isinstance(leaf, jax.Array))
    return Proposal(points, None, memo), request


def accept(
    algorithm: Search, space: Space, state: State, proposal: Proposal, answer: Answer, *, phase: int
) -> State:
    """Record one phase's scores, and hand them to the algorithm."""
    context = _context_for_accepting(space, state)
    variables = space.to_variables(proposal.points)
    ledger, score = state.ledger.record(variables, answer.score, answer.answered)
    if ledger.lead is not None and state.initial_epsilon is not None:
        ledger = ledger.following(variables, score, epsilon.WIDTH * state.initial_epsilon)
    if phase == len(algorithm.phases()) - 1:
        ledger = dataclasses.replace(ledger, nit=ledger.nit + 1)
    proposal = Proposal(proposal.points, answer.answered, trees.unwrap_static(proposal.memo))
    with faults.explained():
        after = algorithm.phases()[phase][1](state.replace(ledger=ledger), proposal, score, context)
    if not trees.same_structure(after, state):
        raise TypeError(
            f"{type(algorithm).__name__} must return from accept a state like the one it got, "
            f"as state.replace(...) does, but returned a {type(after).__name__}."
        )
    after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
    if phase == len(algorithm.phases()) - 1:
        after = stopping.judged(after)
    return after.replace(tick=state.tick + TICKS_PER_PHASE)


def least_to_continue(algorithm: Search, space: Space, state: State) -> int:
    """The evaluations that must be left for another generation to start.

    With a polish to spend the remainder, a generation of known cost starts only if it fits whole.
    Otherwise the last one is cut short, and the budget is met exactly.
    """
    if algorithm.polish is None:
        return 1
    return max(sum(outline.cost or 0 for outline in _outlines(algorithm, space, state)), 1)


def least_for(driver: Driver, algorithm: Search, state: State) -> int:
    """The same, through a driver."""
    if algorithm.polish is None:
        return 1
    return driver.read(driver.call(least_to_continue, algorithm, driver.space, state))


def is_searching(ledger: Ledger, least: int) -> jax.Array:
    """Whether another generation follows, given `least_to_continue`."""
    # The limit on generations ends a run whose algorithm has stopped asking for evaluations.
    has_budget = (ledger.search_evals - ledger.spent >= least) & (ledger.nit < ledger.max_evals)
    return has_budget & ~ledger.has_reached_target & ~ledger.has_converged


def refines(driver: Driver, algorithm: Search) -> bool:
    """Whether `_refine` follows the phases."""
    return driver.refines or not algorithm.phases()


def generation(driver: Driver, algorithm: Search, state: State) -> State:
    """Run every phase once."""
    for phase in range(len(algorithm.phases())):
        proposal, request = driver.call(propose, algorithm, driver.space, state, phase=phase)
        answer = driver.evaluate(request)
        state = driver.call(accept, algorithm, driver.space, state, proposal, answer, phase=phase)
    return algorithm._refine(driver, state) if refines(driver, algorithm) else state


def step(driver: Driver, algorithm: Search, state: State) -> State:
    """One generation, or nothing if the search is over."""
    is_open = is_searching(state.ledger, least_to_continue(algorithm, driver.space, state))

    def advance(state: State) -> State:
        # Under vmap this runs for finished runs too, which must not call a host function.
        limit = jnp.where(is_open, state.ledger.search_evals, state.ledger.spent)
        ledger = dataclasses.replace(state.ledger, search_evals=limit)
        return generation(driver, algorithm, state.replace(ledger=ledger))

    return driver.when(is_open, advance, state)


def report(ledger: Ledger, offset: Real) -> Info:
    """The best value, with the problem's offset; its violation; and the evaluations spent."""
    value, violation = ledger.best_score.value, ledger.best_score.violation
    violation = jnp.zeros_like(value) if violation is None else violation
    return Info(fun=value + offset, violation=violation, nfev=ledger.nfev)
