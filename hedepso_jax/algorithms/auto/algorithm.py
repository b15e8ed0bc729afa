"""`"auto"`: descents first, then wider searches, until the evidence is enough."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.algorithms.auto import agenda, descents, evidence, samplers
from hedepso_jax.algorithms.auto.agenda import SAMPLERS, Agenda, Part
from hedepso_jax.algorithms.auto.descents import Descents
from hedepso_jax.algorithms.auto.evidence import Ending, Knowledge
from hedepso_jax.algorithms.auto.population import Population
from hedepso_jax.algorithms.auto.scanning import Scanning
from hedepso_jax.algorithms.auto.strategy import Strategy
from hedepso_jax.core import compare, trees
from hedepso_jax.core.findings import Minima
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.core.settings import setting
from hedepso_jax.core.types import Flag, PyTree
from hedepso_jax.descent import drive, paced
from hedepso_jax.descent.paced import Paced
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import GradientMode
from hedepso_jax.problem.space import Space
from hedepso_jax.search import engine
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Findings, Phase, State

REVISION = 1  # raise it with any change to the method or to its state
GRADIENT_COST = 3
_KEPT_MINIMA = 32
_BATCHES = 25  # in one turn of a sampler
_SAMPLERS: tuple[samplers.Sampler[PyTree], ...] = Scanning(), Strategy(), Population()


class AutoState(State):
    """`position` is the first population. Each part keeps its own state."""

    agenda: Agenda
    known: Knowledge
    descents: Descents
    samplers: tuple[PyTree, ...]


class Auto(Algorithm):
    """The algorithm that chooses for itself. docs/auto.md describes it."""

    population_size: int | None = samplers.BATCH
    relax_constraints: bool = False
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))
    revision: int = setting(REVISION, REVISION, REVISION)
    minima: int = setting(0, 0, 1000)
    shares: tuple[float, ...] = (1.0, 1.0, 0.0, 0.15, 1.0, 3.0)
    leading_shares: tuple[float, ...] = (6.0, 10.0, 0.0, 4.0, 2.0, 10.0)
    finite_shares: tuple[float, ...] = (2.0, 0.3, 0.0, 0.7, 8.0, 0.3)
    finite_leading_shares: tuple[float, ...] = (3.0, 1.0, 0.0, 30.0, 12.0, 4.0)

    least_population: ClassVar[int] = 1
    _points_a_step: ClassVar[int] = 2
    _stops_by_itself: ClassVar[bool] = True

    def phases(self) -> Sequence[Phase]:
        return ()

    def _complete(self, driver: Driver, state: State) -> AutoState:
        descent = descents.suited_to(driver)
        return driver.call(_begin, self, descent, driver.space, state)

    def _refine(self, driver: Driver, state: AutoState) -> AutoState:
        """One turn. A part is compiled only when it first has one."""
        descent = descents.suited_to(driver)
        mode = (
            None
            if driver.is_noisy
            else driver.gradient_mode(self.gradient, descent.reads_constraints)
        )
        part = driver.read(state.agenda.part)
        if mode is not None:
            descend = functools.partial(_descend, driver, self, descent, mode)
            state = driver.when(part < Part.SCANNING.value, descend, state)
        for each in SAMPLERS:
            sample = functools.partial(_sample, driver, self, descent, mode, each)
            state = driver.when(part == each.value, sample, state, is_rare=True)
        return state

    def _given_more(self, state: AutoState) -> AutoState:
        """Saved runs whose budget has grown. A population that has shrunk must begin again."""
        is_kept = np.arange(len(Part)) != Part.POPULATION
        plan = state.agenda._replace(is_under_way=state.agenda.is_under_way & is_kept)
        return state.replace(agenda=plan)

    def _findings(self, state: AutoState) -> Findings:
        catalogue = state.known.catalogue
        minima = Minima(catalogue.x, catalogue.score.value, catalogue.count)
        return Findings(state.known.evidence, minima if self.minima else None)


def _begin(auto: Auto, descent: Paced, space: Space, state: State) -> AutoState:
    ledger = dataclasses.replace(state.ledger, gradient_cost=jnp.asarray(GRADIENT_COST, jnp.int32))

    def blank(sampler: samplers.Sampler[PyTree]) -> PyTree:
        shapes = jax.eval_shape(lambda: sampler.begin(space, ledger, _NoRandom(), None))
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    first = agenda.first(ledger)
    if ledger.key is not None:
        first = first._replace(part=jnp.asarray(Part.STRATEGY.value, jnp.int32))
    return AutoState.extending(
        state.replace(ledger=ledger),
        agenda=first,
        known=evidence.blank(ledger, max(_KEPT_MINIMA, auto.minima), auto.revision),
        descents=descents.begin(descent, ledger, state.position, state.score),
        samplers=tuple(map(blank, _SAMPLERS)),
    )


class _NoRandom(Random):
    """For shapes alone, which the cipher would make slow to find."""

    def __init__(self) -> None:
        pass

    def uniform(self, shape: int | tuple[int, ...] = ()) -> jax.Array:
        return jnp.zeros(shape)


def _is_due(ledger: Ledger, is_own: jax.Array) -> jax.Array:
    """Under vmap a turn also runs for runs that have another's, or that are over."""
    return is_own & engine.is_searching(ledger, 1)


def _open_descent(
    auto: Auto,
    descent: Paced,
    space: Space,
    key: jax.Array,
    ledger: Ledger,
    plan: Agenda,
    known: Knowledge,
    own: Descents,
    *,
    mode: GradientMode,
) -> tuple[Descents, drive.Course[paced.Walk], drive.Progress[paced.Walk]]:
    to_beat = ledger.best_score
    if auto.minima > 1:
        scores = known.catalogue.score
        to_beat = trees.take(scores, compare.order(scores)[auto.minima - 1])
    started = descents.start(
        descent, space, ledger, key, plan.part, own, to_beat, known.evidence.distinct
    )
    own = trees.where(trees.take(plan.is_under_way, plan.part), own, started)
    turn = descents.Turn.after(own.walk, _is_due(ledger, plan.part < Part.SCANNING.value))
    course = drive.Course(
        descent,
        space,
        ledger.search_evals,
        mode,
        turn,
        is_central=plan.part == Part.POLISH.value if mode == "finite" else None,
    )
    return own, course, drive.resume(course, ledger, own.walk)


def _review(
    auto: Auto,
    space: Space,
    ledger: Ledger,
    plan: Agenda,
    known: Knowledge,
    ending: Ending,
    has_gained: Flag,
    is_walking: Flag,
    mode: GradientMode | None,
) -> tuple[Ledger, Agenda, Knowledge]:
    tolerance, dtype = ledger.tolerance, ledger.best.dtype
    assert tolerance is not None
    known = evidence.after_search(tolerance, known, ending)
    is_finite = mode in ("finite", None)
    tables = (
        (auto.finite_shares, auto.finite_leading_shares)
        if is_finite
        else (auto.shares, auto.leading_shares)
    )
    shares, leading = (jnp.asarray(table, dtype) for table in tables)
    step = 1 + 2 * space.dim if is_finite else GRADIENT_COST
    can_descend = (ledger.search_evals - ledger.spent >= step) & (mode is not None)
    plan = agenda.after_turn(
        plan,
        ledger,
        shares,
        leading,
        can_descend,
        has_gained,
        ending.has_ended,
        is_walking,
        is_finite,
    )
    has_searched_widely = (plan.endings[Part.STRATEGY.value] > 0) | (
        shares[Part.STRATEGY.value] == 0
    )
    is_enough = evidence.is_enough(known, ledger, has_searched_widely) & (
        plan.part != Part.POLISH.value
    )
    tolerance = tolerance._replace(
        is_met=is_enough & (tolerance.tol > 0) & ~jnp.asarray(is_walking)
    )
    return dataclasses.replace(ledger, nit=ledger.nit + 1, tolerance=tolerance), plan, known


def _close_descent(
    auto: Auto,
    descent: Paced,
    space: Space,
    ledger: Ledger,
    plan: Agenda,
    known: Knowledge,
    own: Descents,
    tick: jax.Array,
    *,
    mode: GradientMode,
) -> dict[str, PyTree]:
    assert ledger.tolerance is not None
    known, has_gained = evidence.update_best(ledger.tolerance, known, ledger)
    own, known, ending = descents.conclude(descent, space, ledger, plan.part, own, known)
    is_walking = jnp.logical_not(descent.is_over(space, own.walk))
    ledger, plan, known = _review(
        auto, space, ledger, plan, known, ending, has_gained, is_walking, mode
    )
    return {
        "ledger": ledger,
        "agenda": plan,
        "known": known,
        "descents": own,
        "tick": tick + engine.TICKS_PER_PHASE,
    }


def _mend(
    driver: Driver,
    course: drive.Course[paced.Walk],
    mends: jax.Array,
    first: drive.Progress[paced.Walk],
) -> drive.Progress[paced.Walk]:
    first = first._replace(goes_on=driver.read(first.goes_on) & driver.read(mends))
    return drive.descend(driver, dataclasses.replace(course, mends=True), first)


def _descend(
    driver: Driver, auto: Auto, descent: Paced, mode: GradientMode, state: AutoState
) -> AutoState:
    parts, notes = (auto, descent, driver.space), (state.agenda, state.known)
    steps = driver.read(state.agenda.evals)[: Part.SCANNING].sum() // GRADIENT_COST
    own, course, first = driver.call(
        _open_descent, *parts, state.key, state.ledger, *notes, state.descents, mode=mode
    )
    if mode != "finite":
        mend = functools.partial(_mend, driver, course, own.mends)
        first = driver.when(own.mends, mend, first, is_rare=True)
    ledger, walk, _ = drive.take_turn(driver, course, first, steps)
    own = own._replace(walk=walk)
    return state.replace(
        **driver.call(_close_descent, *parts, ledger, *notes, own, state.tick, mode=mode)
    )


def _open_sampling(
    space: Space, key: jax.Array, ledger: Ledger, plan: Agenda, *, part: int
) -> tuple[samplers.Turn, jax.Array]:
    limit = (
        jnp.minimum(ledger.search_evals - ledger.spent, _BATCHES * samplers.BATCH) + ledger.spent
    )
    limit = jnp.where(_is_due(ledger, plan.part == part), limit, 0)
    sampler = _SAMPLERS[part - Part.SCANNING.value]
    return samplers.Turn(sampler, space, key ^ np.uint32(part), limit), ~plan.is_under_way[part]


def _close_sampling(
    auto: Auto,
    turn: samplers.Turn,
    ledger: Ledger,
    plan: Agenda,
    known: Knowledge,
    own: PyTree,
    tick: jax.Array,
    *,
    mode: GradientMode | None,
) -> dict[str, PyTree]:
    assert ledger.tolerance is not None
    known, has_gained = evidence.update_best(ledger.tolerance, known, ledger)
    ending = turn.sampler.ending(turn.space, ledger, own)
    ledger, plan, known = _review(
        auto, turn.space, ledger, plan, known, ending, has_gained, False, mode
    )
    return {"ledger": ledger, "agenda": plan, "known": known, "tick": tick + engine.TICKS_PER_PHASE}


def _sample(
    driver: Driver,
    auto: Auto,
    descent: Paced,
    mode: GradientMode | None,
    part: Part,
    state: AutoState,
) -> AutoState:
    place, plan = SAMPLERS.index(part), state.agenda
    turn, is_new = driver.call(
        _open_sampling, driver.space, state.key, state.ledger, plan, part=part.value
    )
    steps = driver.read(plan.evals)[part.value] // samplers.BATCH
    ledger, own = samplers.take_turn(
        driver, turn, state.ledger, state.samplers[place], is_new, steps
    )
    changes = driver.call(
        _close_sampling, auto, turn, ledger, plan, state.known, own, state.tick, mode=mode
    )
    return state.replace(
        samplers=(*state.samplers[:place], own, *state.samplers[place + 1 :]), **changes
    )
