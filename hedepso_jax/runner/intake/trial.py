"""A few calls of a host function before the search, since it has no trace to look at.

They show whether it is noisy, and whether it rounds to float32, which would hide the short steps of
finite differences in float64.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem.host import host
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import samples

ROUND = 4  # the most calls at and around one point
MOST_CALLS = 16

# These are shares of a value. A sum in another order differs by less than the first.
_NOISE, _NOISE_IN_FIT = 1e-12, 1e-6
_SHORT_STEP, _LONG_STEP = 2.0**-26, 2.0**-12  # those of differences in float64 and in float32
_SMOOTH = 100  # times the step: the most by which a value without jumps is expected to change


class Trial(NamedTuple):
    """What so many `calls` showed."""

    calls: int = 0
    is_noisy: bool = False
    is_rounded: bool = False


def _change(first: np.ndarray, second: np.ndarray) -> float:
    size = max(np.abs(first).max(), np.abs(second).max())
    with np.errstate(invalid="ignore"):
        return float(np.abs(second - first).max() / size) if size else 0.0


def _points(frozen: Problem, number: int) -> list[np.ndarray]:
    """A random point that float32 holds, and the same after a short and after a long step."""
    space, box, rng = frozen.space, frozen.box, np.random.default_rng(number)
    lower, upper = map(np.asarray, space.first or (box.lower, box.upper))
    u, is_whole = rng.uniform(lower, upper), np.asarray(False)
    if frozen.integrality is not None:
        is_whole = np.asarray(frozen.integrality)
        u = np.where(is_whole, np.clip(u.round(), np.ceil(lower), np.floor(upper)), u)
    x, (low, high) = np.asarray(box.values(u), float), map(np.asarray, box.limits())
    with np.errstate(over="ignore"):
        rounded = x.astype(np.float32)
    x = np.where(~is_whole & (low <= rounded) & (rounded <= high), rounded, x)
    scale = np.where(is_whole, 0, np.minimum(np.abs(x), high - low))
    return [np.minimum(x + step * scale, high) for step in (0, _SHORT_STEP, _LONG_STEP)]


def run(frozen: Problem, given: Problem, most_calls: int) -> Trial:
    """Try one point after another, until one is neither a failure nor on a plateau."""
    calls = 0

    def at(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return samples.outputs_at(frozen, given, x, labels=[len(frozen.conditions)])[0]

    for number in itertools.takewhile(lambda _: calls + ROUND <= most_calls, itertools.count()):
        x, near, far = _points(frozen, number)
        if not np.isfinite(first := at(x)).all():
            continue
        if (noise := _change(first, at(x))) > (_NOISE_IN_FIT if frozen.loss else _NOISE):
            return Trial(calls, is_noisy=True)
        if noise > _NOISE:
            return Trial(calls, is_rounded=True)
        if 0 < (change := _change(first, at(near))) < _SMOOTH * _LONG_STEP:
            break
        if (
            change == 0
            and np.finfo(np.float32).eps < _change(first, at(far)) < _SMOOTH * _LONG_STEP
        ):
            return Trial(calls, is_rounded=True)
    return Trial(calls)


def _without_key(fun: Callable[..., Any], x: PyTree, key: object, *args: PyTree) -> Any:
    return fun(x, *args)


def applied(problem: Problem, trial: Trial) -> Problem:
    """The problem with the trial's calls charged, and as a noisy one if it was found to be."""
    problem = trees.changed(problem, spent=problem.spent + trial.calls)
    if not trial.is_noisy or problem.is_noisy:
        return problem
    if problem.loss is not None:
        raise ValueError("A fit needs the same values every time. Fix the seed of its simulator.")
    call = problem.host_call.function
    function = host(functools.partial(_without_key, call.fun.content), call.vectorized)
    return trees.changed(problem, function=trees.Static(function), is_noisy=True)
