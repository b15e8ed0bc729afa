"""The swarm of descents as a stage: a step of every lane, and now and then a review."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.algorithms import minima
from hedepso_jax.algorithms.auto import agenda, catalogue, evidence
from hedepso_jax.algorithms.auto.agenda import Part, Report
from hedepso_jax.algorithms.auto.state import AutoState, steps_left, with_next_turn
from hedepso_jax.algorithms.local import suited_to
from hedepso_jax.algorithms.minima import Breeding, Origin, Swarm
from hedepso_jax.core import compare, trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Flag, Real, Whole
from hedepso_jax.local.base import Descent
from hedepso_jax.local.lanes import Lanes
from hedepso_jax.problem.linearising import RIVAL
from hedepso_jax.search import descending
from hedepso_jax.search.records import Context, Stage, State, Traits

MEMBERS = 16
_MOST_NUMBERS = 2_500  # in the point of a lane, past which there are fewer lanes
_RANDOM_SHARE, _SCALED_SHARE, _SHAKEN_SHARE = 0.12, 0.06, 0.25
_CONFIRMING_SHARE = 0.8  # of random starts, once the best value has its votes
_PATIENCE = 40
_MISSES = 4  # the descents that end elsewhere, after which slow ones are given up


def begin(state: State, context: Context) -> Swarm:
    """The first starts are the best point, and then the first population, which holds x0."""
    traits, space, best = context.traits, context.space, state.ledger.best
    width = max(min(traits.lanes, traits.lanes * _MOST_NUMBERS // traits.dim), 1)
    size, points = max(width, MEMBERS), space.to_variables(state.position)
    is_past = jnp.cumsum(jnp.all(points == best, axis=1))[:-1] > 0
    points = jnp.concatenate([best[None], trees.where(is_past, points[1:], points[:-1])])[:size]
    if len(points) < size:
        drawn = context.random.between(*space.first_bounds(), (size - len(points), traits.dim))
        points = jnp.concatenate([points, space.to_variables(drawn)])
    running = _count_open(state.ledger, context, 0, False, width)
    return minima.begin(suited_to(traits), points, state.ledger.best_score, width, running)


def _count_open(
    ledger: Ledger, context: Context, descents: Whole, by_differences: Flag, width: int
) -> jax.Array:
    """How many lanes may run: no more than the budget can take to the bottom.

    With a target, or with costly finite differences, one descent may well be enough. So the lanes
    then open gradually.
    """
    is_eager = jnp.isnan(ledger.target) & (context.traits.mode != "finite")
    most = lax.div(steps_left(ledger, context, by_differences), jnp.int32(50 + 10 * context.dim))
    return jnp.clip(jnp.minimum(jnp.where(is_eager, width, 1 + (descents >> 1)), most), 1, width)


def _breeding(state: AutoState) -> Breeding:
    tally, (size, dim) = state.tally, state.swarm.position.shape
    return Breeding(
        state.tolerance,
        random_share=jnp.where(tally.has_votes, _CONFIRMING_SHARE, _RANDOM_SHARE),
        scaled_share=_SCALED_SHARE,
        shaken_share=_SHAKEN_SHARE,
        patience=_PATIENCE,
        staleness=(7 + dim / 4) * size,
        is_thorough=jnp.isnan(state.ledger.target) & (tally.descents - tally.hits < _MISSES),
    )


def _are_stepping(swarm: Swarm) -> jax.Array:
    """The lanes that run. While one refines the best point, the others wait."""
    is_running, refines = swarm.lanes.is_running, swarm.is_from(Origin.REFINING)
    return is_running & (refines | ~(is_running[0] & refines[0]))


def _of_interest(state: AutoState, descent: Descent, listed: int) -> Real:
    """The highest minimum that is worth knowing: a fit's rival, or the last to be `listed`."""
    if state.catalogue is None:
        return -jnp.inf
    if descent.wants != "residuals":
        return state.catalogue.value[listed - 1]
    freedom = state.swarm.lanes.inner.best.model.count.max() - len(state.ledger.best)
    return minima.usable(state.ledger.best_score) * (1 + RIVAL / jnp.maximum(freedom, 1))


def stage(traits: Traits, by_differences: bool, listed: int) -> Stage:
    """The stage of the descents, with autodiff or without."""
    descent = suited_to(traits)

    def is_due(state: AutoState) -> jax.Array:
        is_own = (state.by_differences == by_differences) | (traits.mode == "finite")
        return is_own & (state.agenda.part == Part.DESCENTS.value)

    def lanes_of(state: AutoState) -> Lanes:
        return state.swarm.lanes._replace(is_running=_are_stepping(state.swarm))

    def then(state: AutoState, lanes: Lanes, context: Context) -> AutoState:
        swarm, ledger, is_stepping = state.swarm, state.ledger, _are_stepping(state.swarm)
        # Along a kink these could creep for the whole budget.
        is_limited = swarm.is_aside | (descent.wants in ("constraints", "residuals"))
        goes_on = lanes.is_running & ~(is_limited & (lanes.steps >= minima.ample_steps(traits.dim)))
        lanes = lanes._replace(is_running=goes_on | (swarm.lanes.is_running & ~is_stepping))
        highest = _of_interest(state, descent, listed)
        swarm = minima.paced(
            swarm._replace(lanes=lanes), _breeding(state), ledger.best_score, highest
        )
        # A review costs several steps, so it waits until a quarter of the lanes have ended.
        reviews = 4 * jnp.sum(swarm.lanes.has_ended) >= jnp.sum(is_stepping | swarm.lanes.has_ended)
        reviews |= state.agenda.is_over(ledger) | state.agenda.is_overdue
        reviews |= steps_left(ledger, context, by_differences) < 1
        review = functools.partial(_review, context, descent, by_differences)
        after = lax.cond(
            reviews, review, lambda same: same, state.replace(swarm=swarm, samplers={})
        )
        return after.replace(samplers=state.samplers)

    def is_central(state: AutoState) -> jax.Array:
        return state.swarm.is_from(Origin.REFINING)

    only = descending.phase(descent, lanes_of, then, by_differences, is_central)
    return Stage([only], is_due, is_apart=True)


def _listed(
    state: AutoState, context: Context, is_hit: jax.Array
) -> tuple[AutoState, jax.Array, jax.Array]:
    """Enter the minima in any catalogue. Also returns which lanes test for a valley, and where."""
    swarm, lanes, space = state.swarm, state.swarm.lanes, context.space
    if state.catalogue is None:
        return state, jnp.zeros_like(is_hit), lanes.x
    has_moved = evidence.have_descended(lanes, state.ledger, space)
    is_minimum = minima.have_settled(lanes, state.tolerance, state.ledger.best_score)
    is_minimum &= has_moved & (lanes.flaws == 0) & ~lanes.is_blocked
    is_minimum = lanes.has_ended & (is_minimum | is_hit | swarm.is_aside)
    listed, bridges, points = catalogue.entered(
        state.catalogue, space, state.tolerance, swarm, is_minimum
    )
    return state.replace(catalogue=listed), bridges, points


def _review(
    context: Context, descent: Descent, by_differences: bool, state: AutoState
) -> AutoState:
    """Count the lanes that have ended, let them compete, and give them new starts."""
    ledger, lanes, space, breeding = (
        state.ledger,
        state.swarm.lanes,
        context.space,
        _breeding(state),
    )
    tally, has_gained = evidence.with_best(state.tally, ledger, space)
    is_hit = evidence.are_hits(tally, ledger, space, state.swarm)
    tally = evidence.after_descents(tally, state.swarm, is_hit)
    state, bridges, points = _listed(state, context, is_hit)
    swarm, has_ended, best = minima.select(state.swarm, breeding)
    tally = evidence.after_search(tally, ledger, space, has_ended & (tally.hits > 0), best)
    tally = evidence.judged(tally, ledger, context.traits.cheap_points)

    # NaN at one kink is no reason for differences, unless it puts the best point in doubt.
    holds_best = lanes.has_ended & ~compare.better(ledger.best_score, lanes.score)
    turns = (4 * tally.flawed > tally.descents) | (holds_best & (lanes.flaws > 0)).any()
    turns &= not by_differences
    report = Report(has_gained & ~swarm.is_from(Origin.REFINING)[0], is_hit.any())
    plan = agenda.noted(state.agenda, Part.DESCENTS, report, ledger, by_differences)
    places = jnp.arange(len(is_hit))
    refines = (places == 0) & plan.is_overdue
    plan = plan._replace(is_rough=(plan.is_rough & ~plan.is_overdue) | turns, is_overdue=turns)

    waits = tally.is_enough | evidence.may_soon_do(
        tally, ledger, swarm, context.traits.cheap_points
    )
    is_open = places < _count_open(ledger, context, tally.descents, by_differences, len(places))
    origin = jnp.where(refines, Origin.REFINING.value, Origin.BRIDGING.value).astype(jnp.int32)
    aside = bridges | refines, trees.where(refines, ledger.best[None], points), origin
    is_open &= ~(waits & (state.tolerance.tol > 0))
    state = state.replace(
        swarm=minima.refill(swarm, descent, breeding, context, is_open, aside),
        tally=tally,
        agenda=plan,
        by_differences=state.by_differences | turns,
    )
    return with_next_turn(state, context, report)
