import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedepso_jax import Score
from hedepso_jax.core import compare

VALUES = [-np.inf, -2.0, 0.0, 1.0, 1 + 2**-52, 1 + 2**-40, -0.0, 1e30, np.inf, np.nan]
VIOLATIONS = [0.0, 0.1, 0.5, 3.0, np.inf]


def beats(first, second, epsilon):
    """Eq. 16, with the points that have no usable value last, and judged with ε = 0."""
    (f, phi), (g, psi) = first, second
    if (f < np.inf) != (g < np.inf):
        return f < np.inf
    if (f < np.inf and phi <= epsilon and psi <= epsilon) or phi == psi:
        return f < g or (np.isnan(g) and not np.isnan(f))
    return phi < psi


@jax.jit
def verdicts(score, epsilon):
    return (
        compare.better(score[:8, None], score[None, :8], epsilon),
        compare.order(score, epsilon),
        compare.rank(score, epsilon),
        compare.best_index(score, epsilon),
        compare.better_of(score, *np.indices((8, 8)), epsilon),
        compare.holders(compare.rank(score, epsilon), np.array([7, 0, 3, 3], np.int32)),
    )


@pytest.mark.parametrize("size", [8, 67, 300])  # summed whole, summed by halves, and sorted
@pytest.mark.parametrize("is_constrained", [False, True])
@given(seed=st.integers(0, 10**6), epsilon=st.sampled_from([0.0, 0.3]))
def test_every_comparison_follows_the_rule(precision, size, is_constrained, seed, epsilon):
    random = np.random.default_rng(seed)
    value = random.choice(VALUES, size).astype(precision)
    violation = random.choice(VIOLATIONS, size).astype(precision) * 1 if is_constrained else None
    points = list(zip(value, violation if is_constrained else np.zeros(size), strict=True))
    score = Score(value=value, violation=violation)
    better, order, rank, best, winners, holders = verdicts(score, epsilon)

    def sign(i, j):
        return int(beats(points[j], points[i], epsilon)) - int(beats(points[i], points[j], epsilon))

    expected = sorted(range(size), key=functools.cmp_to_key(sign))
    assert better.tolist() == [[beats(a, b, epsilon) for b in points[:8]] for a in points[:8]]
    assert order.tolist() == expected
    assert rank.tolist() == np.argsort(expected).tolist()
    assert best == expected[0]
    assert winners.tolist() == [[j if sign(i, j) > 0 else i for j in range(8)] for i in range(8)]
    assert holders.tolist() == [expected[place] for place in (7, 0, 3, 3)]


def test_the_best_of_points_without_values_is_the_least_violating():
    score = compare.Score(value=np.full(3, np.nan), violation=np.array([2.0, 1, 3]))
    assert compare.best_index(score) == 1
