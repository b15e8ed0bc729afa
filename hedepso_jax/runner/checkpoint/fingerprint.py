"""The settings and data of a call as text, by which stored work recognises it.

Its functions are left to `samples`.
"""

import dataclasses
import functools
import hashlib
import re
import sys
from collections.abc import Container, Mapping
from fractions import Fraction
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hedepso_jax.core import checks, trees
from hedepso_jax.core.settings import UNSET, Settings, defaulted
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.job import Job

RULE = "algorithm.relax_constraints"
_LONGEST_SHOWN = 200  # characters


def digest(tree: PyTree) -> str:
    """A hash of the numbers and arrays in a pytree. Files hold it, so it must never change."""
    found = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if trees.is_numeric(leaf):
            array = np.asarray(jax.random.key_data(leaf) if trees.is_key(leaf) else leaf)
            found.update(f"{array.dtype}{array.shape}".encode())
            found.update(array.tobytes())
    return found.hexdigest()[:16]


def is_digest(text: object) -> bool:
    """Whether it has the form of one."""
    return isinstance(text, str) and re.fullmatch("[0-9a-f]{16}", text) is not None


@functools.cache
def versions() -> str:
    """The software, whatever its version number."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source.update(path.read_bytes())
    python, backend = sys.implementation.cache_tag, jax.default_backend()
    return f"hedepso-jax {source.hexdigest()[:16]}, jax {jax.__version__} on {backend}, {python}"


def _settings(value: Any, name: str) -> dict[str, str]:
    if isinstance(value, Settings):
        found = {name: type(value).__name__}
        for field in dataclasses.fields(value):
            found |= _settings(getattr(value, field.name), f"{name}.{field.name}")
        return found
    if isinstance(value, str | None) or (trees.is_numeric(value) and not np.ndim(value)):
        return {name: str(value)}
    return {name: digest(value)}


def _variables(problem: Problem) -> str:
    layout = problem.box.layout
    paths = jax.tree.leaves_with_path(layout.structure.unflatten(range(len(layout.shapes))))
    text = ", ".join(f"x{jax.tree_util.keystr(path)}{layout.shapes[i]}" for path, i in paths)
    is_short = len(text) <= _LONGEST_SHOWN
    return text if is_short else hashlib.sha256(ascii((text,)).encode()).hexdigest()[:16]


def _args(given: Problem) -> dict[str, str]:
    """Each array by its place. Lists, and numbers in a container, may be a log or a counter."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(given.args_of_row(), lambda x: type(x) is list):
        name = f"args{jax.tree_util.keystr(path)}"
        leaf = np.asarray(leaf) if hasattr(type(leaf), "iloc") else leaf
        if trees.is_key(leaf) or (trees.is_numeric(leaf) and np.ndim(leaf)):
            found[name] = digest(leaf)
        elif trees.is_numeric(leaf) and len(path) == 1:
            found[name] = str(np.asarray(leaf).item())
    return found


def of_problem(given: Problem) -> dict[str, str]:
    """The user's own Problem, apart from its functions and its bounds."""
    limits = [np.asarray(side, float) for c in given.conditions for side in (c.low, c.high)]
    loss, table = given.loss, given.table
    return {
        "dimension": str(given.dim),
        "variables": _variables(given),
        "offset": str(_in_working_precision(given.offset)),
        "integrality": digest(given.integrality),
        "constraints' limits": digest(limits),
        **({} if loss is None else {"loss": loss.name}),
        **({} if loss is None else {"f_scale": str(_in_working_precision(loss.scale))}),
        # In an order that does not depend on that of any dict.
        **({} if table is None else {"rows of hp.each": " ".join(sorted(map(digest, table)))}),
        **_args(given),
    }


def of_request(job: Job, given: Problem, runs: int | None) -> dict[str, str]:
    """Every argument of `minimize` that affects the answer, apart from the functions."""
    request = {
        "precision": str(checks.float_type()),
        "runs": str(runs),
        "seed": str(int(job.start.key[0]) << 32 | int(job.start.key[1])),
        "max_evals": str(job.start.max_evals),
        "target": str(job.start.target),
        **_settings(job.algorithm, "algorithm"),
        **of_problem(given),
        "bounds": digest(jax.tree.map(_in_working_precision, job.problem.box)),
        "x0": digest(job.start.points),
        "history": digest(job.record_evals),
        **({} if job.start.tol is None else {"tol": str(job.start.tol)}),
        **({"spent": str(given.spent)} if given.spent else {}),
        **({"noisy": "True"} if given.is_noisy else {}),
    }
    if not given.conditions:
        del request[RULE]
    return request


def completed(stored: Mapping[str, str], job: Job) -> dict[str, str]:
    """A stored request, with the default of each of the job's settings that it lacks."""
    algorithm = defaulted(job.algorithm, stored, "algorithm.")
    if algorithm.polish is not None:  # as the job's own was fitted to the budget
        polish = algorithm.polish.for_budget(job.problem.dim, int(job.start.max_evals))
        algorithm = trees.changed(algorithm, polish=polish)
    defaults = _settings(jax.tree.map(_in_working_precision, algorithm), "algorithm")
    present = _settings(job.algorithm, "algorithm")
    known = {name: defaults[name] for name in present if name in defaults and name != RULE}
    return known | dict(stored)


def _in_working_precision(leaf: object) -> object:
    if not trees.is_numeric(leaf) or isinstance(leaf, jax.Array):
        return leaf
    array = np.asarray(leaf)
    with np.errstate(over="ignore"):
        return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def difference(
    stored: Mapping[str, str], present: Mapping[str, str], excused: Container[str]
) -> str | None:
    """The first entry in which two fingerprints differ, or that only one of them has."""
    for name in {**present, **stored}:
        there, here = stored.get(name, UNSET), present.get(name, UNSET)
        if name.startswith("args") and UNSET in (there, here):  # as in a cache that has grown
            continue
        if name not in excused and there != here and not _is_same_number(there, here):
            return name if is_digest(here[:16]) else f"{name} ({there} there, {here} here)"
    return None


def _is_same_number(first: str, second: str) -> bool:
    """A default may be written 1 where a checked value is 1.0."""
    try:
        return not is_digest(first) and Fraction(first) == Fraction(second)
    except (ValueError, ZeroDivisionError):
        return False
