"""A few more calls of a host objective after its first population, since it has no trace to read.

They show whether it is noisy, and whether it rounds to float32, which would hide the short steps of
finite differences in float64. If so, the search starts again in a way that suits it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import PyTree
from hedepso_jax.descent.averaging import LEAST_EVALS
from hedepso_jax.problem.evaluation import valued
from hedepso_jax.problem.host import host
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.supervisor import Supervisor

_REPEATS = 4  # of a value with few digits, such as a count, whose draws may agree by chance
_MOST_CALLS = _REPEATS + 2
_SHORT_STEP, _LONG_STEP = 2.0**-26, 2.0**-12  # those of differences in float64 and in float32
# These are shares of a value. A sum in another order changes it by less than the first. A smooth
# function that the long step changes by the second is also changed by the short one.
_ROUNDING, _VISIBLE = 1e-12, 1e-5


class Trial(NamedTuple):
    """What so many `calls` showed."""

    calls: int = 0
    is_noisy: bool = False
    is_rounded: bool = False


class Surprise(Exception):
    """The search must start again. The calls of its `trial` include the first population."""

    def __init__(self, trial: Trial) -> None:
        self.trial = trial


def _neighbours(problem: Problem, x: np.ndarray) -> list[np.ndarray]:
    """A point that float32 takes for `x`, and one that it does not."""
    low, high = map(np.asarray, problem.box.limits())
    with np.errstate(over="ignore"):
        rounded = x.astype(np.float32).astype(float)
    step = np.copysign(np.where(x == 0, np.minimum(high - low, 1), x), rounded - x)
    moved = (np.clip(rounded + share * step, low, high) for share in (_SHORT_STEP, _LONG_STEP))
    is_whole = False if problem.integrality is None else problem.integrality
    return [np.where(is_whole, x, point) for point in moved]


def run(job: Job, ledger: Ledger, supervisor: Supervisor, may_round: bool) -> Trial:
    """Try the best point of a first population again, if the budget has room for a new start."""
    problem, value, calls = job.problem, np.asarray(ledger.best_score.value), 0
    left = min(ledger.search_evals, ledger.max_evals - ledger.nfev - LEAST_EVALS) - ledger.nfev
    if left < _MOST_CALLS or not np.isfinite(value):
        return Trial()

    def change_at(x: np.ndarray) -> float:
        """It is NaN if the search was halted, so that nothing is concluded."""
        nonlocal calls
        role = problem.host_call, len(problem.conditions), problem.box.layout
        outputs, answered = supervisor.call(*role, x[None], None, np.ones(1, bool))
        calls += int(answered[0])
        with np.errstate(all="ignore"):
            found = np.asarray(valued(problem, outputs, False)[0])[0]
            return (
                0.0 if found == value else abs(found - value) / np.maximum(abs(found), abs(value))
            )

    x = np.asarray(jax.device_get(problem.box).values(ledger.best))
    repeats = _REPEATS if round(float(value), 4) == value else 1
    # A fit cannot average, but long steps see past the jitter of float32.
    least = _VISIBLE if problem.loss else max(_ROUNDING, 8 * np.finfo(x.dtype).eps)
    if any(change_at(x) > least for _ in range(repeats)):
        return Trial(calls, is_noisy=True)
    near, far = _neighbours(problem, x)
    has_steps = job.algorithm.polish is not None or job.algorithm._stops_by_itself
    is_rounded = may_round and has_steps and np.any(near != x) and change_at(near) == 0
    is_rounded = is_rounded and change_at(far) > _VISIBLE
    return Trial(calls, is_rounded=bool(is_rounded))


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
