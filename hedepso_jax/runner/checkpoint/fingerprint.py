"""A job in plain values, by which a checkpoint recognises the call that it belongs to."""

import dataclasses
import functools
import re
import sys
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.settings import UNSET, Settings, defaulted
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem import digests
from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.inventory import record, values
from hedepso_jax.problem.inventory.record import Inventory
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling import disk
from hedepso_jax.runner.job import Job

_LONGEST_SHOWN = 200  # characters


def _settings(settings: object, name: str) -> dict[str, str]:
    if not isinstance(settings, Settings):
        return {name: getattr(settings, "__qualname__", None) or str(settings)}
    found = {name: type(settings).__name__}
    for field in dataclasses.fields(settings):
        found |= _settings(getattr(settings, field.name), f"{name}.{field.name}")
    return found


def _code(
    function: PyTree, problem: Problem, compute: Callable[[Problem, jax.Array], jax.Array]
) -> str:
    if isinstance(fun := trees.unwrap_static(function), HostFunction):
        return digests.name_of(fun.fun.content)
    point = jax.ShapeDtypeStruct((problem.dim,), checks.float_type())
    # The lowered text holds the arrays that are closed over, however deeply. Names compute nothing.
    leaves, rebuild = trees.flatten(problem)
    lowered = jax.jit(lambda own, x: compute(rebuild(own), x)).lower(leaves, point)
    text = re.sub(r"@\S+", "", lowered.as_text())
    return digests.of_leaves((text.encode(), function))


def of_code(problem: Problem) -> dict[str, str]:
    """What the objective and the constraints compute. Comparable only under the same `versions`."""
    problem = jax.tree.map(_in_working_precision, trees.changed(problem, table=None))
    conditions = (
        _code(condition.function, problem, lambda p, x, i=i: p.conditions[i].at(p.box, x, p.data))  # type: ignore[misc]
        for i, condition in enumerate(problem.conditions)
    )
    return {
        "objective": _code(problem.function, problem, Problem.value),
        "constraint function": ", ".join(conditions),
    }


@functools.cache
def versions() -> str:
    """The code on which the text of a traced program depends, whatever its version number."""
    python, backend = sys.implementation.cache_tag, jax.default_backend()
    return f"hedepso-jax {disk.source_digest()}, jax {jax.__version__} on {backend}, {python}"


def traced_args(problem: Problem) -> tuple[object, ...]:
    """The args as digests have always held them: rounded, and each column as an array."""

    def rounded(leaf: Any) -> object:
        is_column = hasattr(leaf, "__array__") and np.ndim(leaf) == 1 and not trees.is_numeric(leaf)
        is_numeric = is_column and trees.is_numeric(np.asarray(leaf))
        return _in_working_precision(np.asarray(leaf) if is_numeric else leaf)

    return jax.tree.map(rounded, problem.args)


def _variables(problem: Problem) -> str:
    text = ", ".join(record.variables_of(problem.box.layout))
    return text if len(text) <= _LONGEST_SHOWN else values.digest(text)


def of_request(job: Job, runs: int | None, host_args: tuple[object, ...] | None) -> dict[str, str]:
    """Every argument of `minimize` that affects the answer, apart from the functions."""
    problem = jax.tree.map(_in_working_precision, trees.changed(job.problem, data=(), table=None))
    table, loss = job.problem.table, problem.loss
    return {
        "precision": str(checks.float_type()),
        "dimension": str(problem.dim),
        "runs": str(runs),
        "seed": str(int(job.start.key[0]) << 32 | int(job.start.key[1])),
        "max_evals": str(job.start.max_evals),
        "target": str(job.start.target),
        "offset": str(problem.offset),
        **_settings(job.algorithm, "algorithm"),
        "bounds": digests.of_leaves(problem.box),
        "variables": _variables(problem),
        "args": digests.of_leaves(traced_args(job.problem) if host_args is None else host_args),
        "x0": digests.of_leaves(job.start.points),
        "history": digests.of_leaves(job.record_evals),
        "integrality": digests.of_leaves(problem.integrality),
        "constraints": digests.of_leaves([(c.low, c.high) for c in problem.conditions]),
        **({} if job.start.tol is None else {"tol": str(job.start.tol)}),
        **({} if loss is None else {"loss": loss.name, "f_scale": str(loss.scale)}),
        **({} if table is None else {"rows of hp.each": digests.of_leaves(table)}),
    }


def completed(stored: Mapping[str, str], job: Job) -> dict[str, str]:
    """A stored request, with the default of each of the job's settings that it lacks."""
    algorithm = defaulted(job.algorithm, stored, "algorithm.")
    if algorithm.polish is not None:  # as the job's own was fitted to the budget
        polish = algorithm.polish.for_budget(job.problem.dim, int(job.start.max_evals))
        algorithm = trees.changed(algorithm, polish=polish)
    defaults = _settings(jax.tree.map(_in_working_precision, algorithm), "algorithm")
    present = _settings(job.algorithm, "algorithm")
    known = {name: defaults[name] for name in present if name in defaults}
    return known | {"variables": _variables(job.problem)} | dict(stored)


def superseded(entries: Mapping[str, str], contents: Mapping[str, Any], job: Job) -> dict[str, str]:
    """A request or its code, without what the stored inventories judge better.

    The text of a setting may hold an address, and a digest of arguments may hold a counter.
    """
    kept = dict(entries)
    if (settings := Inventory.read(contents.get("settings"))) is not None:
        for name, _ in record.rich_settings(job.algorithm):
            if name in settings.entries:
                kept.pop(name, None)
    if (host := Inventory.read(contents.get("host"))) is not None and host.has_tallies:
        if job.problem.is_host:
            kept.pop("args", None)
        kept = {name: re.sub(r" with [0-9a-f]+\b", "", text) for name, text in kept.items()}
    return kept


def of_host_code(code: Mapping[str, str], is_same_python: bool) -> dict[str, str]:
    """The part of `of_code` that can be compared under other `versions`: host functions' names."""

    def lasts(text: str) -> bool:
        is_lambda = text.startswith("lambda ")  # which is known by its bytecode
        return not _is_digest(text) and (is_same_python or not is_lambda)

    return {name: ", ".join(filter(lasts, text.split(", "))) for name, text in code.items()}


def _is_digest(text: str) -> bool:
    return re.fullmatch(f"[0-9a-f]{{{digests.LENGTH}}}", text) is not None


def _in_working_precision(leaf: object) -> object:
    if not trees.is_numeric(leaf) or isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def difference(stored: Mapping[str, str], present: Mapping[str, str]) -> str | None:
    """The first entry in which two fingerprints differ, or that only one of them has."""
    for name in {**present, **stored}:
        there, here = stored.get(name, UNSET), present.get(name, UNSET)
        if there != here and not (name.startswith("algorithm.") and _is_same_number(there, here)):
            is_code = name in ("objective", "constraint function")
            return name if is_code or _is_digest(here) else f"{name} ({there} there, {here} here)"
    return None


def _is_same_number(first: str, second: str) -> bool:
    """A default may be written 1 where a checked value is 1.0."""
    try:
        return Fraction(first) == Fraction(second)
    except (ValueError, ZeroDivisionError):
        return False
