"""`"local"`: one descent, and nothing global."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

from hedepso_jax.core.settings import setting
from hedepso_jax.local.base import Descent
from hedepso_jax.local.marquardt import LevenbergMarquardt
from hedepso_jax.local.quasi_newton import QuasiNewton
from hedepso_jax.search import descending
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.descending import Descending
from hedepso_jax.search.records import Context, Stage, State, Traits

_LARGEST_DENSE = 100


def suited_to(traits: Traits) -> Descent:
    """SQP under constraints, Levenberg-Marquardt for residuals, and otherwise BFGS."""
    if (constrained := descending.constrained(traits)) is not None:
        return constrained
    if traits.has_residuals and not traits.is_constrained and traits.dim <= _LARGEST_DENSE:
        return LevenbergMarquardt()
    # A first step that overshoots onto a plateau should fail, so this asks more than a polish.
    return QuasiNewton(None if traits.dim <= _LARGEST_DENSE else 8, least_gain=0.02)


class Local(Algorithm):
    """One descent from `x0`, or else from a random point: the one that `"auto"` would take.

    Args:
        gradient: "reverse" or "forward" autodiff, "finite" differences, or "auto" for the first
            of these that the objective supports.
    """

    population_size: int | None = 1
    gradient: str = setting("auto", options=("auto", "reverse", "forward", "finite"))

    least_population: ClassVar[int] = 1
    _stops_by_itself: ClassVar[bool] = True
    _copes_with_noise: ClassVar[bool] = False

    @property
    def _gradient(self) -> str:
        return self.gradient

    def _count_steps(self, dim: int, evaluations: float) -> float:
        return min(evaluations, 100 * dim)

    def start(self, state: State, context: Context) -> Descending:
        return descending.start(suited_to(context.traits), state)

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        # Nothing follows that could correct one-sided differences.
        descent = suited_to(traits)
        return descending.stages(descent, traits, _judged, is_generation=True, is_central=True)


def _judged(state: Descending, _: Context) -> Descending:
    """It has converged once it has settled, unless NaN has barred its way."""
    lanes, tolerance = state.lanes, state.ledger.tolerance
    assert tolerance is not None
    has_settled = lanes.has_settled(tolerance.floor(lanes.inner.score.value)) & (lanes.flaws == 0)
    lanes = lanes._replace(is_running=lanes.is_running & ~has_settled)
    tolerance = tolerance._replace(is_met=(lanes.has_ended & ~lanes.is_blocked)[0])
    return state.replace(lanes=lanes, ledger=dataclasses.replace(state.ledger, tolerance=tolerance))
