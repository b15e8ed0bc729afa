"""From the answers of a search to a `Fit`: their errors, and the reasons for doubt."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import notices, trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.core.types import Array
from hedepso_jax.fitting import curvature, data, maps, probing, verdict
from hedepso_jax.fitting.doubts import Doubt
from hedepso_jax.fitting.probing import Prober, Slopes
from hedepso_jax.fitting.result import Fit
from hedepso_jax.fitting.verdict import Answers, Verdict
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import batch
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.job import Job

_ENDINGS = np.array([Status.FINISHED, Status.CONVERGED, Status.TARGET_REACHED], np.int32)
_MOST_SLOPES = 200_000_000


def _refuse_column_against_row(frozen: Problem, count: int) -> None:
    """n·n residuals from a column of n, and from no data of that size, are a slip."""
    side = math.isqrt(count)
    own = [] if frozen.is_host else frozen.function
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves((own, trees.unwrap_static(frozen.data)))]
    is_square = side > 1 and side**2 == count
    if is_square and (side, 1) in shapes and all(math.prod(shape) < count for shape in shapes):
        raise ValueError(
            f"There are {side} x {side} residuals, because data of shape ({side}, 1) met a row "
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
        device: jax.Device,
        is_traced: bool,
        *,
        is_absolute: bool,
        measured: data.Data | None,
    ) -> None:
        problem = job.problem
        if is_traced and problem.uses_host:
            raise ValueError(
                "A fit with a host function cannot run inside jit, vmap or grad. Call it outside "
                "them; hp.each fits many data sets."
            )
        if measured is not None:
            data.check_size(measured)
        self._predictors = None if measured is None else data.predictors_of_samples(measured)
        self.is_cheap = not (problem.uses_host or workload_of(problem).is_costly)
        self._problem, self._device, self._is_absolute = problem, device, is_absolute
        self._omitted = np.zeros((), int) if measured is None else measured.omitted
        self._size, self._is_traced = probing.output_sizes(problem)[0], is_traced
        _refuse_column_against_row(problem, self._size)
        self._prober: Prober | None = None
        if max(self._size, problem.dim) * problem.dim > _MOST_SLOPES or problem.dim > 2000:
            notices.warn(
                f"The derivatives of {self._size:,} outputs in {problem.dim:,} variables are too "
                "large, so this fit has no errors. Bin the data, or use hp.minimize."
            )
            return
        self._prober = Prober(job, given, count, device, is_traced)
        is_chosen = getattr(job.algorithm, "gradient", "auto") != "auto" or not problem.loss
        if not (self._prober.has_forward_mode or problem.uses_host or is_chosen):
            notices.warn(
                "JAX cannot differentiate the model or a constraint in forward mode, so the fit "
                "takes finite differences, which are less exact. Give diffeqsolve "
                "adjoint=diffrax.ForwardMode(), and a callback a jax.custom_jvp. To accept "
                "differences, pass algorithm=hp.algorithm('auto', gradient='finite')."
            )

    def _failing_without_data(self, result: Result) -> Result:
        """A row whose points are all left out has a sum of 0, which is no fit."""
        numpy, parts = trees.numpy_for(result, self._omitted), curvature.is_needed(self._problem)
        is_empty = self._omitted * (1 + parts) == self._size
        is_empty = numpy.reshape(is_empty, (-1,) + (1,) * (result.fun.ndim - 1))
        fun = numpy.where(is_empty, np.nan, result.fun)
        status = numpy.where(is_empty, Status.NOT_FINITE.value, result.status)
        return dataclasses.replace(result, fun=fun, status=status)

    def added_to(self, result: Result) -> Fit:
        if np.ndim(self._omitted):
            result = self._failing_without_data(result)
        fields = {field.name: getattr(result, field.name) for field in dataclasses.fields(result)}
        if self._prober is None:
            return Fit(**fields)
        shape, layout = result.fun.shape, self._problem.box.layout
        search = dataclasses.replace(result, aux=None, history=None)
        search = jax.lax.stop_gradient(search) if self._is_traced else jax.device_get(search)
        flat = batch.by_place(search, shape)
        with np.errstate(all="ignore"):
            found, nfev, njev = batch.by_row(self._verdicts(self._prober, flat), shape)
            stderr = layout.unflatten(found.stderr)
        is_unfinished = ~search.success | ~(search.status[..., None] == _ENDINGS).any(axis=-1)
        order = trees.as_slice(layout.written_order)
        added = {
            "nfev": search.nfev + nfev,
            "njev": search.njev + njev,
            "at_bounds": layout.unflatten(found.at_bounds),
            "stderr": stderr,
            "covariance": found.covariance[..., order, :][..., order],
            "undetermined": layout.unflatten(found.undetermined),
            "stepwise": layout.unflatten(found.stepwise),
            "lopsided": layout.unflatten(found.lopsided),
            "aic": found.aic,
            "rivals": None if result.minima is None else found.rivals,
            "doubts": found.doubts | (is_unfinished * np.int32(Doubt.UNFINISHED)),
        }
        if self._problem.loss is not None:  # a likelihood does not say how many samples it has
            added |= {"reduced_chi2": found.reduced_chi2, "dof": found.dof, "bic": found.bic}
        if (evidence := search.evidence) is not None:  # the search has had a briefer look
            is_noise = evidence.leaves_noise & (found.doubts & Doubt.MISFIT.value == 0)
            added["evidence"] = dataclasses.replace(evidence, leaves_noise=is_noise)
        return Fit(**fields | added)

    def _verdicts(self, prober: Prober, flat: Result) -> tuple[Verdict, Array, Array]:
        """Also returns the evaluations and the Jacobians that each took."""
        numpy, count, dim = trees.numpy_for(flat), len(flat.fun), self._problem.dim
        layout, places, dtype = self._problem.box.layout, np.arange(count), flat.fun.dtype

        def rows_of(tree: Any, *lead: int) -> Array:
            tree = jax.tree.map(lambda a: a.reshape(-1, *a.shape[len(lead) :]), tree)
            return layout.flatten(tree, "x").reshape(*lead, dim).astype(dtype)

        values, omitted = rows_of(flat.x, count), numpy.ravel(self._omitted).astype(np.int32)
        minima: tuple[Array, Array] = values[:, None][:, :0], flat.fun[:, None][:, :0]
        if flat.minima is not None:
            minima = rows_of(flat.minima.x, *flat.minima.fun.shape), flat.minima.fun
        # After Ctrl-C nothing more is evaluated.
        fun = numpy.where(flat.status == Status.INTERRUPTED.value, np.nan, flat.fun)
        answers = Answers(values, fun, omitted[places % len(omitted)], *minima)
        needs_second = curvature.is_needed(self._problem)
        has_autodiff = prober.has_forward_mode and bool(prober.second_order) == needs_second
        is_map = count >= maps.LEAST_FITS and self._problem.loss is not None
        if self._is_traced or not (is_map and has_autodiff):
            return self._in_batches(prober, answers, places)
        static: dict[str, Any] = {
            "second_order": prober.second_order,
            "is_absolute": self._is_absolute,
        }
        given = self._problem, answers, self._predictors, self._device
        verdicts, is_void = maps.judge(*given, **static)
        found = verdicts, np.ones(count, np.int32), np.full(count, 1 + needs_second, np.int32)
        if len(again := np.flatnonzero(is_void)):
            mended = self._in_batches(prober, answers, again)
            for whole, part in zip(*map(jax.tree.leaves, (found, mended)), strict=True):
                whole[again] = part
        return found

    def _in_batches(
        self, prober: Prober, answers: Answers, places: np.ndarray
    ) -> tuple[Verdict, Array, Array]:
        numpy, count, parts = trees.numpy_for(answers), len(places), []
        for first in range(0, count, prober.batch):
            chosen = places[np.minimum(first + np.arange(prober.batch), count - 1)]
            some = Answers(*(array[chosen] for array in answers))
            parts.append(self._verdict(prober, chosen, some))
        return jax.tree.map(lambda *leaves: numpy.concatenate(leaves)[:count], *parts)

    def _verdict(
        self, prober: Prober, places: np.ndarray, answers: Answers
    ) -> tuple[Verdict, Array, Array]:
        if self._is_traced or np.isfinite(answers.fun).any():
            slopes = prober.slopes(places, answers.values)
        else:
            blank = np.zeros((len(places), self._problem.dim + 1, self._size))
            slopes = Slopes(blank[:, 0], blank[:, 1:], False, 0, 0)
            if curvature.is_needed(self._problem):
                flat = np.zeros((len(places), self._problem.dim, self._problem.dim, 1))
                slopes = slopes._replace(curvature=curvature.Curvature(flat[:, 0], flat))
        nfev, njev = (np.full(len(places), count, np.int32) for count in (slopes.nfev, slopes.njev))
        found = verdict.judge(self._problem, answers, slopes, self._predictors, self._is_absolute)
        return found, nfev, njev
