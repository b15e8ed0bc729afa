"""The competitions' rules: their budgets, and the shares at which a run's error is recorded."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hedepso_jax.runner.job import EVALS_PER_DIM

_IN_A_DECADE = 20


class Rules(NamedTuple):
    """`budget` and `fractions` are functions of the dimension.

    If it `records_ending`, a matrix has a last row with the evaluations at which each run ended,
    and writes 1e-8 for any smaller error.
    """

    budget: Callable[[int], int]
    fractions: Callable[[int], np.ndarray]
    records_ending: bool

    @property
    def rows(self) -> int:
        """Of a matrix, in any dimension."""
        return len(self.fractions(10)) + self.records_ending


RULES = {
    # Awad et al. (2016)
    "cec2017": Rules(
        budget=lambda dim: EVALS_PER_DIM * dim,
        fractions=lambda dim: np.array([1, 2, 3, 5, *range(10, 101, 10)]) / 100,
        records_ending=False,
    ),
    # Kumar et al. (2021)
    "cec2022": Rules(
        budget=lambda dim: {10: 200_000, 20: 1_000_000}[dim],
        fractions=lambda dim: float(dim) ** (np.arange(16) / 5 - 3),
        records_ending=True,
    ),
}


def fractions(suite: str, dim: int, max_evals: int) -> np.ndarray:
    """Those of a CEC suite. Any other has them even in the logarithm, as COCO's plots are."""
    if suite in RULES:
        return RULES[suite].fractions(dim)
    count = 1 + math.ceil(_IN_A_DECADE * math.log10(max_evals))
    return np.unique(np.geomspace(1, max_evals, count).round()) / max_evals
