"""Each test against counting, a formula or a worked example."""

import itertools
import math

import numpy as np
import pytest
from scipy import stats

from hedepso_jax.studies.reports import statistics


def midranks(values):
    return np.array(
        [np.sum(values < value) + (np.sum(values == value) + 1) / 2 for value in values]
    )


def two_sided(sums, observed):
    return min(1, 2 * min(np.mean(sums <= observed), np.mean(sums >= observed)))


@pytest.mark.parametrize(
    "differences",
    [[1, -2, 3, 4, 5, 6, 7, 8], [0, 0, 1, 1, -1, 2, 2, 3, -5, 7], [-1] * 7, [3], range(-3, 11)],
)
def test_signed_rank_agrees_with_trying_every_sign(differences):
    differences = np.array(differences, float)
    nonzero = differences[differences != 0]
    signs = np.array(list(itertools.product([-1, 1], repeat=len(nonzero))))
    ranks = midranks(np.abs(nonzero))
    expected = two_sided(signs @ ranks, np.sign(nonzero) @ ranks)
    assert statistics.signed_rank(differences, 0 * differences).p_value == pytest.approx(expected)


@pytest.mark.parametrize("runs", [7, 14, 30, 51, 400])
def test_signed_rank_is_scipys_without_zeros_and_ties(runs):
    first, second = np.random.default_rng(runs).normal([[0], [0.5]], 2, (2, runs))
    expected = stats.wilcoxon(first, second, method="exact" if runs < 300 else "approx").pvalue
    assert statistics.signed_rank(first, second).p_value == pytest.approx(expected, rel=1e-9)


def test_signed_rank_with_equal_differences_is_the_sign_test():
    differences = np.repeat([0.0, 2, -2], [11, 28, 12])
    verdict = statistics.signed_rank(differences, 0 * differences)
    assert verdict == (pytest.approx(stats.binomtest(12, 40).pvalue), False)


def test_rank_sum_agrees_with_trying_every_split():
    first, second = np.array([1.0, 2, 4, 7]), np.array([3.0, 5, 6, 8, 9, 10])
    sums = np.array([sum(chosen) for chosen in itertools.combinations(range(1, 11), 4)])
    assert statistics.rank_sum(first, second) == (pytest.approx(two_sided(sums, 14)), True)
    assert not statistics.rank_sum(second, first).is_lower


def test_rank_sum_corrects_for_ties():
    first, second = np.repeat([0.0, 1], [25, 5]), np.repeat([0.0, 1], [15, 15])
    ranks = midranks(np.concatenate([first, second]))
    distance = abs(ranks[:30].sum() - 30 * ranks.mean()) - 0.5
    expected = math.erfc(distance / math.sqrt(2 * 30 * 30 / 59 * ranks.var()))
    assert statistics.rank_sum(first, second).p_value == pytest.approx(expected)


@pytest.mark.parametrize("test", [statistics.signed_rank, statistics.rank_sum])
@pytest.mark.parametrize("runs", [1, 8, 30])
def test_identical_samples_tie(test, runs):
    assert test(np.zeros(runs), np.zeros(runs)).p_value == 1


def test_holm_steps_down_and_never_decreases():
    adjusted = statistics.holm(np.array([0.01, 0.04, 0.03, 0.005, 0.6, 0.7]))
    np.testing.assert_allclose(adjusted, [0.05, 0.12, 0.12, 0.03, 1, 1])


def test_friedman_and_its_post_hoc_test_by_hand():
    ranks = np.array([[1, 2, 3], [1, 2, 3], [1, 3, 2], [2, 1, 3]], float)
    # The rank sums 5, 8 and 11 give χ² = 4.5, whose tail with two degrees of freedom is exp(-χ²/2).
    assert statistics.friedman(ranks) == pytest.approx(math.exp(-2.25))
    np.testing.assert_allclose(statistics.post_hoc(ranks), [math.erfc(0.75), math.erfc(1.5)])


def test_friedman_where_scipy_has_no_answer():
    assert statistics.friedman(np.full((4, 3), 2.0)) == 1
    assert statistics.friedman(np.array([[1, 2]] * 6 + [[1.5, 1.5]])) == pytest.approx(2 / 2**6)
    assert np.isnan(statistics.friedman(np.array([[1.0, 2, 3]])))
