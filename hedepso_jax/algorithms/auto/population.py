"""The last resort: L-SRTDE's population, which shrinks as the budget is spent."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import evidence
from hedepso_jax.algorithms.auto.evidence import Ending
from hedepso_jax.algorithms.auto.samplers import BATCH
from hedepso_jax.algorithms.plus.points import DriftingLSRTDE, has_collapsed
from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDEState
from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.operators import shrinking
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Context, Proposal, State

_LARGEST = 600
_MOST_NUMBERS = 1_000_000
_METHOD = DriftingLSRTDE(block_size=BATCH)


class Points(NamedTuple):
    """L-SRTDE's state, without the run's ledger. `first` is its first median."""

    state: LSRTDEState
    first: Score


def _context(space: Space, random: Random) -> Context:
    return Context(*space.bounds(), random, jnp.zeros(()), 0.0)


def _middle(state: LSRTDEState) -> Score:
    return trees.take(state.top_score, state.generation.size // 2)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Population:
    """The sampler. New points get the worst score in place of an evaluation."""

    def begin(self, space: Space, ledger: Ledger, random: Random, last: Points | None) -> Points:
        size = max(min(20 * space.dim, _LARGEST, _MOST_NUMBERS // space.dim), BATCH)
        points = random.between(*space.first_bounds(), (size, space.dim))
        worst = ledger.best_score.masked(jnp.array(False))
        score = jax.tree.map(lambda one: jnp.full(size, one), worst)
        unused: dict[str, Any] = dict.fromkeys(("ledger", "key", "tick", "initial_epsilon"))
        state = _METHOD.start(
            State(position=points, score=score, **unused), _context(space, random)
        )
        alive = shrinking.planned_size(size, _METHOD.final_size, ledger).astype(jnp.int32)
        state = state.replace(
            generation=state.generation._replace(size=alive),
            success_rate=jnp.asarray(state.success_rate, points.dtype),
        )
        return Points(state, worst)

    def ask(self, space: Space, ledger: Ledger, random: Random, own: Points) -> Proposal:
        return _METHOD.propose(own.state, _context(space, random))

    def tell(
        self,
        space: Space,
        ledger: Ledger,
        random: Random,
        own: Points,
        batch: Proposal,
        score: Score,
    ) -> Points:
        state = own.state.replace(ledger=ledger)
        state = _METHOD.accept(state, batch, score, _context(space, random))
        first = trees.where(own.first.value < jnp.inf, own.first, _middle(state))
        return Points(state.replace(ledger=None), first)

    def ending(self, space: Space, ledger: Ledger, own: Points) -> Ending:
        assert ledger.tolerance is not None
        best, (lower, upper) = own.state.top_score[0], space.bounds()
        # One that is behind needs fewer digits.
        is_behind = evidence.is_clearly_better(ledger.tolerance, ledger.best_score, best)
        is_level = is_behind & evidence.are_alike(ledger.tolerance, _middle(own.state), best)
        return Ending(has_collapsed(upper - lower, own.state, is_level), best, own.first)
