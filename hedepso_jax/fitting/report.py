"""The printed report of a fit."""

import math
from collections.abc import Iterator
from operator import itemgetter

import jax
import numpy as np

from hedepso_jax.core import result_rows, result_text
from hedepso_jax.core.result_text import Summary, Variable
from hedepso_jax.core.types import PyTree
from hedepso_jax.fitting import doubts
from hedepso_jax.fitting.fields import FitFields

_MOST_PARAMETERS = 40
_MOST_PAIRS = 10
_STRONG = 0.8

Rows = dict[str, str | list[Variable]]


def _entries(tree: PyTree, like: PyTree) -> Iterator[tuple[str, float]]:
    """Each real number with its name, in the order of the covariance."""
    for (name, model), (_, leaf) in zip(*map(result_text.named_arrays, (like, tree)), strict=True):
        parts = {"": leaf}
        if np.iscomplexobj(model):
            is_flag = leaf.dtype == bool
            parts = {".real": leaf.real, ".imag": leaf if is_flag else leaf.imag}
        for suffix, part in parts.items():
            for place in np.ndindex(part.shape):
                index = f"[{', '.join(map(str, place))}]" * bool(place)
                yield (name or "x") + index + suffix, float(part[place])


def with_error(value: float, error: float) -> str:
    """Two digits of the error, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.8g}" + " +/- inf" * (error == math.inf)
    place = math.floor(math.log10(error)) - 1
    size = math.floor(math.log10(max(abs(value), error)))
    if size - place > 12:
        return f"{value:.12g} +/- {error:.2g}"
    if -4 <= size <= 6 and place <= 2:
        return f"{value:.{max(-place, 0)}f} +/- {error:.{max(-place, 0)}f}"
    digits = size - place
    return f"({value / 10.0**size:.{digits}f} +/- {error / 10.0**size:.{digits}f})e{size:+03}"


def _parameters(fit: FitFields) -> list[Variable]:
    trees = fit.x, fit.stderr, fit.at_bounds, fit.undetermined
    lines = []
    for (name, value), *rest in zip(*(_entries(tree, fit.x) for tree in trees), strict=True):
        error, is_on, is_loose = (number for _, number in rest)
        notes = ["on a bound"] * bool(is_on) + ["undetermined"] * bool(is_loose)
        lines.append(
            Variable(name, with_error(value, error) + f" ({', '.join(notes)})" * bool(notes))
        )
    return _shortened(lines, _MOST_PARAMETERS)


def _shortened(lines: list[Variable], most: int) -> list[Variable]:
    return lines[:most] + [Variable("", f"... and {len(lines) - most:,} more")] * (
        len(lines) > most
    )


def _correlations(fit: FitFields) -> list[Variable]:
    names, matrix = [name for name, _ in _entries(fit.x, fit.x)], np.triu(fit.correlation, 1)
    pairs = sorted(
        map(tuple, np.argwhere(np.abs(matrix) >= _STRONG)), key=lambda p: -abs(matrix[p])
    )
    lines = [Variable(f"{names[a]}, {names[b]}", f"{matrix[a, b]:+.3f}") for a, b in pairs]
    return _shortened(lines, _MOST_PAIRS)


def _rivals(fit: FitFields) -> list[Variable]:
    lines = []
    for place in np.flatnonzero([] if fit.rivals is None else fit.rivals):
        assert fit.minima is not None
        x = jax.tree.map(itemgetter(place), fit.minima).x
        values = [f"{name} = {value:.4g}" for name, value in _entries(x, fit.x)]
        shown = ", ".join(values[:_MOST_PAIRS] + ["..."] * (len(values) > _MOST_PAIRS))
        lines.append(Variable("", f"fun {fit.minima.fun[place]:.6g} at {shown}"))
    return lines


def _of_one(fit: FitFields) -> Rows:
    rows: Rows = {
        "in doubt": fit.doubt,
        "x": _parameters(fit),
        "fun": f"{fit.fun:.10g}",
        "reduced chi2": f"{fit.reduced_chi2:.4g}",
        "correlated": _correlations(fit),
        "also fits": _rivals(fit),
        "violation": str(fit.violation) * bool(fit.violation != 0),
    }
    return {label: content for label, content in rows.items() if content}


def _doubts_of_many(fit: FitFields) -> Rows:
    lines = [Variable("", f"{np.sum(fit.in_doubt):,} of {fit.fun.size:,}")]
    for doubt, text in doubts.REASONS.items():
        if len(places := np.argwhere(np.asarray(fit.doubts) & doubt.value)):
            lines.append(Variable("", f"{text} in {len(places):,}: {result_text.listed(places)}"))
    return {"in doubt": lines}


def summarise(fit: FitFields, plain: Summary, is_one_row: bool) -> Summary:
    """`plain` is the summary of the search. Several runs of one row show their best."""
    fit, rows = jax.tree.map(result_text.on_host, fit), plain.rows
    if fit.fun.ndim == 0:
        counts = {"evaluations": f"{fit.nfev:,}, of which {fit.njev:,} with derivatives"}
        return Summary(
            "Fit", {"message": rows["message"], "success": rows["success"]} | _of_one(fit) | counts
        )
    shape = " x ".join(f"{length:,}" for length in fit.fun.shape)
    kept = {label: rows[label] for label in ("status", "success", "nfev")}
    if is_one_row:
        best = result_rows.best_index(np.ravel(fit.fun), np.ravel(fit.violation))
        one = _of_one(fit[np.unravel_index(best, fit.fun.shape)])
        return Summary(f"Fit, the best of {shape} runs", kept | {"all runs": rows["fun"]} | one)
    reduced = np.sort(np.asarray(fit.reduced_chi2), axis=None)
    spread = "lowest {:.4g}, median {:.4g}, highest {:.4g}".format(
        *reduced[[0, len(reduced) // 2, -1]]
    )
    return Summary(f"{shape} fits", kept | {"reduced chi2": spread} | _doubts_of_many(fit))
