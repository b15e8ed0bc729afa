"""The standard error of anything that is computed from a fit's parameters, to first order."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import named
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.source import Source
from hedepso_jax.problem.layout import Layout

# Applies a function of one fit's flat parameters, and of whatever else it has, to every fit.
AtEach = Callable[[Callable[..., PyTree], np.ndarray], PyTree]


def _layout(x: PyTree, axes: int) -> Layout:
    leaves, structure = jax.tree.flatten(named.keeping_order(x))
    complexes = tuple(place for place, leaf in enumerate(leaves) if np.iscomplexobj(leaf))
    return Layout(structure, tuple(np.shape(leaf)[axes:] for leaf in leaves), complexes)


def in_a_row(tree: PyTree, axes: int) -> PyTree:
    """With one axis for the fits, in the place of the first `axes`."""
    return named.map_in_order(lambda leaf: np.reshape(leaf, (-1, *np.shape(leaf)[axes:])), tree)


def shaped(tree: PyTree, shape: tuple[int, ...]) -> PyTree:
    """Undo `in_a_row`."""
    return named.map_in_order(lambda leaf: leaf.reshape(shape + leaf.shape[1:])[()], tree)


def _for_each_part(flag: Array, value: Array) -> Array:
    return flag * (1 + 1j if np.iscomplexobj(value) else 1)


def _differences(at: Callable[[np.ndarray], PyTree], x: np.ndarray, errors: np.ndarray) -> PyTree:
    """Central ones, over a step that is small beside each error, and large beside rounding."""
    steps = np.maximum(errors / 100, np.abs(x) * np.finfo(x.dtype).eps ** 0.5)
    steps = np.where(np.isfinite(errors) & (errors > 0), steps, 0).astype(x.dtype)

    def column(place: int) -> PyTree:
        shift = steps * (np.arange(x.shape[1]) == place)
        width = 2 * np.where(errors[:, place] == 0, 1, steps[:, place])
        return jax.tree.map(lambda a, b: ((a - b).T / width).T, at(x + shift), at(x - shift))

    return jax.tree.map(lambda *leaves: np.stack(leaves, -1), *map(column, range(x.shape[1])))


def _error(covariance: np.ndarray, slopes: Array) -> Array:
    """NaN for what depends on a parameter that has no finite error."""
    if np.iscomplexobj(slopes):
        return _error(covariance, slopes.real) + 1j * _error(covariance, slopes.imag)
    flat = slopes.reshape(len(slopes), -1, slopes.shape[-1]).astype(float)
    is_known = np.isfinite(np.diagonal(covariance, 0, 1, 2))[:, None]
    variance = np.sum(flat @ np.where(np.isfinite(covariance), covariance, 0) * flat, axis=-1)
    variance = np.where(((flat == 0) | is_known).all(axis=-1), np.maximum(variance, 0), np.nan)
    return np.sqrt(variance).reshape(slopes.shape[:-1])


def propagate(
    found: FitFields,
    function: Callable[..., PyTree],
    at_each: AtEach,
    is_host: bool,
    holds_bounds: bool = False,
) -> tuple[PyTree, PyTree]:
    """The values of `function(params, ...)` at the answers, and their errors.

    If the covariance `holds_bounds`, a parameter that is on one counts as fixed.
    """
    if found.covariance is None:
        raise ValueError("This fit was too large to have errors, so none can be propagated.")
    axes, layout = found.fun.ndim, _layout(found.x, found.fun.ndim)
    stepwise = found.at_bounds if found.stepwise is None else found.stepwise
    flags = stepwise if holds_bounds else jax.tree.map(np.logical_or, found.at_bounds, stepwise)
    flags = jax.tree.map(_for_each_part, flags, found.x)
    x, is_unknown = (layout.flatten(in_a_row(tree, axes), "x") for tree in (found.x, flags))
    x, order = np.asarray(x, found.fun.dtype), np.argsort(layout.written_order)
    covariance = in_a_row(found.covariance, axes)[:, order][:, :, order].astype(float)
    # A whole number has no error, and the others' were found with it held fixed.
    is_whole = np.isnan(np.diagonal(covariance, 0, 1, 2)) & (is_unknown == 0)
    is_whole &= np.isfinite(in_a_row(found.fun, axes)[:, None])
    covariance = np.where(is_whole[:, None] | is_whole[..., None], 0, covariance)

    def of_flat(values: Array, *others: Any) -> PyTree:
        return named.keeping_order(function(layout.unflatten(values), *others))

    at, slopes = functools.partial(at_each, of_flat), None
    values = at(x)
    try:
        slopes = None if is_host else at_each(jax.jacfwd(of_flat), x)
    except (TypeError, ValueError, NotImplementedError):  # it has no forward mode
        slopes = None
    with np.errstate(all="ignore"):
        if slopes is None or not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes)):
            rough = _differences(at, x, np.sqrt(np.diagonal(covariance, 0, 1, 2)))
            own = rough if slopes is None else slopes
            slopes = jax.tree.map(lambda a, b: np.where(np.isfinite(a), a, b), own, rough)
        errors = jax.tree.map(functools.partial(_error, covariance), slopes)
    return shaped(values, found.fun.shape), shaped(errors, found.fun.shape)


def predict(found: FitFields, source: Source, x: PyTree) -> tuple[PyTree, PyTree]:
    """The model at the predictor `x`, and its errors."""
    at_each = functools.partial(source.at_each, dtype=found.fun.dtype)
    return propagate(
        found,
        functools.partial(source.curve, x),
        at_each,
        source.problem.is_host,
        source.has_counts,
    )
