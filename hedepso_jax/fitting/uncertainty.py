"""The covariance of fitted variables, (JᵀJ)⁻¹, and which of them the data cannot determine.

Every array has a first axis for the answers. Outside a trace this works in NumPy's float64.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, factors
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array
from hedepso_jax.problem.linearising import lengths


class Spread(NamedTuple):
    """`covariance` is for residuals of unit variance, within the directions that the data see."""

    covariance: Array
    is_unseen: Array
    rank: Array
    reach: Array  # the size of the model, as far as its variables make it


def product(first: Array, second: Array) -> Array:
    """`dot`, in NumPy outside a trace."""
    return dot(first, second) if checks.is_traced((first, second)) else first @ second


def _triangular(columns: Array) -> Array:
    """`factors.triangular` for each answer, in NumPy outside a trace."""
    if checks.is_traced(columns):
        return jax.vmap(factors.triangular)(jnp.asarray(columns))
    factor = np.asarray(np.linalg.qr(columns.mT, mode="r"))
    return np.pad(factor, ((0, 0), (0, columns.shape[1] - factor.shape[1]), (0, 0)))


def _singular_values(matrices: Array) -> tuple[Array, Array]:
    """`factors.singular_values` for each answer, in NumPy outside a trace."""
    if checks.is_traced(matrices):
        return jax.vmap(factors.singular_values)(jnp.asarray(matrices))
    return np.linalg.svd(matrices)[1:]


def _free_directions(is_free: Array, equalities: Array, least: float) -> Array:
    """The projector on the moves that keep the equalities, (k, m, D), and the fixed variables."""
    numpy = numpy_for(is_free, equalities)
    identity = (numpy.eye(len(is_free)) * is_free[None])[None]
    if not equalities.shape[1]:
        return identity
    norms = lengths(equalities)[..., None]
    normals = equalities / numpy.where(norms > 0, norms, 1)
    return identity - product(numpy.linalg.pinv(normals, rtol=least), normals)


def as_columns(
    curvature: tuple[Array, Array], equalities: Array, sizes: Array, least: float
) -> Array:
    """Columns whose JᵀJ is half the Hessian of the deviance, in the moves that keep the equalities.

    Along those, each constraint adds its own bend times its multiplier. A direction in which the
    deviance falls is left unseen.
    """
    numpy, (gradients, hessians) = numpy_for(curvature, equalities), curvature
    norms = numpy.sqrt(numpy.abs(numpy.diagonal(hessians[..., 0], 0, 1, 2)) / 2)
    unit = numpy.where(norms > 0, norms, 1 / numpy.where(sizes > 0, sizes, 1))
    normals, is_free = equalities / unit[:, None], numpy.ones(unit.shape[1], bool)
    hessian, count = hessians[..., 0], hessians.shape[-1] - 1
    if count:
        own = lengths(normals)[..., None]
        own = numpy.where(own > 0, own, np.inf)
        inverse = numpy.linalg.pinv((normals / own).mT, rtol=least) / own
        multipliers = product(inverse, gradients[..., :1] / unit[..., None])[:, :count, 0]
        hessian = hessian - (hessians[..., 1:] * multipliers[:, None, None]).sum(axis=-1)
    projector = _free_directions(is_free, normals, least)
    scaled = hessian / 2 / unit[:, None] / unit[..., None]
    whole = product(product(projector, scaled), projector) + numpy.eye(len(is_free))[None]
    whole = whole - projector
    squares, directions = numpy.linalg.eigh(whole)
    is_alive = numpy.diagonal(whole, 0, 1, 2) > least**2
    return (
        directions * numpy.sqrt(numpy.maximum(squares, 0))[:, None] * (unit * is_alive)[..., None]
    )


def spread_of(
    columns: Array, equalities: Array, is_free: Array, values: Array, sizes: Array, least: float
) -> Spread:
    """From the columns of J, (k, D, n), scaled to length 1 so that units do not matter.

    A direction is unseen if its singular value is below `least`, the precision of J. So is a
    variable that changes the model by less than that, over its usual size.
    """
    numpy = numpy_for(columns, equalities, is_free, sizes)
    factor = _triangular(columns)
    norms = lengths(factor.mT)
    reach = lengths(norms * values)
    is_alive = norms * sizes > least**1.25 * reach[:, None]
    unit = numpy.where(is_alive, norms, 1 / numpy.where(sizes > 0, sizes, 1))
    projector = _free_directions(is_free, equalities / unit[:, None], least)
    scaled = numpy.where(is_alive[:, None], factor / unit[:, None], 0)
    singular, directions = _singular_values(product(scaled, projector))
    is_seen = singular > least * numpy.maximum(singular.max(axis=1, keepdims=True), 1)
    directions = product(directions, projector)
    roots = numpy.where(is_seen[..., None], directions / singular[..., None], 0) / unit[:, None]
    unseen = numpy.where(is_seen[..., None], 0, directions**2).sum(axis=1)
    return Spread(product(roots.mT, roots), unseen > least, is_seen.sum(axis=1), reach)
