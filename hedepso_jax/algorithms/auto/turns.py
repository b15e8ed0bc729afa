"""One turn of one part: it opens, runs its loop, and is reviewed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.algorithms.auto import agenda, descents, evidence, samplers
from hedepso_jax.algorithms.auto.agenda import Agenda, Part, Report, Shares
from hedepso_jax.algorithms.auto.descents import Descents
from hedepso_jax.algorithms.auto.evidence import Ending, Knowledge
from hedepso_jax.algorithms.auto.population import Population
from hedepso_jax.algorithms.auto.scanning import Scanning
from hedepso_jax.algorithms.auto.strategy import Strategy
from hedepso_jax.core import compare, trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Flag, PyTree
from hedepso_jax.descent import drive, paced
from hedepso_jax.descent.drive import Course, Progress
from hedepso_jax.descent.paced import Paced
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.linearising import RIVAL
from hedepso_jax.problem.requests import GradientMode
from hedepso_jax.problem.space import Space
from hedepso_jax.search import engine
from hedepso_jax.search.records import State, Stint

GRADIENT_COST = 3
_WIDE_EVALS = 100  # for each variable, by which CMA-ES has had its chance
_BATCHES = 25  # in one turn of a sampler
SAMPLERS: dict[Part, samplers.Sampler[PyTree]] = {
    Part.SCANNING: Scanning(),
    Part.STRATEGY: Strategy(),
    Part.POPULATION: Population(),
}


def gradient_cost(descent: Paced, dim: int) -> int:
    """What a step with autodiff takes from the budget."""
    return dim + 1 if descent.reads_residuals else GRADIENT_COST


def samplers_beside(descent: Paced) -> dict[Part, samplers.Sampler[PyTree]]:
    """A fit does without the large ones, which would be most of its time to compile."""
    return {Part.SCANNING: SAMPLERS[Part.SCANNING]} if descent.reads_residuals else SAMPLERS


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Method:
    """What is settled by the kind of problem. Noise has no `mode`, and so no descents."""

    descent: Paced
    mode: GradientMode | None
    shares: Shares
    minima: int


class Notes(NamedTuple):
    """The part of a run's state that every turn reads and changes."""

    ledger: Ledger
    agenda: Agenda
    known: Knowledge
    tick: jax.Array


class AutoState(State):
    """`position` is the first population. Each part keeps its own state."""

    agenda: Agenda
    known: Knowledge
    descents: Descents
    samplers: dict[str, PyTree]

    @property
    def notes(self) -> Notes:
        return Notes(self.ledger, self.agenda, self.known, self.tick)


def _is_due(ledger: Ledger, is_own: jax.Array) -> jax.Array:
    """Under vmap a turn also runs for runs that have another's, or that are over."""
    return is_own & engine.is_searching(ledger, 1)


def _review(
    method: Method,
    notes: Notes,
    has_gained: Flag,
    ending: Ending,
    is_walking: Flag,
    is_flawed: Flag = False,
) -> Notes:
    """Weigh the evidence, and give out the next turn."""
    ledger, plan, known, tick = notes
    assert ledger.tolerance is not None
    known = evidence.after_search(ledger.tolerance, known, ending)
    is_finite = method.mode == "finite"
    step = 1 + 2 * len(ledger.best) if is_finite else ledger.autodiff_cost
    can_descend = (ledger.search_evals - ledger.spent >= step) & (method.mode is not None)
    seems_simple = evidence.seems_simple(ledger.tolerance, known)
    # A shrinking population is behind until late, unless it is the wrong tool and never catches up.
    is_promising = (plan.part == Part.POPULATION.value) & evidence.beats_descents(
        known, ending.score
    )
    is_promising &= (evidence.votes(known) < 2) | (ledger.tolerance.tol == 0)
    flags = has_gained, ending.has_ended, is_walking, seems_simple, is_promising
    report = Report(*map(jnp.asarray, flags))
    plan = agenda.after_turn(
        plan, ledger, method.shares, report, can_descend, is_finite | is_flawed
    )

    widest = Part.SCANNING if method.descent.reads_residuals else Part.STRATEGY
    has_searched_widely = plan.endings[widest.value] > 0
    has_searched_widely |= plan.evals[Part.STRATEGY.value] >= _WIDE_EVALS * (5 + len(ledger.best))
    is_met = evidence.is_enough(known, ledger, has_searched_widely) & (ledger.tolerance.tol > 0)
    is_met &= (plan.part != Part.POLISH.value) & ~report.is_walking
    tolerance = ledger.tolerance._replace(is_met=is_met)
    ledger = dataclasses.replace(ledger, nit=ledger.nit + 1, tolerance=tolerance)
    return Notes(ledger, plan, known, tick + engine.TICKS_PER_PHASE)


def _open_descent(
    method: Method, space: Space, key: jax.Array, notes: Notes, own: Descents
) -> tuple[Descents, Course[paced.Walk], Progress[paced.Walk]]:
    assert method.mode is not None
    ledger, plan, known, _ = notes
    to_beat, scores = ledger.best_score, known.catalogue.score
    if known.whiteness is not None:  # minima that fit about as well are worth knowing
        count = jnp.maximum(known.whiteness.count - space.dim, 1)
        to_beat = trees.changed(to_beat, value=to_beat.value * (1 + RIVAL / count))
    elif method.minima > 1:
        to_beat = trees.take(scores, compare.order(scores)[method.minima - 1])
    started = descents.start(method.descent, space, ledger, key, plan.part, own, to_beat, known)
    own = trees.where(trees.take(plan.is_under_way, plan.part), own, started)
    turn = descents.Turn.after(own.walk, _is_due(ledger, plan.part < Part.SCANNING.value))
    course = descents.course_of(method.descent, space, ledger, method.mode, turn)
    if method.mode == "finite":
        course = dataclasses.replace(course, is_central=plan.part == Part.POLISH.value)
    return own, course, drive.resume(course, ledger, own.walk)


def _close_descent(
    method: Method, space: Space, notes: Notes, own: Descents
) -> tuple[Notes, Descents]:
    ledger, plan, known, _ = notes
    known, has_gained = evidence.update_best(known, ledger)
    own, known, ending = descents.conclude(method.descent, space, ledger, plan.part, own, known)
    is_flawed = method.descent.reads_residuals and own.walk.is_flawed
    if method.descent.reads_residuals:
        known = evidence.after_residuals(space, ledger, known, own.walk.inner.linear, has_gained)
    is_walking = jnp.logical_not(method.descent.is_over(space, own.walk))
    # A polish is on no clock, and along a kink it could creep for the whole budget.
    is_walking &= (plan.part != Part.POLISH.value) | (
        own.walk.steps < descents.ample_steps(space.dim)
    )
    return _review(
        method, notes._replace(known=known), has_gained, ending, is_walking, is_flawed
    ), own


def descending(driver: Driver, method: Method) -> Stint:
    """The turn of a part that descends."""
    assert method.mode is not None
    space, cost = driver.space, gradient_cost(method.descent, driver.space.dim)

    def begin(state: AutoState) -> tuple[AutoState, Course[paced.Walk], Progress[paced.Walk]]:
        notes, own = state.notes, state.descents
        driver.prepare(_close_descent, method, space, notes, own)
        own, course, first = driver.call(_open_descent, method, space, state.key, notes, own)
        first = descents.mend_if(driver, own.mends, course, first)
        return state.replace(descents=own), course, first

    def run(
        state: AutoState, course: Course[paced.Walk], first: Progress[paced.Walk]
    ) -> Progress[paced.Walk]:
        steps = driver.read(state.agenda.evals)[: Part.SCANNING].sum() // cost
        return drive.take_turn(driver, course, first, steps)

    def close(state: AutoState, _: Course[paced.Walk], last: Progress[paced.Walk]) -> AutoState:
        after = state.notes._replace(ledger=last.ledger), state.descents._replace(walk=last.walk)
        notes, own = driver.call(_close_descent, method, space, *after)
        return state.replace(descents=own, **notes._asdict())

    def is_due(state: AutoState) -> jax.Array:
        return driver.read(state.agenda.part) < Part.SCANNING.value

    return Stint(begin, run, close, drive.dialogue_for(method.mode), is_due)


def _open_sampling(
    space: Space, key: jax.Array, notes: Notes, *, part: Part
) -> tuple[samplers.Turn, jax.Array]:
    ledger, plan = notes.ledger, notes.agenda
    length = jnp.minimum(ledger.search_evals - ledger.spent, _BATCHES * samplers.BATCH)
    limit = jnp.where(_is_due(ledger, plan.part == part.value), ledger.spent + length, 0)
    turn = samplers.Turn(SAMPLERS[part], space, key ^ np.uint32(part.value), limit)
    return turn, ~plan.is_under_way[part.value]


def _close_sampling(method: Method, turn: samplers.Turn, notes: Notes, own: PyTree) -> Notes:
    known, has_gained = evidence.update_best(notes.known, notes.ledger)
    ending = turn.sampler.ending(turn.space, notes.ledger, own)
    return _review(method, notes._replace(known=known), has_gained, ending, False)


def sampling(driver: Driver, method: Method, part: Part) -> Stint:
    """The turn of a part that needs values alone. It is compiled only when it first has one."""

    def begin(state: AutoState) -> tuple[AutoState, samplers.Turn, Progress[PyTree]]:
        turn, is_new = driver.call(_open_sampling, driver.space, state.key, state.notes, part=part)
        own = state.samplers[part.name]
        return state, turn, samplers.open_turn(driver, turn, state.ledger, own, is_new)

    def run(state: AutoState, turn: samplers.Turn, first: Progress[PyTree]) -> Progress[PyTree]:
        steps = driver.read(state.agenda.evals)[part.value] // samplers.BATCH
        return driver.converse(samplers.DIALOGUE, turn, first, steps)

    def close(state: AutoState, turn: samplers.Turn, last: Progress[PyTree]) -> AutoState:
        notes = state.notes._replace(ledger=last.ledger)
        notes = driver.call(_close_sampling, method, turn, notes, last.walk)
        return state.replace(samplers=state.samplers | {part.name: last.walk}, **notes._asdict())

    def is_due(state: AutoState) -> jax.Array:
        return driver.read(state.agenda.part) == part.value

    return Stint(begin, run, close, samplers.DIALOGUE, is_due, is_rare=True)
