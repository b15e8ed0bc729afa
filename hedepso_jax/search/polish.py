"""Polishes: local searches that end a run, with a share of its budget."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.settings import Settings, setting
from hedepso_jax.core.types import Whole
from hedepso_jax.local import lanes
from hedepso_jax.local.base import Descent
from hedepso_jax.local.quasi_newton import QuasiNewton
from hedepso_jax.problem.space import Space
from hedepso_jax.search import descending
from hedepso_jax.search.descending import Descending
from hedepso_jax.search.records import Context, Stage, State, Traits


class Polish(Settings):
    """A local search from the best point of a run.

    With constraints, every polish is sequential quadratic programming, or for a large problem an
    augmented Lagrangian.

    Args:
        evals_per_dim: the evaluations that are kept for it, for each variable.
        max_share: the most of the run's budget that is kept for it.
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.
    """

    evals_per_dim: float = setting(100.0, 0, math.inf)
    max_share: float = setting(0.2, 0, 1)
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))

    def reserve(self, space: Space, max_evals: Whole) -> jax.Array:
        """The evaluations that the search leaves unspent; none if no variable is continuous."""
        wanted = self.allowance(space.dim, max_evals, jnp.minimum)
        return jnp.where(space.is_continuous().any(), jnp.round(wanted), 0).astype(jnp.int32)

    def allowance(self, dim: int, max_evals: Whole, least: Callable[..., Any] = min) -> Any:
        """Its share of the budget. A traced budget needs `jnp.minimum` as `least`."""
        return least(self.evals_per_dim * dim, self.max_share * max_evals)

    def count_steps(self, dim: int, max_evals: int) -> float:
        """About how many times Python would call the objective for it, in the stepped loop."""
        return self.allowance(dim, max_evals) / (dim if self.gradient == "finite" else 1)

    def for_budget(self, dim: int, max_evals: int) -> "Polish":
        """The polish to use when the budget is known beforehand."""
        return self

    @property
    def _gradient(self) -> str:
        return self.gradient

    def _unconstrained(self) -> QuasiNewton:
        return QuasiNewton()

    def _descent(self, traits: Traits) -> Descent:
        return descending.constrained(traits) or self._unconstrained()

    def start(self, state: State, context: Context) -> State:
        return descending.start(self._descent(context.traits), state)

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        descent = self._descent(traits)

        def on_to_lead(state: Descending, _: Context) -> Descending:
            """Under equalities, a polish that is over begins again from the ledger's `lead`."""
            if state.ledger.lead is None:
                return state
            x, score = state.ledger.lead
            turns = jnp.isfinite(score.value) & ~state.lanes.is_running[0]
            return state.replace(
                ledger=dataclasses.replace(state.ledger, lead=(x, score.masked(~turns))),
                lanes=trees.where(turns, lanes.begin(descent, x[None], score), state.lanes),
            )

        return descending.stages(descent, traits, on_to_lead, is_generation=False)


class LBFGS(Polish):
    """Limited-memory BFGS (Liu and Nocedal 1989), projected on the box.

    It takes any budget, dimension and kind of gradient.

    Args:
        memory_size: the number of steps that it remembers. The other settings are those of `BFGS`.

    Example:
        >>> import hedepso_jax as hp
        >>> algorithm = hp.algorithm("de", polish=hp.LBFGS(memory_size=5))
        >>> result = hp.minimize(hp.suites.classic("sphere", 3), algorithm=algorithm, max_evals=500)
        >>> bool(result.fun < 1e-6)
        True
    """

    memory_size: int = setting(10, 1, 1000)

    def _unconstrained(self) -> QuasiNewton:
        return QuasiNewton(self.memory_size)
