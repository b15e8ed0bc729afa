"""The printed report of a fit."""

import math
from collections.abc import Iterable, Iterator
from operator import itemgetter

import jax
import numpy as np

from hedepso_jax.core import result_text
from hedepso_jax.core.result_text import Summary, Variable
from hedepso_jax.core.types import PyTree
from hedepso_jax.fitting import doubts
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.profiles import Profiles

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


def _as_range(value: float, low: float, high: float, are_bounds: np.ndarray) -> str:
    """In the place of an error that would mislead."""
    if are_bounds.all():
        return f"{value:.4g}, or anywhere within its bounds"
    gap = max(min(value - low, high - value), min(high - low, abs(value)) / 100, 1e-300)
    digits = int(np.clip(math.log10(max(abs(value) / gap, 1)) + 3, 4, 12))
    first, last = (
        f"its bound of {end:.6g}" if is_bound else f"{end:.{digits}g}"
        for end, is_bound in zip((low, high), are_bounds, strict=True)
    )
    return f"{value:.{digits}g}, from {first} to {last}"


def _parameters(fit: FitFields, profiles: Profiles | None) -> list[Variable]:
    # An earlier release's fit lacks the last two.
    flags = [fit.at_bounds, fit.undetermined, fit.lopsided, fit.stepwise]
    trees = fit.x, fit.stderr, *(fit.undetermined if each is None else each for each in flags)
    lines = []
    entries = zip(*(_entries(tree, fit.x) for tree in trees), strict=True)
    for place, ((name, value), *rest) in enumerate(entries):
        error, is_on, is_loose, is_lopsided, is_stepwise = (number for _, number in rest)
        notes = ["on a bound"] * bool(is_on) + ["undetermined"] * bool(is_loose)
        text = f"{value:.6g}" if is_lopsided or is_loose else with_error(value, error)
        if is_lopsided and profiles is not None and not np.isnan(profiles.ends).any():
            low, high = profiles.ends[:, 0, place].tolist()
            text = _as_range(value, low, high, profiles.are_bounds[:, 0, place])
        elif is_lopsided and not is_loose:
            notes.append("at a step or a kink" if is_stepwise else "its error passes a bound")
        lines.append(Variable(name, text + f" ({', '.join(notes)})" * bool(notes)))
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


def _point(fit: FitFields, fun: float, values: Iterable[float]) -> str:
    names = (name for name, _ in _entries(fit.x, fit.x))
    parts = [f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True)]
    return f"fun {fun:.6g} at " + ", ".join(
        parts[:_MOST_PAIRS] + ["..."] * (len(parts) > _MOST_PAIRS)
    )


def of_lower(fit: FitFields, profiles: Profiles) -> str:
    """In words, any point below the fit that a profile has found."""
    if profiles.lower is None:
        return ""
    number, fun, values = profiles.lower
    index = np.unravel_index(number, fit.fun.shape)
    one, whose = (fit[index], f"fit {list(map(int, index))}") if index else (fit, "the fit")
    return (
        f"A profile went below {whose}, to {_point(one, fun, values)}. "
        "The intervals are measured from the higher value. Fit again with that point as x0."
    )


def _rivals(fit: FitFields) -> list[Variable]:
    lines = []
    for place in np.flatnonzero([] if fit.rivals is None else fit.rivals):
        assert fit.minima is not None
        rival = jax.tree.map(itemgetter(place), fit.minima)
        values = (value for _, value in _entries(rival.x, fit.x))
        lines.append(Variable("", _point(fit, rival.fun, values)))
    return lines


def _of_one(fit: FitFields, profiles: Profiles | None) -> Rows:
    rows: Rows = {
        "in doubt": fit.doubt,
        "not the best": "" if profiles is None else of_lower(fit, profiles),
        "x": _parameters(fit, profiles),
        "fun": f"{fit.fun:.10g}",
        "reduced chi2": "" if fit.reduced_chi2 is None else f"{fit.reduced_chi2:.4g}",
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


def summarise(
    fit: FitFields, plain: Summary, best: FitFields | None, profiles: Profiles | None
) -> Summary:
    """`plain` is the summary of the search. Several runs of one row show their `best`."""
    (fit, best), rows = jax.tree.map(result_text.on_host, (fit, best)), plain.rows
    if fit.fun.ndim == 0:
        counts = {"evaluations": f"{fit.nfev:,}, of which {fit.njev:,} with derivatives"}
        ending = {"message": rows["message"], "success": rows["success"]}
        return Summary("Fit", ending | _of_one(fit, profiles) | counts)
    shape = " x ".join(f"{length:,}" for length in fit.fun.shape)
    kept = {label: rows[label] for label in ("status", "success", "nfev")}
    if best is not None:
        one = _of_one(best, profiles)
        return Summary(f"Fit, the best of {shape} runs", kept | {"all runs": rows["fun"]} | one)
    label, figures = (
        ("fun", fit.fun) if fit.reduced_chi2 is None else ("reduced chi2", fit.reduced_chi2)
    )
    ranked = np.sort(np.asarray(figures), axis=None)
    known = np.sum(~np.isnan(ranked))  # these come first
    spread = "lowest {:.4g}, median {:.4g}, highest {:.4g}".format(
        *ranked[[0, known // 2, known - 1]]
    )
    return Summary(f"{shape} fits", kept | {label: spread} | _doubts_of_many(fit))
