"""Both forms of QR and of damped least squares, against NumPy."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hedepso_jax.core import factors, forms


@functools.cache
def on(platform, function):
    def traced(*arrays):
        with forms.tracing_for(platform):
            return function(*arrays)

    return jax.jit(traced)


def matrix(seed, size, length, condition):
    random = np.random.default_rng(seed)
    mixing = np.linalg.qr(random.normal(size=(size, size)))[0]
    return mixing * np.geomspace(1, 1 / condition, size) @ random.normal(size=(size, length))


SEEDS = st.integers(0, 999)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("size", [4, 12])  # unrolled, and in a loop
@given(seed=SEEDS, condition=st.sampled_from([1, 1e10]), unit=st.sampled_from([1e-200, 1, 1e200]))
def test_the_factor_has_the_singular_values_of_its_matrix(platform, size, seed, condition, unit):
    columns = matrix(seed, size, 30, condition)
    factor = np.asarray(on(platform, factors.triangular)(columns * unit)) / unit
    assert not np.tril(factor, -1).any()
    # The normal equations would lose the smallest.
    np.testing.assert_allclose(np.linalg.svdvals(factor), np.linalg.svdvals(columns), rtol=1e-4)
    np.testing.assert_allclose(factor.T @ factor, columns @ columns.T, atol=1e-12)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("length", [2, 30])
def test_columns_that_are_zero_repeated_or_short_have_a_factor(platform, length):
    columns = matrix(0, 5, length, 1)
    columns[1], columns[3] = 0, columns[0]
    factor = on(platform, factors.triangular)(columns)
    np.testing.assert_allclose(factor.T @ factor, columns @ columns.T, atol=1e-12)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("size", [4, 12])
@given(seed=SEEDS, damping=st.sampled_from([1e-24, 1e-8, 1.0, 1e12]))
def test_the_damped_solution_is_that_of_least_squares(platform, size, seed, damping):
    columns, residuals = matrix(seed, size, size + 1, 1e6), matrix(seed + 1, 1, size + 1, 1)[0]
    stacked = np.vstack([columns.T, damping**0.5 * np.eye(size)])
    expected = np.linalg.lstsq(stacked, -np.pad(residuals, (0, size)))[0]
    found = on(platform, factors.damped_solution)(columns, residuals, damping)
    np.testing.assert_allclose(found, expected, atol=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("size", [1, 4, 5, 8, 9])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@given(seed=SEEDS, condition=st.sampled_from([1, 1e3, 1e12]), zeros=st.integers(0, 2))
def test_an_accelerators_singular_values_and_vectors(size, dtype, seed, condition, zeros):
    square = matrix(seed, size, size, condition).T.astype(dtype) / 4
    square[:, :zeros] = 0
    square[:, -1] = square[:, -2] if size > 1 and seed % 2 else square[:, -1]
    values, vectors = map(np.asarray, on("gpu", factors.singular_values)(square))
    near = functools.partial(np.testing.assert_allclose, rtol=0, atol=100 * np.finfo(dtype).eps)
    near(np.sort(values)[::-1], np.linalg.svdvals(square))
    near(vectors @ vectors.T, np.eye(size))
    near(np.linalg.norm(square @ vectors.T, axis=0), values)  # also for the smallest
    near(vectors.T * values**2 @ vectors, square.T @ square)
