"""The stages in which the wider searches run."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.algorithms.auto import agenda, evidence, samplers
from hedepso_jax.algorithms.auto.agenda import Part, Report
from hedepso_jax.algorithms.auto.state import AutoState, shares_for, with_next_turn
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random, Shape
from hedepso_jax.core.types import PyTree
from hedepso_jax.search.records import Context, Phase, Proposal, Stage, Traits

_SAMPLERS = {
    Part.SWEEP: samplers.SWEEP,
    Part.CMA: samplers.CMA,
    Part.POPULATION: samplers.POPULATION,
}


def parts(traits: Traits) -> list[Part]:
    """Those that this kind of problem gets."""
    return [part for part in _SAMPLERS if shares_for(traits).usual[part] > 0]


class _Zeros(Random):
    """It serves for shapes alone, which the cipher would make slow to find."""

    def uniform(self, shape: Shape = ()) -> jax.Array:
        return jnp.zeros(shape)


def blanks(ledger: Ledger, context: Context) -> dict[str, PyTree]:
    """Zeros in the form of each sampler's state. Nothing of it compiles until it has a turn."""
    context = dataclasses.replace(context, random=_Zeros(context.lower, 0))
    shapes = jax.eval_shape(
        lambda: {
            part.name: _SAMPLERS[part].begin(ledger, context) for part in parts(context.traits)
        }
    )
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _is_promising(state: AutoState, best: Score) -> jax.Array:
    """Whether a population is nearer to the best value than to where most descents end.

    One that shrinks is behind until late, unless it is the wrong tool and never catches up.
    """
    is_wanted = (state.tally.votes < 2) | (state.tolerance.tol == 0)
    return is_wanted & (best.value < state.tally.usual / 2 + state.tally.best.value / 2)


def stage(part: Part) -> Stage:
    """The stage of one sampler. Its first round asks for nothing, and only begins it."""
    sampler = _SAMPLERS[part]

    def propose(state: AutoState, context: Context) -> Proposal:
        points, active, memo = sampler.propose(state.samplers[part.name], state.ledger, context)
        active = jnp.ones(len(points), bool) if active is None else active
        return Proposal(points, active & state.is_under_way[part], memo)

    def accept(state: AutoState, proposal: Proposal, score: Score, context: Context) -> AutoState:
        ledger, no = state.ledger, jnp.array(False)
        own, has_ended, best = lax.cond(
            state.is_under_way[part],
            lambda: sampler.accept(state.samplers[part.name], ledger, proposal, score, context),
            lambda: (sampler.begin(ledger, context), no, (ledger.best, score[0].masked(no))),
        )
        tally, has_gained = evidence.with_best(state.tally, ledger, context.space)
        tally = evidence.after_search(tally, ledger, context.space, has_ended, best)
        if not context.traits.is_noisy:
            tally = evidence.judged(tally, ledger, context.traits.cheap_points)
        is_promising = part == Part.POPULATION and _is_promising(state, best[1])
        report, is_own = Report(has_gained, has_ended, is_promising), jnp.arange(len(Part)) == part
        plan = agenda.noted(state.agenda, part, report, ledger, True)
        if part == Part.SWEEP:
            tally = tally._replace(is_swept=tally.is_swept | (has_ended & ~plan.is_rough))
        state = state.replace(
            samplers=state.samplers | {part.name: own},
            is_under_way=jnp.where(is_own, ~(has_ended & sampler.restarts), state.is_under_way),
            tally=tally,
            agenda=plan,
        )
        return with_next_turn(state, context, report)

    def is_due(state: AutoState) -> jax.Array:
        """The last few evaluations are not worth compiling it for."""
        ledger, has_had_turn = state.ledger, state.agenda.clocks[part] > 0
        is_worth_it = (ledger.search_evals - ledger.spent >= samplers.BATCH) | has_had_turn
        return (state.agenda.part == part.value) & (is_worth_it | state.is_under_way[part])

    return Stage([Phase(propose, accept)], is_due, is_apart=True)
