import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import hedepso_jax as hp
from hedepso_jax.problem.bounds import as_box


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 2), (1, 3)],
        ((0, 2), (1, 3)),
        [[0, 2], [1, 3]],
        np.array([[0, 2], [1, 3]]),
        scipy.optimize.Bounds([0, 1], [2, 3]),
        hp.Box([0, 1], (2, 3)),
        hp.Box({"a": 0, "b": [1]}, {"a": 2, "b": np.array([3])}),
    ],
)
def test_every_spelling_gives_the_same_floats(bounds):
    box = as_box(bounds)
    assert (box.lower.tolist(), box.upper.tolist(), box.lower.dtype) == ([0, 1], [2, 3], float)


def test_one_number_bounds_a_whole_tree():
    box = hp.Box(-1, {"w": np.ones((2, 3)), "b": 4.0})
    assert box.lower.tolist() == [-1] * 7
    point = box.layout.unflatten(np.arange(7.0))
    assert point["b"] == 0 and point["w"].tolist() == [[1, 2, 3], [4, 5, 6]]
    assert box.layout.flatten(point, "x").tolist() == list(range(7))


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (3, 1)], r"x\[1\] are \[3.0, 1.0\]: low exceeds high"),
        ([(np.inf, np.inf)], r"x\[0\].*not finite"),
        ([(0, 1), (np.nan, 1)], r"x\[1\].*not finite"),
        ([(-1e308, 1e308)], r"x\[0\].*overflows"),
        ([], "empty"),
        (None, "missing"),
        ((0, 1), r"as in \[\(0, 1\)\]"),
        ([(0, 1, 2)], "shape"),
        ([(0, 1), (0,)], "pairs"),
        ([("low", "high")], "pairs"),
    ],
)
def test_bad_bounds_are_refused_by_name(bounds, message):
    with pytest.raises(ValueError, match=message):
        as_box(bounds)


@pytest.mark.parametrize(
    "bounds", [[(0, np.inf)], [(0, None)], scipy.optimize.Bounds([0], np.inf), hp.Box([0], None)]
)
def test_a_side_may_be_open(bounds):
    assert np.ravel(as_box(bounds).limits()).tolist() == [0, np.inf]


@pytest.mark.parametrize(
    ("lower", "upper", "message"),
    [
        ({"w": [[0, 0], [5, 0]]}, {"w": np.ones((2, 2))}, r"x\['w'\]\[1, 0\]"),
        ({"a": 0}, {"b": 1}, "structure"),
        (np.zeros(2), np.ones(3), "shape"),
        ({"f": np.tanh}, {"f": np.tanh}, "real numbers"),
        ({}, {}, "empty"),
        (0, np.ones(1_000_001), "at most 1,000,000"),
    ],
)
def test_bad_trees_are_refused_by_name(lower, upper, message):
    with pytest.raises(ValueError, match=message):
        hp.Box(lower, upper)


@given(st.floats(-1e6, 1e6).filter(lambda low: abs(low) > 1e-20), st.floats(1, 1e6))
def test_rounding_never_widens_the_box(precision, low, width):
    box = hp.Box([low], [low + width]).in_working_precision()
    assert low <= float(box.lower[0]) <= float(box.upper[0]) <= low + width
    assert float(box.lower[0]) == pytest.approx(low, rel=2e-7)


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_a_width_that_overflows_single_precision_is_refused(precision):
    with pytest.raises(ValueError, match="overflows float32"):
        hp.minimize(np.sum, [(-3e38, 3e38)])
