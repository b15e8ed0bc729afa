"""The errors of some answers, and the reasons to doubt them. Every array has a row for each."""

from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.types import Array
from hedepso_jax.fitting import differences, patterns, probing, uncertainty
from hedepso_jax.fitting.doubts import Doubt
from hedepso_jax.fitting.probing import Slopes
from hedepso_jax.fitting.uncertainty import Spread
from hedepso_jax.problem import constraints, linearising
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.problem import Problem


class Answers(NamedTuple):
    """What the search found, as flat values. `omitted` counts the residuals that are gaps."""

    values: Array
    fun: Array
    omitted: Array
    minima_values: Array
    minima_fun: Array


class Verdict(NamedTuple):
    stderr: Array
    covariance: Array
    at_bounds: Array
    undetermined: Array
    stepwise: Array
    lopsided: Array
    reduced_chi2: Array
    dof: Array
    aic: Array
    bic: Array
    rivals: Array
    doubts: Array


def _eps() -> float:
    return float(np.finfo(checks.float_type()).eps)


def _diagonal(matrices: Array) -> Array:
    return trees.numpy_for(matrices).diagonal(matrices, 0, -2, -1)


def _spread(
    problem: Problem, values: Array, slopes: Slopes, equalities: Array, sizes: Array
) -> Spread:
    """From the slopes, with the weights of the loss as in SciPy; or else from the curvature."""
    numpy, is_free = trees.numpy_for(values, slopes.columns), probing.is_continuous(problem)
    if slopes.curvature is None:
        assert problem.loss is not None
        columns, least = slopes.columns, _eps() ** (0.4 if slopes.are_differences else 0.75)
        if problem.loss.name != "linear":
            columns = columns * numpy.sqrt(problem.loss.weights(slopes.outputs, numpy))[:, None]
        return uncertainty.spread_of(columns, equalities, is_free, values, sizes, least)
    # Where a variable is not at the bottom of a bowl, the Hessian need not be positive.
    blur = numpy.abs(_diagonal(slopes.curvature.hessians[..., 0])) ** -0.5
    is_held = is_on = _is_on_bound(problem, values, numpy.minimum(_eps() ** 0.5 * sizes, blur))
    if slopes.rises is not None:
        is_held = is_on | (slopes.rises > 1)
    held = numpy.eye(problem.dim)[None] * (is_held | ~is_free[None])[:, None]
    equalities = numpy.concatenate([equalities, held], axis=1)
    least = _eps() ** (0.2 if slopes.are_differences else 0.4)
    columns = uncertainty.as_columns(slopes.curvature, equalities, sizes, least)
    spread = uncertainty.spread_of(columns, equalities, is_free, 0 * values, sizes, least)
    return spread._replace(rank=spread.rank + (is_on & is_free[None]).sum(axis=1))


def judge(
    problem: Problem, answers: Answers, slopes: Slopes, predictors: Array | None, is_absolute: bool
) -> Verdict:
    """The covariance is s²·(JᵀJ)⁻¹, as in SciPy, or else a likelihood's inverse Hessian."""
    numpy, size = trees.numpy_for(answers, slopes.outputs), probing.output_sizes(problem)[0]
    (low, high), is_continuous = problem.box.limits(), probing.is_continuous(problem)
    if (loss := problem.loss) is None:
        answers = answers._replace(fun=2 * answers.fun, minima_fun=2 * answers.minima_fun)
    is_valid = numpy.isfinite(answers.fun) & numpy.isfinite(slopes.outputs[:, :size]).all(axis=1)

    def known(array: Array) -> Array:
        is_known = numpy.isfinite(array) & is_valid.reshape(-1, *[1] * (array.ndim - 1))
        return numpy.where(is_known, array, 0).astype(float)

    columns = known(slopes.columns) * is_continuous[None, :, None]
    values = numpy.nan_to_num(answers.values)
    sizes = differences.usual_sizes(problem.box, values)
    equalities, is_held = _constraints(
        problem, slopes.outputs[:, size:], columns[..., size:], sizes
    )
    outputs, columns = known(slopes.outputs[:, :size]), columns[..., :size]
    bends = jax.tree.map(known, slopes.curvature)
    slopes = slopes._replace(outputs=outputs, columns=columns, curvature=bends)
    spread = _spread(problem, values, slopes, equalities, sizes)

    is_whole = ~is_continuous & numpy.less(low, high)
    samples = size // (1 + (bends is not None)) - answers.omitted
    fitted, is_stepwise = spread.rank + is_whole.sum(), numpy.zeros(values.shape, bool)
    if slopes.rises is not None:
        noise = 1 if is_absolute else (answers.fun / numpy.maximum(samples - fitted, 1))[:, None]
        is_stepwise = (slopes.rises > noise) & is_valid[:, None]
    fitted = fitted + is_stepwise.sum(axis=1)
    freedom = samples - fitted
    reduced = numpy.where(is_valid & (freedom > 0), answers.fun / freedom, np.nan)
    variance = numpy.ones_like(reduced) if is_absolute else reduced
    covariance = spread.covariance * variance[:, None, None]
    errors = numpy.sqrt(_diagonal(covariance))
    is_unseen = (spread.is_unseen | numpy.isnan(errors)) & is_continuous[None] & is_valid[:, None]
    rounding = (max(4 * _eps(), 1e-9) * spread.reach) ** 2
    blur = numpy.sqrt(_diagonal(spread.covariance) * numpy.fmax(variance, rounding / size)[:, None])
    blur = blur if bends is None else numpy.abs(_diagonal(bends.hessians[..., 0])) ** -0.5
    is_on = _is_on_bound(problem, values, numpy.minimum(_eps() ** 0.5 * sizes, blur))
    if bends is None:
        is_free = ~(is_on.any(axis=1) | is_held)
        is_unseen |= (is_free & _holds_no_noise(slopes, spread))[:, None] & is_continuous[None]
    is_unseen &= ~is_stepwise
    is_loose = is_unseen | (errors > _ranges(problem, values))
    is_lopsided = (_is_on_bound(problem, values, errors) | is_loose | is_stepwise) & ~is_on

    near = numpy.maximum(numpy.fmax(errors, blur), _eps() ** 0.3 * numpy.abs(values))
    near = numpy.where(is_loose | is_stepwise, np.inf, near)
    rivals, are_twins = _rivals(answers, variance, near, rounding)
    reasons = {
        Doubt.UNFINISHED: (spread.reach > 0) & (spread.reach < squarable()[0]),
        Doubt.AT_BOUND: (is_on & is_continuous[None]).any(axis=1) | is_held,
        Doubt.UNDETERMINED: is_loose.any(axis=1),
        Doubt.RIVAL: (rivals & ~are_twins).any(axis=1),
    }
    if loss is not None:
        chi2 = answers.fun if is_absolute else answers.fun * np.nan
        is_misfit = patterns.is_misfit(loss, outputs, columns, predictors, chi2, freedom)
        reasons[Doubt.MISFIT] = is_misfit & (answers.fun > rounding) & is_valid
    doubts: Any = sum(holds * np.int32(doubt) for doubt, holds in reasons.items())
    is_blank = is_unseen | is_on | is_stepwise | is_whole[None] | ~is_valid[:, None]
    covariance = _blanked(covariance, is_blank, is_unseen, numpy.equal(low, high))
    stderr = numpy.sqrt(_diagonal(covariance))
    # Twice the negative log-likelihood, up to a constant. An unknown variance is fitted too.
    deviance = answers.fun if is_absolute else samples * numpy.log(answers.fun / samples)
    criteria = freedom, deviance + 2 * fitted, deviance + numpy.log(samples) * fitted
    flags = is_on, is_loose, is_stepwise, is_lopsided & is_continuous[None] & is_valid[:, None]
    return Verdict(stderr, covariance, *flags, reduced, *criteria, rivals, doubts.astype(np.int32))


def _holds_no_noise(slopes: Slopes, spread: Spread) -> Array:
    """Whether the residuals are a visible part of the model, and a step could remove them all.

    They then say nothing about the errors. A model that fades toward data of zeros ends so.
    """
    squares = (slopes.outputs**2).sum(axis=1)
    gradient = (slopes.columns * slopes.outputs[:, None]).sum(axis=2)
    removable = (gradient[:, None] * spread.covariance * gradient[..., None]).sum(axis=(1, 2))
    return (removable > 0.99 * squares) & (squares > (1e-3 * spread.reach) ** 2)


def squarable() -> tuple[float, float]:
    """The sizes of data whose residuals the working precision can square and add up."""
    info = np.finfo(checks.float_type())
    return 1e4 * float(info.tiny) ** 0.5, float(info.max) ** 0.5 / 100


def _is_on_bound(problem: Problem, values: Array, near: Array) -> Array:
    """An algorithm without a descent ends `near` a bound, and not on it."""
    numpy, box, (low, high) = trees.numpy_for(values), problem.box, problem.box.limits()
    is_on = numpy.minimum(values - low[None], high[None] - values) <= near
    if box.chart is not None:
        is_on &= ~box.chart.has(Kind.PERIODIC)[None]
    whole = box.at_bounds(box.coordinates(values), problem.integrality)
    return numpy.where(probing.is_continuous(problem)[None], is_on, whole)


def _ranges(problem: Problem, values: Array) -> Array:
    """The error that would span each variable's whole range."""
    numpy, (low, high) = trees.numpy_for(problem.box, values), problem.box.limits()
    if (chart := problem.box.chart) is None:
        return (high - low)[None]
    logarithmic = values * numpy.log(high / low)[None]
    return numpy.where(chart.has(Kind.LOG)[None], logarithmic, (high - low)[None])


def _constraints(
    problem: Problem, values: Array, columns: Array, sizes: Array
) -> tuple[Array, Array]:
    """The slopes of the equalities, (k, m, D), and whether an inequality holds each answer."""
    numpy, (_, *lengths) = trees.numpy_for(values, columns), probing.output_sizes(problem)
    if not values.shape[1]:
        return columns.mT, numpy.zeros(len(values), bool)
    _, low, high = constraints.join(problem.conditions, list(map(numpy.zeros, lengths)), (), numpy)
    pairs = zip(problem.conditions, lengths, strict=True)
    is_equality = numpy.concatenate([numpy.broadcast_to(c.is_equality, n) for c, n in pairs])[None]
    room = numpy.minimum(values - low[None], high[None] - values)
    is_tight = room <= _eps() ** 0.4 * numpy.abs(columns * sizes[..., None]).sum(axis=1)
    return (columns * is_equality[:, None]).mT, (is_tight & ~is_equality).any(axis=1)


def _rivals(answers: Answers, variance: Array, near: Array, rounding: Array) -> tuple[Array, Array]:
    """Which minima lie elsewhere and fit about as well, and which fit just as well."""
    numpy, rise = trees.numpy_for(answers), answers.minima_fun - answers.fun[:, None]
    gaps = numpy.abs(answers.minima_values - answers.values[:, None])
    are_twins = rise <= (_eps() ** 0.5 * numpy.abs(answers.fun) + rounding)[:, None]
    fits = are_twins | (rise <= linearising.RIVAL * variance[:, None])
    return fits & (gaps > near[:, None]).any(axis=2), are_twins


def _blanked(covariance: Array, is_blank: Array, is_unseen: Array, is_fixed: Array) -> Array:
    """NaN for what has no error, infinity for what has no limit, and 0 for what cannot move."""
    numpy = trees.numpy_for(covariance, is_blank)
    covariance = numpy.where(is_blank[:, None] | is_blank[..., None], np.nan, covariance)
    is_diagonal = numpy.eye(len(is_fixed), dtype=bool)[None]
    covariance = numpy.where(is_diagonal & is_unseen[..., None], np.inf, covariance)
    return numpy.where((is_fixed[None] | is_fixed[:, None])[None], 0, covariance)
