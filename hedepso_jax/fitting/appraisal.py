"""From the answers of a search to a `Fit`: their errors, and the reasons for doubt."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, notices, trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.core.types import Array
from hedepso_jax.fitting import probing, uncertainty
from hedepso_jax.fitting.doubts import Doubt
from hedepso_jax.fitting.probing import Prober, Slopes
from hedepso_jax.fitting.result import Fit
from hedepso_jax.problem import constraints, linearising
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import batch
from hedepso_jax.runner.compiling import traces
from hedepso_jax.runner.job import Job

_RIVAL = 9  # the rise in χ² within which a minimum fits about as well: three deviations
_PATTERN = 4  # deviations of the residuals' pattern or of χ², beyond which it is no chance
_REPEATS = 4  # of the best value, by which a search that ran out of budget is trusted
_MOST_SLOPES = 200_000_000


class Answers(NamedTuple):
    """Some answers of the search, flat and with a row for each."""

    values: Array
    fun: Array
    at_bounds: Array
    omitted: Array
    minima_values: Array
    minima_fun: Array


class Verdict(NamedTuple):
    covariance: Array
    at_bounds: Array
    undetermined: Array
    reduced_chi2: Array
    rivals: Array
    doubts: Array
    nfev: Array
    njev: Array


def _count_residuals(frozen: Problem) -> int:
    assert frozen.loss is not None
    if isinstance(frozen.function, traces.Bound):
        return int(frozen.function.trace.jaxpr.outvars[0].aval.size)  # type: ignore[attr-defined]
    return frozen.loss.size or 0


def _refuse_column_against_row(frozen: Problem, count: int) -> None:
    """n·n residuals from a column of n, and from no data of that size, are a slip."""
    side = math.isqrt(count)
    own = [] if frozen.is_host else frozen.function
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((own, trees.unwrap_static(frozen.data)))]
    if side > 1 and side**2 == count and (side, 1) in shapes:  # noqa: SIM102
        if all(math.prod(shape) < count for shape in shapes):
            raise ValueError(
                f"There are {side} × {side} residuals, because data of shape ({side}, 1) met a row "
                f"of {side} and were broadcast. Pass that column as .ravel(). If you do want every "
                "pair, add its axis inside the function, as in y[:, None]."
            )


class Appraiser:
    """Made before the search, so that a fault shows at once. `job` is frozen."""

    def __init__(
        self,
        job: Job,
        given: Problem,
        count: int,
        is_traced: bool,
        *,
        is_absolute: bool,
        omitted: Array,
    ) -> None:
        problem = job.problem
        if is_traced and problem.uses_host:
            raise ValueError(
                "A fit with a host function cannot run inside jit, vmap or grad. Call it outside "
                "them; hp.each fits many data sets."
            )
        self._problem, self._is_absolute, self._omitted = problem, is_absolute, omitted
        self._size, self._is_traced = _count_residuals(problem), is_traced
        _refuse_column_against_row(problem, self._size)
        self._prober: Prober | None = None
        if max(self._size, problem.dim) * problem.dim > _MOST_SLOPES or problem.dim > 2000:
            notices.warn(
                f"The Jacobian of {self._size:,} residuals in {problem.dim:,} variables is too "
                "large, so this fit has no errors. Bin the data, or use hp.minimize."
            )
            return
        self._prober = Prober(job, given, count, is_traced)
        is_chosen = getattr(job.algorithm, "gradient", "auto") != "auto"
        if not (self._prober.has_forward_mode or problem.uses_host or is_chosen):
            notices.warn(
                "JAX cannot differentiate the model or a constraint in forward mode, so the fit "
                "takes finite differences, which are less exact. Give diffeqsolve "
                "adjoint=diffrax.ForwardMode(), and a callback a jax.custom_jvp. To accept "
                "differences, pass algorithm=hp.algorithm('auto', gradient='finite')."
            )

    def added_to(self, result: Result) -> Fit:
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        if self._prober is None:
            return Fit(**fields)
        shape, layout = result.fun.shape, self._problem.box.layout
        search = dataclasses.replace(result, aux=None, history=None)
        search = jax.lax.stop_gradient(search) if self._is_traced else jax.device_get(search)
        numpy, flat = trees.numpy_for(search), batch.by_place(search, shape)
        with np.errstate(all="ignore"):
            found = batch.by_row(self._verdicts(self._prober, flat), shape)
            stderr = layout.unflatten(numpy.sqrt(numpy.diagonal(found.covariance, 0, -2, -1)))
        is_unfinished = ~search.success | ~_is_done(search)
        added = {
            "nfev": search.nfev + found.nfev,
            "njev": search.njev + found.njev,
            "at_bounds": layout.unflatten(found.at_bounds),
            "stderr": stderr,
            "covariance": found.covariance,
            "undetermined": layout.unflatten(found.undetermined),
            "reduced_chi2": found.reduced_chi2,
            "rivals": None if result.minima is None else found.rivals,
            "doubts": found.doubts | (is_unfinished * np.int32(Doubt.UNFINISHED)),
        }
        with np.errstate(over="ignore"):
            return Fit(**fields | (added if self._is_traced else jax.device_put(added)))

    def _verdicts(self, prober: Prober, flat: Result) -> Verdict:
        numpy, count, dim = trees.numpy_for(flat), len(flat.fun), self._problem.dim
        layout, places, dtype = self._problem.box.layout, np.arange(count), flat.fun.dtype

        def rows_of(tree: Any, *lead: int) -> Array:
            tree = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(lead) :]), tree)
            return layout.flatten(tree, "x").reshape(*lead, dim).astype(dtype)

        values, omitted = rows_of(flat.x, count), numpy.ravel(self._omitted)
        # Flags lose the parts of a complex number, so the values say which is on a bound.
        is_on = self._problem.box.at_bounds(
            self._problem.box.coordinates(values), self._problem.integrality
        )
        minima: tuple[Array, Array] = values[:, None][:, :0], flat.fun[:, None][:, :0]
        if flat.minima is not None:
            minima = rows_of(flat.minima.x, *flat.minima.fun.shape), flat.minima.fun
        # After Ctrl-C nothing more is evaluated.
        fun = numpy.where(flat.status == Status.INTERRUPTED.value, np.nan, flat.fun)
        answers = Answers(values, fun, is_on, omitted[places % len(omitted)], *minima)
        parts = []
        for first in range(0, count, prober.batch):
            chosen = np.minimum(first + np.arange(prober.batch), count - 1)
            some = Answers(*(array[chosen] for array in answers))
            parts.append(self._verdict(prober, chosen, some))
        return jax.tree.map(lambda *leaves: numpy.concatenate(leaves)[:count], *parts)

    def _verdict(self, prober: Prober, places: np.ndarray, answers: Answers) -> Verdict:
        numpy, problem, size = trees.numpy_for(answers), self._problem, self._size
        eps = float(np.finfo(answers.values.dtype).eps)
        if self._is_traced or np.isfinite(answers.fun).any():
            slopes = prober.slopes(places, answers.values)
        else:
            blank = np.zeros((len(places), problem.dim + 1, size))
            slopes = Slopes(blank[:, 0], blank[:, 1:], False, 0, 0)
        is_valid = numpy.isfinite(answers.fun) & numpy.isfinite(slopes.outputs[:, :size]).all(1)
        is_known = numpy.isfinite(slopes.columns) & prober.is_continuous[None, :, None]
        columns = numpy.where(is_known & is_valid[:, None, None], slopes.columns, 0).astype(float)
        residuals = numpy.where(is_valid[:, None], slopes.outputs[:, :size], 0).astype(float)
        sizes = numpy.nan_to_num(probing.usual_sizes(problem.box, answers.values))
        equalities, is_held = _constraints(
            problem, slopes.outputs[:, size:], columns[..., size:], sizes, eps
        )

        assert problem.loss is not None
        fitted = columns[..., :size]
        if problem.loss.name != "linear":
            fitted = fitted * numpy.sqrt(problem.loss.weights(residuals, numpy))[:, None]
        least = eps**0.4 if slopes.are_differences else eps**0.75
        spread = uncertainty.spread_of(fitted, equalities, prober.is_continuous, sizes, least)

        low, high = problem.box.limits()
        is_whole = ~prober.is_continuous & numpy.less(low, high)
        freedom = size - answers.omitted - spread.rank - is_whole.sum()
        reduced = numpy.where(is_valid & (freedom > 0), answers.fun / freedom, np.nan)
        variance = numpy.ones_like(reduced) if self._is_absolute else reduced
        covariance = spread.covariance * variance[:, None, None]
        errors = numpy.sqrt(numpy.diagonal(covariance, 0, -2, -1))
        is_unseen = (spread.is_unseen | numpy.isnan(errors)) & prober.is_continuous[None]
        is_unseen &= is_valid[:, None]
        is_loose = is_unseen | (errors > _ranges(problem, answers.values))
        # An algorithm without a descent ends beside a bound, and not on it.
        gap = numpy.minimum(answers.values - low[None], high[None] - answers.values)
        is_on = (gap <= numpy.minimum(eps**0.5 * sizes, errors / 1000)) & _has_walls(problem)[None]
        is_on = answers.at_bounds | (is_on & prober.is_continuous[None])
        is_blank = is_unseen | is_on | is_whole[None] | ~is_valid[:, None]

        rounding = (eps**0.6 * spread.reach) ** 2
        rivals, are_twins = _rivals(
            answers, variance, numpy.where(is_loose, np.inf, errors), sizes, rounding, eps
        )
        pattern = linearising.pattern_in(residuals)
        if self._is_absolute:
            pattern = numpy.fmax(pattern, (reduced ** (1 / 3) - 1) * numpy.sqrt(4.5 * freedom))
        reasons = {
            Doubt.AT_BOUND: (is_on & prober.is_continuous[None]).any(axis=1) | is_held,
            Doubt.UNDETERMINED: is_loose.any(axis=1),
            Doubt.RIVAL: (rivals & ~are_twins).any(axis=1),
            Doubt.MISFIT: (pattern > _PATTERN) & (answers.fun > rounding),
        }
        doubts: Any = sum(holds * np.int32(doubt) for doubt, holds in reasons.items())
        counts = (numpy.full(len(places), n, np.int32) for n in (slopes.nfev, slopes.njev))
        covariance = _blanked(covariance, is_blank, is_unseen, numpy.equal(low, high))
        return Verdict(
            covariance, is_on, is_loose, reduced, rivals, doubts.astype(np.int32), *counts
        )


def _is_done(search: Result) -> Array:
    """To spend the budget is all that most algorithms do. `"auto"` should have some evidence."""
    status, evidence = search.status, search.evidence
    is_spent, has_converged = status == Status.FINISHED.value, status == Status.CONVERGED.value
    if evidence is not None:
        is_spent &= evidence.hits + evidence.searches >= _REPEATS
        has_converged &= evidence.hits + evidence.searches >= 2
    return is_spent | has_converged | (status == Status.TARGET_REACHED.value)


def _has_walls(problem: Problem) -> Array:
    chart = problem.box.chart
    return np.ones(problem.dim, bool) if chart is None else ~chart.has(Kind.PERIODIC)


def _ranges(problem: Problem, values: Array) -> Array:
    """The error that would span each variable's whole range."""
    numpy, (low, high), chart = (
        trees.numpy_for(problem.box, values),
        problem.box.limits(),
        problem.box.chart,
    )
    if chart is None:
        return (high - low)[None]
    return numpy.where(
        chart.has(Kind.LOG)[None], values * numpy.log(high / low)[None], (high - low)[None]
    )


def _constraints(
    problem: Problem, values: Array, columns: Array, sizes: Array, eps: float
) -> tuple[Array, Array]:
    """The slopes of the equalities, (k, m, D), and whether an inequality holds each answer."""
    numpy = trees.numpy_for(values, columns)
    if not values.shape[1]:
        return columns.mT, numpy.zeros(len(values), bool)
    lengths = [_length(condition) for condition in problem.conditions]
    _, low, high = constraints.join(
        problem.conditions, [numpy.zeros(n) for n in lengths], (), numpy
    )
    pairs = zip(problem.conditions, lengths, strict=True)
    is_equality = numpy.concatenate([numpy.broadcast_to(c.is_equality, n) for c, n in pairs])[None]
    room = numpy.minimum(values - low[None], high[None] - values)
    is_tight = room <= eps**0.4 * numpy.abs(columns * sizes[..., None]).sum(axis=1)
    return (columns * is_equality[:, None]).mT, (is_tight & ~is_equality).any(axis=1)


def _length(condition: constraints.Condition) -> int:
    return condition.size or condition.function.trace.jaxpr.outvars[0].aval.size


def _rivals(
    answers: Answers, variance: Array, errors: Array, sizes: Array, rounding: Array, eps: float
) -> tuple[Array, Array]:
    """Which minima lie elsewhere and fit about as well, and which fit just as well."""
    numpy, rise = trees.numpy_for(answers), answers.minima_fun - answers.fun[:, None]
    near = numpy.maximum(errors, eps**0.3 * sizes)[:, None]
    is_elsewhere = (numpy.abs(answers.minima_values - answers.values[:, None]) > near).any(axis=2)
    are_twins = rise <= (eps**0.5 * answers.fun + rounding)[:, None]
    return is_elsewhere & (are_twins | (rise <= _RIVAL * variance[:, None])), are_twins


def _blanked(covariance: Array, is_blank: Array, is_unseen: Array, is_fixed: Array) -> Array:
    """NaN for what has no error, infinity for what has no limit, and 0 for what cannot move."""
    numpy = trees.numpy_for(covariance, is_blank)
    covariance = numpy.where(is_blank[:, None] | is_blank[..., None], np.nan, covariance)
    is_diagonal = numpy.eye(len(is_fixed), dtype=bool)[None]
    covariance = numpy.where(is_diagonal & is_unseen[..., None], np.inf, covariance)
    return numpy.where((is_fixed[None] | is_fixed[:, None])[None], 0, covariance).astype(
        checks.float_type()
    )
