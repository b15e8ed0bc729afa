"""From the end of a run to its Result."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.findings import Minima
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.result import History, Result, Status
from hedepso_jax.core.types import Flag
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.job import Job
from hedepso_jax.search.records import Findings

_SAME_VALUE = 1e-6  # of its size, or of 1


class Outcome(NamedTuple):
    """All of a run that its Result needs. `is_complete` says that the polish is over too."""

    ledger: Ledger
    history: History | None
    is_complete: Flag
    findings: Findings | None = None


def as_result(job: Job, outcome: Outcome, reason: Status = Status.RUNNING) -> Result:
    """The Result of one run or of a batch, with a flat x. `reason` is why some are incomplete.

    Outside a trace this works in NumPy, so that nothing compiles.
    """
    numpy = trees.numpy_for(outcome)
    ledger, history = outcome.ledger, outcome.history
    value, violation = ledger.best_score.value, ledger.best_score.violation
    violation = numpy.zeros_like(value) if violation is None else violation
    fun = value + numpy.asarray(job.problem.offset, value.dtype)
    box = job.problem.box if numpy is jnp else jax.device_get(job.problem.box)
    status = numpy.full(value.shape, Status.FINISHED.value, np.int32)
    for code, holds in (  # later ones take precedence
        (Status.CONVERGED, ledger.has_converged),
        (Status.UNBOUNDED, box.has_run_away(ledger.best)),
        (Status.TARGET_REACHED, ledger.has_reached_target),
        (Status.INFEASIBLE, violation != 0),
        (Status.NOT_FINITE, ~numpy.isfinite(fun)),
        (reason, ~numpy.asarray(outcome.is_complete)),
    ):
        status = numpy.where(holds, np.int32(code), status)
    if history is not None and job.record_evals is not None:
        is_final = job.record_evals >= ledger.spent[..., None]
        final = (ledger.nfev, fun, violation)
        records = zip(final, (history.nfev, history.fun, history.violation), strict=True)
        nfev, funs, violations = (numpy.where(is_final, a[..., None], b) for a, b in records)
        history = History(nfev, funs, violations, history.diversity)
    result = Result(
        ledger.best, fun, violation, ledger.nfev, ledger.njev, ledger.nit, status, history
    )
    if outcome.findings is None:
        return result
    evidence, minima = outcome.findings
    if minima is not None:
        offset = numpy.asarray(job.problem.offset, value.dtype)
        minima = _led_by(
            result, dataclasses.replace(minima, fun=minima.fun + offset), evidence.hits
        )
    return dataclasses.replace(result, evidence=evidence, minima=minima)


@np.errstate(invalid="ignore")
def _led_by(answer: Result, minima: Minima, hits: jax.Array) -> Minima:
    """Put a usable answer first. It takes the place of the nearest minimum of its value, if any.

    Unless several minima have that value, its count is that of the `hits`, as in the message.
    """
    numpy, places = trees.numpy_for(answer, minima), np.arange(minima.fun.shape[-1])
    x, fun = answer.x[..., None, :], answer.fun[..., None]
    share = max(_SAME_VALUE, 1e4 * float(np.finfo(fun.dtype).eps))
    is_same = minima.fun - fun <= share * (abs(fun) + 1)
    distances = numpy.where(is_same, abs(minima.x - x).max(axis=-1), np.inf)
    has_own = is_same.any(axis=-1, keepdims=True)
    own = numpy.where(has_own, distances.argmin(axis=-1)[..., None], len(places))
    is_usable = numpy.isfinite(fun) & (answer.violation[..., None] == 0)
    leads = is_usable & (places == 0)
    source = numpy.where(leads, own, places - (is_usable & (places <= own))).clip(0, places[-1])
    funs, counts = (numpy.take_along_axis(each, source, -1) for each in (minima.fun, minima.count))
    points = numpy.where(
        leads[..., None], x, numpy.take_along_axis(minima.x, source[..., None], -2)
    )
    funs = numpy.where(leads, fun, numpy.where(funs < np.inf, funs, np.nan))
    is_alone = is_same.sum(axis=-1, keepdims=True) < 2
    return Minima(points, funs, numpy.where(leads & is_alone, hits[..., None], counts))


def in_structure(problem: Problem, flat: Result) -> Result:
    """Give a Result the user's variables in the place of its coordinates."""
    box, integrality = problem.box, problem.integrality
    if not checks.is_traced(flat):
        box, integrality = jax.device_get((box, integrality))
    at_bounds = box.layout.unflatten(box.at_bounds(flat.x, integrality))
    minima = flat.minima
    if minima is not None:
        is_listed = minima.fun[..., None] < np.inf
        values = trees.numpy_for(flat).where(is_listed, box.values(minima.x), np.nan)
        minima = dataclasses.replace(minima, x=box.layout.unflatten(values))
    return dataclasses.replace(flat, x=box.point(flat.x), at_bounds=at_bounds, minima=minima)
