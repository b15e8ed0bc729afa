"""The budgets of the competitions, and the shares of them at which a run's error is recorded."""

import math

import numpy as np

from hedepso_jax.runner.job import EVALS_PER_DIM
from hedepso_jax.suites.catalogue import CEC_SUITES

_OF_2022 = {10: 200_000, 20: 1_000_000}
_IN_A_DECADE = 20


def budget(suite: str, dim: int) -> int:
    """The evaluations that "cec2017" or "cec2022" allows."""
    return _OF_2022[dim] if suite == "cec2022" else EVALS_PER_DIM * dim


def cec_fractions(suite: str, dim: int) -> np.ndarray:
    """Awad et al. (2016) list fourteen. Kumar et al. (2021) have D^(k/5 - 3), for k = 0 to 15."""
    if suite == "cec2022":
        return float(dim) ** (np.arange(16) / 5 - 3)
    return np.array([1, 2, 3, 5, *range(10, 101, 10)]) / 100


def fractions(suite: str, dim: int, max_evals: int) -> np.ndarray:
    """Those of a CEC suite. Any other has them even in the logarithm, as COCO's plots are."""
    if suite in CEC_SUITES:
        return cec_fractions(suite, dim)
    count = 1 + math.ceil(_IN_A_DECADE * math.log10(max_evals))
    return np.unique(np.geomspace(1, max_evals, count).round()) / max_evals
