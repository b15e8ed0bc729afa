"""`"auto"`: descents first, then wider searches, until the evidence is enough."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.algorithms.auto import agenda, descents, evidence, samplers, turns
from hedepso_jax.algorithms.auto.agenda import Part, Shares
from hedepso_jax.algorithms.auto.turns import AutoState, Method
from hedepso_jax.core.findings import Minima
from hedepso_jax.core.random import Random
from hedepso_jax.core.settings import setting
from hedepso_jax.core.types import PyTree
from hedepso_jax.descent.paced import Paced
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.space import Space
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Findings, Phase, State, Stint

REVISION = 1  # raise it with any change to the method or to its state
_KEPT_MINIMA = 32


class Auto(Algorithm):
    """The algorithm that chooses for itself, and stops on evidence. docs/auto.md describes it.

    Args:
        population_size: the first sample, which holds `x0`.
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.
    """

    population_size: int | None = samplers.BATCH
    relax_constraints: bool = False
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))
    # Internal. These are settings so that stored work records them; `minimize` sets `minima`.
    revision: int = setting(REVISION, REVISION, REVISION)
    minima: int = setting(0, 0, 1000)

    least_population: ClassVar[int] = 1
    _points_a_step: ClassVar[int] = 2
    _stops_by_itself: ClassVar[bool] = True
    _shares: ClassVar[tuple[Shares, ...]] = (
        agenda.WITH_GRADIENTS,
        agenda.WITHOUT_GRADIENTS,
        agenda.WITH_RESIDUALS,
    )

    def phases(self) -> Sequence[Phase]:
        return ()

    def _complete(self, driver: Driver, state: State) -> AutoState:
        descent = descents.suited_to(driver)
        return driver.call(_begin, self, descent, driver.space, state)

    def _stints(self, driver: Driver) -> Sequence[Stint]:
        """The turn of each part."""
        descent = descents.suited_to(driver)
        mode = None
        if not driver.is_noisy:
            mode = descents.gradient_mode(driver, descent, self.gradient)
        shares = self._shares[2 if descent.reads_residuals else mode in ("finite", None)]
        method = Method(descent, mode, shares, self.minima)
        sampling = [turns.sampling(driver, method, part) for part in turns.samplers_beside(descent)]
        return sampling if mode is None else [turns.descending(driver, method), *sampling]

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
    cost = jnp.asarray(turns.gradient_cost(descent, space.dim), jnp.int32)
    ledger = dataclasses.replace(state.ledger, gradient_cost=cost)

    def blank(sampler: samplers.Sampler[PyTree]) -> PyTree:
        shapes = jax.eval_shape(lambda: sampler.begin(space, ledger, _NoRandom(), None))
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

    first = agenda.first(ledger)
    if ledger.key is not None:  # noise
        first = first._replace(part=jnp.asarray(Part.STRATEGY.value, jnp.int32))
    return AutoState.extending(
        state.replace(ledger=ledger),
        agenda=first,
        known=evidence.blank(
            ledger, max(_KEPT_MINIMA, auto.minima), auto.revision, descent.reads_residuals
        ),
        descents=descents.begin(descent, ledger, state.position, state.score),
        samplers={
            part.name: blank(sampler) for part, sampler in turns.samplers_beside(descent).items()
        },
    )


class _NoRandom(Random):
    """For shapes alone, which the cipher would make slow to find."""

    def __init__(self) -> None:
        pass

    def uniform(self, shape: int | tuple[int, ...] = ()) -> jax.Array:
        return jnp.zeros(shape)
