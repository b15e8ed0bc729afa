"""The BBOB suite against COCO's own code."""

import cocoex
import jax
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.suites import bbob


def landmarks(reference, dim):
    """The optimum first; then points near it, corners, points outside the box and points inside."""
    random, best = np.random.default_rng(dim), np.array(reference.best_parameter())
    near = [best + size * random.normal(size=dim) for size in (1e-5, 1e-2, 1)]
    far = random.choice([-5.0, 5.0], (4, dim)), random.uniform(-6, 6, (4, dim))
    return np.vstack([best, *near, np.zeros(dim), *far, random.uniform(-5, 5, (40, dim))])


def compare(number, dim, instance, evaluate):
    """The points, and what `evaluate` gave beside the errors."""
    problem, reference = (
        bbob(number, dim, instance),
        cocoex.BareProblem("bbob", number, dim, instance),
    )
    points = landmarks(reference, dim)
    errors, extra = evaluate(points, *problem.args)
    assert problem.optimum == reference.best_value() and abs(errors[0]) < 1e-10
    # Relative to the error, since an optimum of 1000 would hide three digits.
    expected = np.array([reference(point) for point in points]) - problem.optimum
    np.testing.assert_allclose(errors, expected, rtol=1e-9, atol=1e-10)
    return points, np.array(extra), reference


def over_points(function, count):
    return jax.vmap(function, (0, *[None] * count))


@pytest.mark.parametrize("number", range(1, 25))
def test_values_and_gradients_match_coco(number, quick_jit):
    first = bbob(number, 10)
    evaluate = quick_jit(over_points(jax.value_and_grad(first.fun), len(first.args)))
    for instance in (1, 2, 15, 71, 1000):
        points, gradients, reference = compare(number, 10, instance, evaluate)
        assert np.isfinite(gradients).all()
    if number not in (7, 16, 19, 23):  # these have steps, or are rough at the scale of a difference
        for point, gradient in zip(points[-5:], gradients[-5:], strict=True):
            steps = 1e-7 * np.eye(10)
            slopes = [(reference(point + step) - reference(point - step)) / 2e-7 for step in steps]
            np.testing.assert_allclose(gradient, slopes, atol=1e-4 * np.abs(slopes).max() + 1e-5)


@pytest.mark.parametrize("dim", [2, 3, 5, 20, 40])
@pytest.mark.parametrize("number", range(1, 25))
@pytest.mark.thorough(
    "1-2", "4-3", "7-5", "9-20", "12-40", "16-3", "19-40", "20-2", "21-20", "24-5"
)
def test_other_dimensions_match_coco(number, dim, quick_jit):
    first = bbob(number, dim)
    evaluate = quick_jit(over_points(lambda *given: (first.fun(*given), 0), len(first.args)))
    for instance in (1, 3):
        compare(number, dim, instance, evaluate)


@pytest.mark.parametrize("number", range(1, 25))
@pytest.mark.parametrize("precision", ["float32"], indirect=True)
@pytest.mark.thorough("float32-1", "float32-17", "float32-23")
def test_single_precision_has_finite_gradients(number, precision, quick_jit):
    problem, reference = bbob(number, 10), cocoex.BareProblem("bbob", number, 10, 1)
    points = landmarks(reference, 10)
    values, gradients = quick_jit(jax.vmap(jax.value_and_grad(problem)))(points)
    assert values.dtype == precision and np.isfinite(gradients).all()
    expected = np.array([reference(point) for point in points[-40:]])
    np.testing.assert_allclose(
        values[-40:] - problem.optimum, expected - problem.optimum, rtol=0.02
    )


def test_instances_by_name_and_in_a_study():
    assert hp.suites.get("BBOB/f15i2", 5).optimum == bbob(15, 5, instance=2).optimum != 1000
    assert hp.suites.get("bbob/f15i1").name == "bbob/f15"
    study = hp.studies.Study({"name": "bbob", "instances": [1, 7]}, "de", dims=2)
    assert [case.label for case in study.cases[:3]] == ["bbob/f1", "bbob/f1i7", "bbob/f2"]
    with pytest.raises(ValueError, match="Only BBOB's functions have instances"):
        hp.studies.Study({"name": "cec2017/f1", "instances": [2]}, "de")
    with pytest.raises(ValueError, match="a list of their numbers"):
        hp.studies.Study({"name": "bbob/f1", "instances": 15}, "de")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((25,), "at most 24"),
        ((1, 1), "at least 2"),
        ((1, 41), "at most 40"),
        ((1, 2, 0), "instance"),
    ],
)
def test_bad_requests_are_explained(given, message):
    with pytest.raises(ValueError, match=message):
        bbob(*given)
