"""Factors and solutions, for many small matrices side by side.

A GPU's library takes a batch of tall matrices one at a time. So an accelerator uses modified
Gram-Schmidt, whose R is as accurate as Householder's (Björck and Paige 1992). A matrix is given by
its columns, as rows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import sequential_vmap

from hedepso_jax.core import forms

_MOST_UNROLLED = 9  # columns. Unrolling halves the numbers that are read, but is slow to compile
_SWEEPS = 8  # of Jacobi's method, which reaches rounding in so many for up to 9 columns


def by_lapack(function: Callable[..., jax.Array], *arrays: jax.Array) -> jax.Array:
    """`function(*arrays)`, which a CPU computes for one lane at a time.

    JAX 0.10 shares a batch among the threads that run the devices, and waits for them. If every
    device does that at once, they wait for ever, unless `use_all_cores` has kept one spare.
    """
    return forms.pick("factors", sequential_vmap(function), function, *arrays)


def _projected(columns: jax.Array, pivot: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The columns without their parts along `pivot`, and the lengths of those parts."""
    square, products = jnp.sum(pivot * pivot), jnp.sum(columns * pivot[None], axis=1)
    square = jnp.where(square == 0, 1, square)
    return columns - (products / square)[:, None] * pivot[None], products * lax.rsqrt(square)


def _gram_schmidt(columns: jax.Array) -> tuple[jax.Array, jax.Array]:
    """R, and the part of the last column that the others cannot give."""
    size, sums = len(columns), jnp.abs(columns).sum(axis=1)
    units = jnp.where(sums > 0, sums, 1)  # in which no square overflows

    def clear(columns: jax.Array, place: jax.Array) -> tuple[jax.Array, jax.Array]:
        cleared, row = _projected(columns, columns[place])
        return jnp.where((jnp.arange(size) > place)[:, None], cleared, columns), row

    rest = columns * (1 / units)[:, None]
    if size > _MOST_UNROLLED:
        rest, factor = lax.scan(clear, rest, jnp.arange(size))
        return jnp.triu(factor) * units[None], rest[-1] * units[-1]
    rows = []
    for place in range(size):
        last, (cleared, row) = rest[-1], _projected(rest, rest[0])
        rest = cleared[1:]
        rows.append(jnp.pad(row, (place, 0)))
    return jnp.stack(rows) * units[None], last * units[-1]


def _householder(columns: jax.Array) -> jax.Array:
    factor = jnp.linalg.qr(columns.T, mode="r")
    return jnp.pad(factor, ((0, len(columns) - len(factor)), (0, 0)))


def triangular(columns: jax.Array) -> jax.Array:
    """The square R of QR, up to the signs of its rows."""

    ways = sequential_vmap(_householder), lambda columns: _gram_schmidt(columns)[0]
    return forms.pick("factors", *ways, columns)


def damped_solution(columns: jax.Array, residuals: jax.Array, damping: jax.Array) -> jax.Array:
    """The p that minimises |residuals + p·columns|² + damping·|p|², for a damping above 0."""
    dim, root = len(columns), jnp.sqrt(damping)
    table = jnp.concatenate([columns, residuals[None]])
    table = jnp.concatenate([table, root * jnp.eye(dim + 1, dim, dtype=table.dtype)], axis=1)

    @sequential_vmap  # as in `by_lapack`
    def by_library(table: jax.Array, _: jax.Array) -> jax.Array:
        top = _householder(table)[:dim]
        return -lax.linalg.triangular_solve(top[:, :dim], top[:, dim:], left_side=True)[:, 0]

    def from_remainder(table: jax.Array, root: jax.Array) -> jax.Array:
        # What is left of the last column is the least misfit, whose damped part is root·p.
        return _gram_schmidt(table)[1][-dim:] / root

    return forms.pick("factors", by_library, from_remainder, table, root)


def _jacobi(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rotate pairs of columns until all are orthogonal (Hestenes 1958), in round-robin order."""
    dim, half = len(matrix), (len(matrix) + 1) // 2

    def rotated(_: int, table: jax.Array) -> jax.Array:
        first, second = table[:half], table[half:]
        product = jnp.sum((first * second)[:, :dim], axis=1, keepdims=True)
        gap = jnp.sum((second**2 - first**2)[:, :dim], axis=1, keepdims=True) / 2
        divisor = gap + jnp.copysign(jnp.hypot(gap, product), gap)
        tangent = product / jnp.where(product == 0, 1, divisor)
        cosine = lax.rsqrt(1 + tangent**2)
        first, second = cosine * (first - tangent * second), cosine * (second + tangent * first)
        return jnp.concatenate([first[:1], second[:1], first[1:-1], second[1:], first[1:][-1:]])

    table = jnp.concatenate([matrix.T, jnp.eye(dim, dtype=matrix.dtype)], axis=1)
    table = jnp.pad(table, ((0, 2 * half - dim), (0, 0)))  # each sweep ends with this row last
    table = lax.fori_loop(0, _SWEEPS * (2 * half - 1), rotated, table)[:dim]
    return jnp.linalg.norm(table[:, :dim], axis=1), table[:, dim:]


def singular_values(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Those of a square matrix with entries up to about 1, in any order, and a row for each vector.

    On an H100, the library's SVD took 40% of the device's time for a million small fits.
    """

    def by_library(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, values, vectors = jnp.linalg.svd(matrix)
        return values, vectors

    own = _jacobi if len(matrix) <= _MOST_UNROLLED else by_library
    return forms.pick("factors", by_library, own, matrix)
