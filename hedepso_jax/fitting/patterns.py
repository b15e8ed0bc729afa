"""Whether residuals are more than independent noise. Every array has a row for each fit."""

import itertools
import math
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.types import Array
from hedepso_jax.problem import linearising, losses
from hedepso_jax.problem.losses import Loss

_FEW_SAMPLES = 50  # below which neighbours say too little
_MOST_SAMPLES = 4096  # a plain trend shows in these
_USUAL_TERMS, _MOST_TERMS, _HIGHEST_DEGREE = 21, 66, 5
_MOST_COLUMNS = 4


def _as_noise(loss: Loss, outputs: Array, columns: Array) -> tuple[Array, Array]:
    """Residuals that are about normal if the model is right, with their slopes."""
    numpy = trees.numpy_for(outputs, columns)
    if loss.name == "linear":
        return outputs, columns
    if loss.name != losses.POISSON:  # the outliers are expected
        return numpy.clip(outputs, -loss.scale, loss.scale), columns
    # Low counts are far from normal. With some fixed noise added, each has a variance of 1.
    means, counts = losses.halves(outputs)
    dither = np.random.default_rng(1837).normal(size=(1, means.shape[1]))
    unit = (means + 1) ** -0.5
    return (means - counts + dither) * unit, losses.halves(columns)[0] * unit[:, None]


def _monomials(variables: Array) -> Array:
    """Their products, (k, terms, n), from the lowest degree up."""
    numpy, count = trees.numpy_for(variables), variables.shape[1]
    centred = variables - variables.mean(axis=-1, keepdims=True)
    largest = numpy.abs(centred).max(axis=-1, keepdims=True)
    factors = centred / numpy.where(largest > 0, largest, 1)
    terms: dict[tuple[int, ...], Array] = {(): numpy.ones_like(factors[:, 0])}
    for degree in range(1, _HIGHEST_DEGREE + 1):
        if degree <= 2 or math.comb(count + degree, degree) <= _USUAL_TERMS:
            powers = itertools.combinations_with_replacement(range(count), degree)
            for term in itertools.islice(powers, _MOST_TERMS - len(terms)):
                terms[term] = terms[term[:-1]] * factors[:, term[-1]]
    return numpy.stack(list(terms.values()), axis=1)


def _has_trend(residuals: Array, columns: Array, predictors: Array | None) -> Array:
    """Whether adding some monomial to the model would gain more than chance allows.

    Each is tested by Student's t, after the model's own slopes and the monomials before it.
    Without predictors, the slopes and the order of the samples stand in for them.
    """
    numpy, (count, dim, size) = trees.numpy_for(residuals, columns), columns.shape
    known = np.arange(float(size))[None] if predictors is None else predictors
    variables = numpy.broadcast_to(known, (count, *known.shape))
    if predictors is None:
        variables = numpy.concatenate([variables, columns[:, :_MOST_COLUMNS]], axis=1)
    terms, is_sample = _monomials(variables), (residuals != 0) | (columns != 0).any(axis=1)
    rows = numpy.concatenate([columns, terms * is_sample[:, None], residuals[:, None]], axis=1)
    lengths = linearising.lengths(rows)[..., None]
    least = float(np.finfo(checks.float_type()).eps) ** 0.75

    def clear(rows: Array, place: Any) -> tuple[Array, tuple[Array, Array, Array]]:
        products = (rows * rows[:, place][:, None]).sum(axis=-1)
        is_new = products[:, place] > least
        shares = products / numpy.where(is_new, products[:, place], np.inf)[:, None]
        rows = rows - shares[..., None] * rows[:, place][:, None]
        return rows, (shares[:, -1] * products[:, -1], (rows[:, -1] ** 2).sum(axis=-1), is_new)

    rows, places = rows / numpy.where(lengths > 0, lengths, 1), np.arange(rows.shape[1] - 1)
    if checks.is_traced(rows):
        gains, rests, are_new = jax.lax.scan(clear, rows, places)[1]  # type: ignore[arg-type]
    else:
        steps = []
        for place in places:
            rows, step = clear(rows, place)
            steps.append(step)
        gains, rests, are_new = map(np.stack, zip(*steps, strict=True))
    freedom = is_sample.sum(axis=1)[None] - numpy.cumsum(are_new, axis=0)
    # This is about the square of a standard normal number (Hill 1970).
    squares = (freedom - 0.5) * numpy.log1p(gains / rests)
    return ((squares > 2 * math.log(100 * terms.shape[1])) & (freedom > 1))[dim:].any(axis=0)


def is_misfit(
    loss: Loss, outputs: Array, columns: Array, predictors: Array | None, chi2: Array, dof: Array
) -> Array:
    """`predictors` has a row for each, and `chi2` is NaN unless the size of the noise is known."""
    residuals, columns = _as_noise(loss, outputs, columns)
    size = residuals.shape[1]
    if loss.name == losses.POISSON:
        chi2, dof = losses.sum_of_squares(residuals), np.array([size])
    # Wilson and Hilferty's cube root of χ² is nearly normal.
    found = ((chi2 / dof) ** (1 / 3) - 1) * (4.5 * dof) ** 0.5 > linearising.PLAIN
    if loss.name == losses.POISSON:  # a count with the deviance d has a chance below exp(-d/2)
        found |= (loss.softened(outputs) ** 2).max(axis=1) > 2 * math.log(1000 * size)
    found |= linearising.pattern_in(residuals) > linearising.PLAIN
    if size >= _FEW_SAMPLES and predictors is not None and len(predictors) == 1:
        return found
    some = np.s_[..., :: -(-size // _MOST_SAMPLES)]
    known = None if predictors is None else predictors[some]
    return found | _has_trend(residuals[some], columns[some], known)
