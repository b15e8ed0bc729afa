"""Each suite's rules: what counts as solved, the budget, and when a run's error is recorded."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hedepso_jax.runner.job import usual_budget
from hedepso_jax.studies.errors import SOLVED

_IN_A_DECADE = 20


class Rules(NamedTuple):
    """`budget` is a function of the dimension, and so are the `shares` of it at which to record.

    A feasible run is a success if its error is at most `success`. If the suite `ranks_trials`, it
    orders the solved runs by their evaluations. Its matrices then have those as a last row, and
    write 1e-8 for any smaller error.
    """

    success: float = SOLVED
    budget: Callable[[int], int] = usual_budget
    shares: Callable[[int], np.ndarray] | None = None
    ranks_trials: bool = False

    def marks(self, dim: int, max_evals: int) -> np.ndarray:
        """The evaluations at which to record. Without `shares` they are even in the logarithm."""
        if self.shares is None:
            count = 1 + math.ceil(_IN_A_DECADE * math.log10(max_evals))
            return np.unique(np.geomspace(1, max_evals, count).round())
        # A whole product must not be floored for its rounding error.
        return np.unique(np.floor(self.shares(dim) * max_evals * (1 + 1e-12)).clip(1))


RULES = {
    # Liang et al. (2006)
    "cec2006": Rules(1e-4, lambda dim: 500_000, lambda dim: np.array([0.01, 0.1, 1])),
    # Awad et al. (2016)
    "cec2017": Rules(shares=lambda dim: np.array([1, 2, 3, 5, *range(10, 101, 10)]) / 100),
    # CEC2020's real-world problems (Kumar et al. 2020), of which ours have up to 14 variables
    "engineering": Rules(
        budget=lambda dim: 100_000 if dim <= 10 else 200_000,
        shares=lambda dim: np.arange(1, 11) / 10,
    ),
    # Kumar et al. (2021)
    "cec2022": Rules(
        budget=lambda dim: {10: 200_000, 20: 1_000_000}[dim],
        shares=lambda dim: float(dim) ** (np.arange(16) / 5 - 3),
        ranks_trials=True,
    ),
}


def rules_of(problem: str | None) -> Rules:
    """Those of a problem with a full name such as "cec2006/g06", or else the usual ones."""
    suite, _, member = str(problem).partition("/")
    return RULES.get(suite, Rules()) if member else Rules()
