"""A sweep along each variable in turn, through the best point. It solves separable problems."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto.evidence import Ending
from hedepso_jax.algorithms.auto.samplers import BATCH
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Proposal

_BATCHES = 4  # for each variable: two across the box, and two near the best point
_NEAR = 0.2  # of the box's widths
_GOLDEN = (math.sqrt(5) - 1) / 2


class Sweep(NamedTuple):
    batches: jax.Array
    shift: jax.Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scanning:
    """The sampler. Each variable gets evenly spaced values, with a new shift in every sweep."""

    def begin(self, space: Space, ledger: Ledger, random: Random, last: Sweep | None) -> Sweep:
        return Sweep(jnp.zeros((), jnp.int32), random.uniform())

    def ask(self, space: Space, ledger: Ledger, random: Random, own: Sweep) -> Proposal:
        variable, part = jnp.divmod(own.batches, _BATCHES)
        (low, high), dtype = space.first_bounds(), own.shift.dtype
        shift = (own.shift + _GOLDEN * variable.astype(dtype)) % 1
        is_near, half = jnp.divmod(part, 2)
        shares = (jnp.arange(BATCH, dtype=dtype) + (half.astype(dtype) + shift) / 2) / BATCH
        reach = jnp.where(is_near, _NEAR, 1) * (high - low)
        first = jnp.where(is_near, ledger.best - reach / 2, low)
        values = first[None] + shares[:, None] * reach[None]
        moves = jnp.arange(space.dim, dtype=jnp.int32) == variable
        points = jnp.where(moves[None], values, ledger.best[None])
        # Whole numbers repeat, and a fixed variable has no other value.
        variables = space.to_variables(space.fold(points))
        is_new = jnp.any(variables != jnp.roll(variables, 1, axis=0), axis=1)
        return Proposal(points, is_new | (jnp.arange(BATCH) == 0))

    def tell(
        self,
        space: Space,
        ledger: Ledger,
        random: Random,
        own: Sweep,
        batch: Proposal,
        score: Score,
    ) -> Sweep:
        return own._replace(batches=own.batches + 1)

    def ending(self, space: Space, ledger: Ledger, own: Sweep) -> Ending:
        """It starts from the best point, so it is never evidence for it."""
        return Ending(own.batches >= _BATCHES * space.dim, ledger.best_score, ledger.best_score)
