"""The state of `"auto"`, and what all its stages do at the end of a round."""

import dataclasses

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import agenda
from hedepso_jax.algorithms.auto.agenda import Agenda, Report, Shares
from hedepso_jax.algorithms.auto.catalogue import Catalogue
from hedepso_jax.algorithms.auto.evidence import Tally
from hedepso_jax.algorithms.local import suited_to
from hedepso_jax.algorithms.minima import Origin, Swarm
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Flag, PyTree
from hedepso_jax.search import engine
from hedepso_jax.search.records import Context, State, Traits


class AutoState(State):
    """`position` is the first population. A sampler's state is zeros until it `is_under_way`."""

    swarm: Swarm
    by_differences: jax.Array  # whether autodiff has given NaN too often
    tally: Tally
    catalogue: Catalogue | None
    agenda: Agenda
    samplers: dict[str, PyTree]
    is_under_way: jax.Array

    @property
    def tolerance(self) -> Tolerance:
        assert self.ledger.tolerance is not None
        return self.ledger.tolerance

    def _standing(self) -> None:
        return None


def shares_for(traits: Traits) -> Shares:
    """How the parts share the budget of this kind of problem."""
    if traits.is_noisy:
        return agenda.WITH_NOISE
    if suited_to(traits).wants == "residuals":
        return agenda.WITH_RESIDUALS
    return agenda.WITHOUT_GRADIENTS if traits.mode == "finite" else agenda.WITH_GRADIENTS


def steps_left(ledger: Ledger, context: Context, by_differences: Flag) -> jax.Array:
    """The steps of one lane that the budget still allows: none, if the objective is noisy."""
    autodiff, finite = (engine.point_cost(context.space, ledger, way) for way in (False, True))
    cost = jnp.where(by_differences | (context.traits.mode == "finite"), finite, autodiff)
    has_descents = shares_for(context.traits).usual[agenda.Part.DESCENTS] > 0
    return jax.lax.div(ledger.search_evals - ledger.spent, cost) * has_descents


def with_next_turn(state: AutoState, context: Context, report: Report) -> AutoState:
    """Once the evidence is enough, the descents that are under way end, and then the search."""
    ledger, tally, plan, may_stop = state.ledger, state.tally, state.agenda, state.tolerance.tol > 0
    stops, is_running = tally.is_enough & may_stop, state.swarm.lanes.is_running
    # No descent tries the neighbours of a whole number, so a sweep has the last word on those.
    must_sweep = stops & ~tally.is_swept & (context.space.integrality is not None)
    stops &= ~must_sweep
    plan = agenda.next_turn(
        plan._replace(is_overdue=plan.is_overdue | (stops & plan.is_rough)),
        ledger,
        shares_for(context.traits),
        report,
        can_descend=steps_left(ledger, context, state.by_differences) > 0,
        must_descend=stops | (is_running & state.swarm.is_from(Origin.REFINING)).any(),
        must_sweep=must_sweep,
        descents_agree=(tally.hits > 1) & may_stop & (plan.leader == agenda.Part.DESCENTS.value),
    )
    tolerance = state.tolerance._replace(is_met=stops & ~is_running.any() & ~plan.is_rough)
    return state.replace(agenda=plan, ledger=dataclasses.replace(ledger, tolerance=tolerance))
