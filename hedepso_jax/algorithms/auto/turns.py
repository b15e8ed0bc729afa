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
from hedepso_jax.descent.paced import Paced
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.linearising import RIVAL
from hedepso_jax.problem.requests import GradientMode
from hedepso_jax.problem.space import Space
from hedepso_jax.search import engine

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
) -> tuple[Descents, drive.Course[paced.Walk], drive.Progress[paced.Walk]]:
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


def descend(
    driver: Driver, method: Method, key: jax.Array, notes: Notes, own: Descents
) -> tuple[Notes, Descents]:
    """The turn of a part that descends."""
    cost = gradient_cost(method.descent, driver.space.dim)
    steps = driver.read(notes.agenda.evals)[: Part.SCANNING].sum() // cost
    driver.prepare(_close_descent, method, driver.space, notes, own)
    own, course, first = driver.call(_open_descent, method, driver.space, key, notes, own)
    first = descents.mend_if(driver, own.mends, course, first)
    ledger, walk, _ = drive.take_turn(driver, course, first, steps)
    after = notes._replace(ledger=ledger), own._replace(walk=walk)
    return driver.call(_close_descent, method, driver.space, *after)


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


def sample(
    driver: Driver, method: Method, key: jax.Array, part: Part, notes: Notes, own: PyTree
) -> tuple[Notes, PyTree]:
    """The turn of a part that needs values alone."""
    turn, is_new = driver.call(_open_sampling, driver.space, key, notes, part=part)
    steps = driver.read(notes.agenda.evals)[part.value] // samplers.BATCH
    ledger, own = samplers.take_turn(driver, turn, notes.ledger, own, is_new, steps)
    return driver.call(_close_sampling, method, turn, notes._replace(ledger=ledger), own), own
