"""SciPy's rank tests, with an answer for the samples on which SciPy has none."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

LEVEL = 0.05
LEAST_PAIRS = 6  # with n pairs the signed-rank test's smallest p is 2 / 2ⁿ
_MOST_COUNTED = 300  # unequal pairs; counting takes time of the order of their cube


class Verdict(NamedTuple):
    """A two-sided p-value, and whether the first sample has the lower ranks."""

    p_value: float
    is_lower: bool


def outcome(p_value: float, is_lower: bool) -> str:
    """The first sample's "win", "tie" or "loss"."""
    return "tie" if p_value >= LEVEL else "win" if is_lower else "loss"


@functools.lru_cache(maxsize=256)
def _chances_up_to(ranks: tuple[int, ...]) -> np.ndarray:
    """For each total, the chance that the ranks of a random subset add up to no more."""
    chances = np.zeros(sum(ranks) + 1)
    chances[0] = 1
    for rank in ranks:
        chances = (chances + np.pad(chances[:-rank], (rank, 0))) / 2
    return np.cumsum(chances)


def signed_rank(first: np.ndarray, second: np.ndarray) -> Verdict:
    """Wilcoxon's test of the pairs that differ, with every choice of their signs counted.

    SciPy turns to a normal approximation if there are zeros or ties, which finds 5 differences
    significant. Samples that never differ have p = 1.
    """
    differences = first - second
    nonzero = differences[differences != 0]
    if not len(nonzero):
        return Verdict(1.0, False)
    ranks = np.rint(2 * stats.rankdata(np.abs(nonzero))).astype(int)  # ties share halves
    above, below = ranks[nonzero > 0].sum(), ranks[nonzero < 0].sum()
    if len(nonzero) <= _MOST_COUNTED:
        p_value = min(1, 2 * _chances_up_to(tuple(np.sort(ranks)))[min(above, below)])
    else:
        p_value = stats.wilcoxon(nonzero).pvalue
    return Verdict(float(p_value), bool(above < below))


def rank_sum(first: np.ndarray, second: np.ndarray) -> Verdict:
    """`scipy.stats.mannwhitneyu` with its defaults; unlike `ranksums`, it corrects for ties."""
    if len(np.union1d(first, second)) == 1:
        return Verdict(1.0, False)
    test = stats.mannwhitneyu(first, second)
    return Verdict(float(test.pvalue), bool(test.statistic < len(first) * len(second) / 2))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's step-down adjustment: the i-th smallest of m is multiplied by m - i + 1."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)[np.argsort(order)]


def friedman(ranks: np.ndarray) -> float:
    """The p-value for ranks of shape (problems, algorithms); NaN without two of each."""
    if min(ranks.shape) < 2:
        return np.nan
    if np.all(ranks == ranks[:, :1]):
        return 1.0
    if ranks.shape[1] == 2:
        # SciPy's needs three algorithms. For two, Friedman's test is the sign test.
        wins, losses = np.sum(ranks[:, 0] < ranks[:, 1]), np.sum(ranks[:, 0] > ranks[:, 1])
        return float(stats.binomtest(int(wins), int(wins + losses)).pvalue)
    return float(stats.friedmanchisquare(*ranks.T).pvalue)


def post_hoc(ranks: np.ndarray) -> np.ndarray:
    """The p-value of each later algorithm's average rank R against the first's.

    For k algorithms and N problems, z = (Rᵢ - R₀) / √(k (k + 1) / 6N) (Demšar 2006). Two
    algorithms have only the one comparison, which `friedman` has made exactly.
    """
    problems, algorithms = ranks.shape
    if problems < 2 or algorithms <= 2:
        return np.full(algorithms - 1, friedman(ranks))
    average = ranks.mean(axis=0)
    spread = np.sqrt(algorithms * (algorithms + 1) / (6 * problems))
    return 2 * stats.norm.sf(np.abs(average[1:] - average[0]) / spread)
