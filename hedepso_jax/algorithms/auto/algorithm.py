"""`"auto"`: its settings, its first state and its stages."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.algorithms.auto import agenda, catalogue, descents, evidence, sampling
from hedepso_jax.algorithms.auto.agenda import Part
from hedepso_jax.algorithms.auto.state import AutoState, steps_left
from hedepso_jax.algorithms.local import suited_to
from hedepso_jax.core import checks, trees
from hedepso_jax.core.findings import Evidence, Minima
from hedepso_jax.core.settings import setting
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Findings, Stage, State, Traits

REVISION = 2  # raise it with any change to the method or to its state
GRADIENT_COST = 3
_KEPT_MINIMA = 16


class Auto(Algorithm):
    """The default: a swarm of descents, which stops on evidence. docs/auto.md describes it.

    Args:
        population_size: the first sample, which holds `x0`.
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.
    """

    population_size: int | None = descents.MEMBERS
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))
    # Internal. These are settings so that stored work records them; `minimize` sets `minima`.
    revision: int = setting(REVISION, REVISION, REVISION)
    minima: int = setting(0, 0, 1000)

    least_population: ClassVar[int] = 1
    _stops_by_itself: ClassVar[bool] = True
    _can_be_extended: ClassVar[bool] = True

    @property
    def _gradient(self) -> str:
        return self.gradient

    def _count_steps(self, dim: int, evaluations: float) -> float:
        """A small budget opens few lanes, and so takes more steps for its size."""
        return evaluations / 32 + min(evaluations / GRADIENT_COST, 150 + 30 * dim)

    def _listing(self, minima: int) -> Self:
        return dataclasses.replace(self, minima=checks.whole(minima, "minima"))

    def start(self, state: State, context: Context) -> AutoState:
        is_fit = suited_to(context.traits).wants == "residuals"
        cost = jnp.asarray(context.dim + 1 if is_fit else GRADIENT_COST, jnp.int32)
        ledger = dataclasses.replace(state.ledger, gradient_cost=cost)
        state, size = state.replace(ledger=ledger), max(self.minima, _KEPT_MINIMA)
        can_descend = steps_left(ledger, context, False) > 0
        part = jnp.where(can_descend, Part.DESCENTS.value, sampling.parts(context.traits)[0].value)
        return AutoState.extending(
            state,
            swarm=descents.begin(state, context),
            by_differences=False,
            tally=evidence.blank(ledger),
            catalogue=catalogue.blank(size, ledger.best) if self.minima else None,
            agenda=agenda.first(ledger, part.astype(jnp.int32)),
            samplers=sampling.blanks(ledger, context),
            is_under_way=jnp.zeros(len(Part), bool),
        )

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        ways = [] if traits.is_noisy else [True] if traits.mode == "finite" else [False, True]
        descending = [
            descents.stage(traits, by_differences, self.minima) for by_differences in ways
        ]
        return [*descending, *map(sampling.stage, sampling.parts(traits))]

    def _given_more(self, state: AutoState) -> AutoState:
        """A population that has shrunk must begin again."""
        is_kept = np.arange(len(Part)) != Part.POPULATION
        return state.replace(is_under_way=state.is_under_way & is_kept)

    def _findings(self, state: AutoState) -> Findings:
        # In NumPy where that can be, since each eager JAX operation compiles.
        tally, listed, target = jax.device_get((state.tally, state.catalogue, state.ledger.target))
        numpy, count = trees.numpy_for(tally), self.minima
        found = Evidence(
            descents=tally.descents,
            hits=tally.hits,
            searches=tally.searches,
            revision=numpy.full(tally.hits.shape, self.revision, np.int32),
            leaves_noise=tally.leaves_noise,
            random_hits=tally.random_hits,
            is_enough=tally.is_enough if state.ledger.key is None else None,
            has_target=~numpy.isnan(target),
        )
        if listed is None:
            return Findings(found, None)
        x, value, counts, _ = listed
        return Findings(found, Minima(x[..., :count, :], value[..., :count], counts[..., :count]))
