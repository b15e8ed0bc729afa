"""The definition of a problem of one size, which three suites share."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax import Array

from hedepso_jax.problem.constraints import Constraints
from hedepso_jax.problem.problem import Problem

TOLERANCE = 1e-4  # of an equality, in CEC2006 and in CEC2020


class Design(NamedTuple):
    """Minimise `cost` subject to `inequalities` ≤ 0 and `equalities` = 0."""

    summary: str
    bounds: Sequence[tuple[float, float]]
    optimum: float
    cost: Callable[[Array], Array]
    inequalities: Callable[[Array], Array] | None = None
    equalities: Callable[[Array], Array] | None = None
    integrality: Sequence[bool] | None = None

    def as_problem(self, name: str) -> Problem:
        return Problem(
            self.cost,
            self.bounds,
            constraints=Constraints(self.inequalities, self.equalities, tolerance=TOLERANCE),
            integrality=self.integrality,
            optimum=self.optimum,
            name=name,
        )

    def describe(self) -> str:
        """What is sought, and its dimension."""
        return f"{self.summary}; dim {len(self.bounds)}"
