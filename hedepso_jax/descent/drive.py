"""The one loop of every descent: it gets their derivatives, and charges the ledger."""

import dataclasses
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Whole
from hedepso_jax.descent import differences
from hedepso_jax.descent.base import Descent, Startable, Trial, Walk
from hedepso_jax.descent.differences import Patch, Stencil
from hedepso_jax.problem import constraints, equalities
from hedepso_jax.problem.driver import Dialogue, Driver
from hedepso_jax.problem.requests import STATIC, Answer, Coverage, GradientMode, Request
from hedepso_jax.problem.space import Space

Watched = TypeVar("Watched", contravariant=True)


class Turn(Protocol[Watched]):
    """A pytree that says how long a descent may go on before something else gets the budget."""

    def lasts(self, ledger: Ledger, walk: Watched) -> jax.Array: ...


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Course(Generic[Walk]):
    """A descent that ends at the target, with its `turn`, or before `ledger.spent` > `limit`.

    If it `mends`, finite differences replace those of autodiff's derivatives that are NaN.
    Where it `is_central`, differences are taken on both sides, which doubles their cost.
    """

    descent: Descent[Walk]
    space: Space
    limit: jax.Array
    mode: GradientMode = dataclasses.field(metadata=STATIC)
    turn: Turn[Walk] | None = None
    mends: bool = dataclasses.field(default=False, metadata=STATIC)
    is_central: jax.Array | None = None
    reads_residuals: bool = dataclasses.field(default=False, metadata=STATIC)


class Progress(NamedTuple, Generic[Walk]):
    """A descent between two steps."""

    ledger: Ledger
    walk: Walk
    goes_on: jax.Array


def _cost(course: Course[Walk], ledger: Ledger) -> jax.Array | int:
    """The evaluations that one step may be charged."""
    if course.mode == "finite":
        sides = 1 if course.is_central is None else 1 + course.is_central.astype(jnp.int32)
        return 1 + sides * jnp.sum(course.space.is_continuous(), dtype=jnp.int32)
    return course.descent.batch_size * ledger.autodiff_cost


def resume(course: Course[Walk], ledger: Ledger, walk: Walk) -> Progress[Walk]:
    """Decide whether a walk takes another step."""
    goes_on = (course.limit - ledger.spent >= _cost(course, ledger)) & ~ledger.has_reached_target
    goes_on &= jnp.logical_not(course.descent.is_over(course.space, walk))
    if course.turn is not None:
        goes_on &= course.turn.lasts(ledger, walk)
    return Progress(ledger, walk, goes_on)


def begin(course: Course[Walk], ledger: Ledger, start: jax.Array) -> Progress[Walk]:
    """A new walk from `start`."""
    descent = cast(Startable[Walk], course.descent)
    return resume(course, ledger, descent.init(start, ledger.best_score))


def _reads(course: Course[Walk]) -> dict[str, Any]:
    return {
        "reads_constraints": course.descent.reads_constraints,
        "reads_residuals": course.reads_residuals,
    }


def _ask(course: Course[Walk], progress: Progress[Walk]) -> tuple[Trial, Request]:
    trial = course.descent.next_point(course.space, progress.walk)
    # Under vmap a loop also runs for those that have left it, which must call no host function.
    is_wanted = progress.goes_on
    coverage: Coverage = "any" if course.mode == "finite" else "all"
    if trial.is_wanted is not None:
        is_wanted, coverage = is_wanted & trial.is_wanted, "leading"
    derivative = None if course.mode == "finite" else course.mode
    active = jnp.full(len(trial.points), is_wanted)
    return trial, Request(trial.points, active, coverage, derivative, **_reads(course))


def _record(ledger: Ledger, points: jax.Array, answer: Answer) -> tuple[Ledger, Answer]:
    has_gradients = answer.derivatives is not None
    ledger, score = ledger.record(points, answer.score, answer.answered, has_gradients)
    return ledger, answer._replace(score=score)


def _judged(space: Space, x: jax.Array, answer: Answer) -> Answer:
    """The answer at one point, now that its slopes can show which equalities it meets."""
    assert answer.constraints is not None and answer.derivatives is not None
    found, low, high = answer.constraints
    reach = equalities.reach_by_slopes(space, x, answer.derivatives[0, 1:])
    met = equalities.snapped(found[0], low, high, reach, space.leeway)
    violation = jnp.where(answer.answered, constraints.violation(met, low, high), jnp.inf)
    return answer._replace(score=trees.changed(answer.score, violation=violation))


def _on_to_lead(course: Course[Walk], ledger: Ledger, walk: Walk) -> tuple[Ledger, Walk]:
    """A polish that is over begins again from the ledger's `lead`, which is then used up."""
    assert ledger.lead is not None
    (x, score), descent = ledger.lead, cast(Startable[Walk], course.descent)
    turns = jnp.isfinite(score.value) & descent.is_over(course.space, walk)
    ledger = dataclasses.replace(ledger, lead=(x, score.masked(~turns)))
    return ledger, trees.where(turns, descent.init(x, score), walk)


def _advance(
    course: Course[Walk], ledger: Ledger, walk: Walk, trial: Trial, answer: Answer, extra: Whole = 0
) -> Progress[Walk]:
    if course.descent.reads_constraints and course.space.has_exact_rows:
        answer = _judged(course.space, trial.points[0], answer)
        ledger = ledger.keeping(trial.points[0], answer.score[0])
    steps_left = -((ledger.spent - course.limit) // (_cost(course, ledger) + extra))
    walk = course.descent.advance(course.space, walk, trial, answer, steps_left)
    if course.descent.reads_constraints and course.turn is None and ledger.lead is not None:
        ledger, walk = _on_to_lead(course, ledger, walk)
    return resume(course, ledger, walk)


def _tell(
    course: Course[Walk], progress: Progress[Walk], trial: Trial, answer: Answer
) -> Progress[Walk]:
    ledger, answer = _record(progress.ledger, trial.points, answer)
    return _advance(course, ledger, progress.walk, trial, answer)


def _tell_centre(
    course: Course[Walk], progress: Progress[Walk], trial: Trial, answer: Answer
) -> tuple[Ledger, Stencil, Answer]:
    ledger, answer = _record(progress.ledger, trial.points, answer)
    moves = answer.answered[0] & course.descent.accepts(course.space, progress.walk, trial, answer)
    x, centre = trial.points[0], answer.outputs[0]
    return ledger, differences.begin(course.space, x, centre, trial.fineness, moves), answer


def _tell_neighbours(
    ledger: Ledger, stencil: Stencil, points: jax.Array, answer: Answer
) -> tuple[Ledger, Stencil]:
    ledger, answer = _record(ledger, points, answer)
    return ledger, differences.tell(stencil, answer)


def _tell_differences(
    course: Course[Walk], ledger: Ledger, walk: Walk, trial: Trial, answer: Answer, stencil: Stencil
) -> Progress[Walk]:
    return _advance(course, ledger, walk, trial, differences.completed(answer, stencil))


def _tell_flawed(
    course: Course[Walk], progress: Progress[Walk], trial: Trial, answer: Answer
) -> tuple[tuple[Ledger, Patch], jax.Array]:
    """Also returns how many differences a step from here would cost."""
    ledger, answer = _record(progress.ledger, trial.points, answer)
    moves = course.descent.accepts(course.space, progress.walk, trial, answer)
    allowance = jnp.where(moves & ~ledger.has_reached_target, course.limit - ledger.spent, 0)
    patch = differences.begin_patch(
        course.space, trial.points[0], answer, trial.fineness, allowance
    )
    return (ledger, patch), jnp.sum(differences.lacking(course.space, answer), dtype=jnp.int32)


def _tell_patch(
    ledger: Ledger, patch: Patch, points: jax.Array, answer: Answer
) -> tuple[Ledger, Patch]:
    ledger, answer = _record(ledger, points, answer)
    return ledger, differences.tell_patch(patch, answer)


def _tell_mending(
    driver: Driver, course: Course[Walk], progress: Progress[Walk], trial: Trial, answer: Answer
) -> Progress[Walk]:
    def take_neighbour(carried: tuple[Ledger, Patch]) -> tuple[Ledger, Patch]:
        request = driver.call(differences.ask_patch, carried[1])
        return driver.call(_tell_patch, *carried, request.points, driver.evaluate(request))

    first, count = driver.call(_tell_flawed, course, progress, trial, answer)
    ledger, patch = driver.loop(lambda last: driver.read(last[1].goes_on), take_neighbour, first)
    return driver.call(_advance, course, ledger, progress.walk, trial, patch.answer, count)


def repeat(
    driver: Driver,
    step: Callable[[Progress[Walk]], Progress[Walk]],
    first: Progress[Walk],
    evaluations: Whole | None,
) -> Progress[Walk]:
    """Step while the walk goes on, for about so many evaluations. A pause changes no result."""
    if evaluations is None:
        return driver.loop(lambda progress: driver.read(progress.goes_on), step, first)
    before = driver.read(first.ledger.nfev)

    def continues(progress: Progress[Walk]) -> jax.Array:
        goes_on, nfev = driver.read((progress.goes_on, progress.ledger.nfev))
        return goes_on & (nfev - before < evaluations)

    return driver.loop(continues, step, first)


def dialogue_for(mode: GradientMode) -> Dialogue | None:
    """The loop of a course that does not mend. Finite differences need more than one request."""
    return None if mode == "finite" else Dialogue(_ask, _tell)


def take_turn(
    driver: Driver, course: Course[Walk], first: Progress[Walk], steps: Whole
) -> Progress[Walk]:
    """`descend`, for a search that is mostly descents and has taken so many `steps` of them."""
    if course.mends or (dialogue := dialogue_for(course.mode)) is None:
        return descend(driver, course, first)
    return driver.converse(dialogue, course, first, steps)


def descend(
    driver: Driver, course: Course[Walk], first: Progress[Walk], evaluations: Whole | None = None
) -> Progress[Walk]:
    """Step until the descent, its budget or its turn is over, or pause after `evaluations`."""

    def take_neighbours(carried: tuple[Ledger, Stencil]) -> tuple[Ledger, Stencil]:
        ledger, stencil = carried
        request = driver.call(differences.ask, course.space, stencil, **_reads(course))
        answer = driver.evaluate(request)
        return driver.call(_tell_neighbours, ledger, stencil, request.points, answer)

    def take_all(ledger: Ledger, stencil: Stencil) -> tuple[Ledger, Stencil]:
        if course.space.dim <= differences.BLOCK:
            return driver.when(stencil.goes_on, take_neighbours, (ledger, stencil))
        return driver.loop(
            lambda carried: driver.read(carried[1].goes_on), take_neighbours, (ledger, stencil)
        )

    def step(progress: Progress[Walk]) -> Progress[Walk]:
        trial, request = driver.call(_ask, course, progress)
        answer = driver.evaluate(request)
        if course.mends:
            return _tell_mending(driver, course, progress, trial, answer)
        if course.mode != "finite":
            return driver.call(_tell, course, progress, trial, answer)
        ledger, stencil, answer = driver.call(_tell_centre, course, progress, trial, answer)
        ledger, after = take_all(ledger, stencil)
        if (is_central := course.is_central) is not None:

            def take_other_side(carried: tuple[Ledger, Stencil]) -> tuple[Ledger, Stencil]:
                mirror = driver.call(differences.mirrored, course.space, stencil, is_central)
                ledger, mirror = take_all(carried[0], mirror)
                return ledger, driver.call(differences.joined, carried[1], mirror)

            ledger, after = driver.when(is_central, take_other_side, (ledger, after))
        return driver.call(_tell_differences, course, ledger, progress.walk, trial, answer, after)

    return repeat(driver, step, first, evaluations)
