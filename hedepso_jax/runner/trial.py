"""A few more calls of the host functions after the first population, since they have no trace.

They show whether the objective is noisy, and whether a function rounds to float32, which would hide
the short steps of finite differences in float64. If so, the search starts again to suit it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem.evaluation import valued
from hedepso_jax.problem.host import host
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.supervisor import Supervisor

_REPEATS = 4  # of a value with few digits, such as a count, whose draws may agree by chance
# The first steps are uneven, and one is shorter than float32 can take, so that its rounding shows.
_STEPS = np.array([0, 0.2, 2.7, 4.1, 2000]) * 2.0**-23
_MOST_CALLS = _REPEATS + len(_STEPS) - 1
# These are shares of a value. A sum in another order changes it by less than the first. A smooth
# function that the last step changes by the second is also changed by the others.
_ROUNDING, _VISIBLE = 1e-12, 1e-5
_ROUGH = 0.03  # of the change over the short steps: a miss of their parabola that spoils a slope


class Trial(NamedTuple):
    """What so many `calls` showed."""

    calls: int = 0
    is_noisy: bool = False
    is_rounded: bool = False


class Surprise(Exception):
    """The search must start again. The calls of its `trial` include the first population."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial


def _line(problem: Problem, x: np.ndarray) -> np.ndarray:
    """The points that lie `_STEPS` from `x`, toward the middle of the bounds."""
    low, high = map(np.asarray, problem.box.limits())
    size = np.minimum(np.where(x == 0, 1, np.abs(x)), high - low)
    size = size if problem.integrality is None else np.where(problem.integrality, 0, size)
    return x + _STEPS[:, None] * np.where(high - x >= x - low, size, -size)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """The relative change. A call that failed or was halted shows none."""
    size = np.abs([before, after]).max()
    return float(np.abs(after - before).max() / size) if 0 < size < np.inf else 0.0


@np.errstate(all="ignore")
def _is_rough(outputs: np.ndarray) -> bool:
    """Whether outputs at the short steps miss the parabola through the first three."""
    (b, c, d), changes = _STEPS[1:4], outputs[1:] - outputs[0]
    expected = d * ((d - c) / b * changes[0] - (d - b) / c * changes[1]) / (b - c)
    miss = np.abs(changes[2] - expected).max()
    return bool(
        miss > _ROUGH * np.abs(changes).max() and miss > 100 * _ROUNDING * np.abs(outputs).max()
    )


def run(job: Job, ledger: Ledger, supervisor: Supervisor, may_round: bool) -> Trial:
    """Evaluate the best point of a first population again, and then some points beside it."""
    problem, value, calls = job.problem, np.asarray(ledger.best_score.value), 0
    if ledger.search_evals - ledger.nfev < _MOST_CALLS or not np.isfinite(value):
        return Trial()
    hosts = {label: call for label, call in enumerate(job.evaluator.host_calls) if call}

    def outputs_at(x: np.ndarray) -> list[np.ndarray]:
        nonlocal calls
        point = problem.box.layout, x[None], None, np.ones(1, bool)
        found = [supervisor.call(call, label, *point) for label, call in hosts.items()]
        calls += int(found[-1][1][0])
        return [outputs[0] for outputs, _ in found]

    x = np.asarray(jax.device_get(problem.box).values(ledger.best))
    # A descent cannot average, but long steps see past the jitter of float32.
    can_average = problem.loss is None and job.algorithm._copes_with_noise
    least = max(_ROUNDING, 8 * np.finfo(x.dtype).eps) if can_average else _VISIBLE
    repeats, centre = _REPEATS if round(float(value), 4) == value else 1, None
    for _ in range(repeats if problem.is_host else 0):
        centre = outputs_at(x)
        if _change(value, np.asarray(valued(problem, centre[-1][None], False)[0][0])) > least:
            return Trial(calls, is_noisy=True)
    has_steps = job.algorithm.polish is not None or job.algorithm._stops_by_itself
    has_room = ledger.max_evals >= 2 * (ledger.nfev + _MOST_CALLS)
    _, *near, far = _line(problem, x)
    if not (may_round and has_steps and has_room and np.any(far != x)):
        return Trial(calls)
    centre = centre or outputs_at(x)
    lines = list(map(np.array, zip(centre, *map(outputs_at, near), strict=True)))
    is_rounded, level = any(map(_is_rough, lines)), [np.all(line == line[0]) for line in lines]
    if any(level) and not is_rounded:
        changes = np.array(list(map(_change, centre, outputs_at(far))))
        is_rounded = bool(np.any(changes[level] > _VISIBLE))
    return Trial(calls, is_rounded=is_rounded)


def _without_key(fun: Callable[..., Any], x: PyTree, key: object, *args: PyTree) -> Any:
    return fun(x, *args)


def applied(problem: Problem, trial: Trial) -> Problem:
    """The problem for the new start, with the calls so far charged to it."""
    problem = trees.changed(problem, spent=problem.spent + trial.calls)
    if not trial.is_noisy:
        return problem
    if problem.loss is not None:
        raise ValueError("A fit needs the same values every time. Fix the seed of its simulator.")
    call = problem.host_call.function
    function = host(functools.partial(_without_key, call.fun.content), call.vectorized)
    return trees.changed(problem, function=trees.Static(function), is_noisy=True)
