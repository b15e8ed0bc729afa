"""The one budget counter, and the best point of all that were charged to it."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import fold_in
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Real, Whole


@trees.record
class Ledger:
    """What one run has spent and found.

    `best` is the best point ever evaluated at ε = 0, and `best_score` leaves out the problem's
    offset. `search_evals` is the part of `max_evals` that is not kept for the polish.
    `gradient_cost` is what a value with its autodiff gradient takes from the budget; None means 1.
    A noisy objective's keys come from `key`. A run without a `tolerance` never converges.
    Under equalities, `lead` is the lowest point that nearly met them, with its score. The polish
    tries it after `best`, which is only the point that came closest.
    """

    max_evals: jax.Array
    search_evals: jax.Array
    target: jax.Array
    nfev: jax.Array
    njev: jax.Array
    nit: jax.Array
    best: jax.Array
    best_score: Score
    gradient_cost: jax.Array | None = None
    key: jax.Array | None = None
    tolerance: Tolerance | None = None
    lead: tuple[jax.Array, Score] | None = None

    @property
    def spent(self) -> jax.Array:
        """The part of `max_evals` that is gone."""
        if self.gradient_cost is None:
            return self.nfev
        return self.nfev + (self.gradient_cost - 1) * self.njev

    @property
    def autodiff_cost(self) -> jax.Array | int:
        """What a value with its autodiff gradient takes from the budget."""
        return 1 if self.gradient_cost is None else self.gradient_cost

    @property
    def has_reached_target(self) -> jax.Array:
        """Whether the run holds a feasible value at or below its target."""
        score = self.best_score
        is_low = score.value <= self.target
        return is_low if score.violation is None else is_low & (score.violation == 0)

    @property
    def has_converged(self) -> jax.Array | np.bool_:
        return np.False_ if self.tolerance is None else self.tolerance.is_met

    def keys_for(self, active: jax.Array) -> jax.Array | None:
        """The words of a key for each active point: evaluation i has `fold_in(key, i)`."""
        if self.key is None:
            return None
        return fold_in(self.key, self.nfev + jnp.cumsum(active, dtype=jnp.int32)).T

    def charge(self, evaluations: Whole, gradients: Whole = 0) -> Self:
        """Count evaluations, of which `gradients` also gave an autodiff gradient."""
        return dataclasses.replace(
            self,
            nfev=self.nfev + jnp.asarray(evaluations, jnp.int32),
            njev=self.njev + jnp.asarray(gradients, jnp.int32),
        )

    def record(
        self, points: jax.Array, score: Score, evaluated: jax.Array, has_gradients: bool = False
    ) -> tuple[Self, Score]:
        """Charge for the evaluated points and keep the best. The rest get the worst score."""
        score, count = score.masked(evaluated), jnp.sum(evaluated, dtype=jnp.int32)
        kept = self.keeping(*trees.take((points, score), compare.best_index(score)))
        return kept.charge(count, count if has_gradients else 0), score

    def following(self, points: jax.Array, score: Score, width: Real) -> Self:
        """Take the best of some points as the `lead` if it is better, at an ε of `width`."""
        assert self.lead is not None
        found = trees.take((points, score), compare.best_index(score, width))
        is_better = compare.better(found[1], self.lead[1], width)
        return dataclasses.replace(self, lead=trees.where(is_better, found, self.lead))

    def keeping(self, point: jax.Array, score: Score) -> Self:
        """Take one point as the best, if it is better."""
        is_better = compare.better(score, self.best_score)
        best, best_score = trees.where(is_better, (point, score), (self.best, self.best_score))
        return dataclasses.replace(self, best=best, best_score=best_score)


def open_ledger(
    first_point: jax.Array, max_evals: Whole, reserve: Whole, target: Real, is_constrained: bool
) -> Ledger:
    """A ledger with nothing spent. A `target` of NaN is never reached."""
    zero, dtype = jnp.zeros((), jnp.int32), checks.float_type()
    violation = jnp.full((), jnp.inf, dtype) if is_constrained else None
    return Ledger(
        max_evals=jnp.asarray(max_evals, jnp.int32),
        search_evals=jnp.asarray(max_evals - reserve, jnp.int32),
        target=jnp.asarray(target, dtype),
        nfev=zero,
        njev=zero,
        nit=zero,
        best=first_point,
        best_score=Score(value=jnp.full((), jnp.nan, dtype), violation=violation),
    )


def affordable(allowance: Whole, size: int, wanted: jax.Array | None) -> jax.Array:
    """Which of `size` points fit in `allowance`: the first of those that are wanted."""
    if wanted is None:
        return jnp.arange(size, dtype=jnp.int32) < allowance
    return wanted & (jnp.cumsum(wanted, dtype=jnp.int32) <= allowance)
