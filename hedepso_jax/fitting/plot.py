"""The data, the fit and the residuals. Matplotlib is imported only when they are drawn."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from hedepso_jax.core import result_plot, trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.fitting import propagation
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.propagation import in_a_row, shaped
from hedepso_jax.fitting.source import Source
from hedepso_jax.problem.outputs import flat_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID = 500
_MANY = 500  # points, beyond which they are small and have no error bars
_MOST_SERIES = 10


def _series(tree: PyTree, y: PyTree, length: int, x_size: int) -> Iterator[tuple[str, np.ndarray]]:
    """Each real curve in a tree like y, in which the `length` samples have become `x_size`."""
    for (path, like), leaf in zip(jax.tree.leaves_with_path(y), jax.tree.leaves(tree), strict=True):
        name, shape = jax.tree_util.keystr(path, simple=True, separator="."), list(like.shape)
        curves = np.asarray(leaf)
        if length in shape and like.size <= _MOST_SERIES * length:
            axis = shape.index(length)
            shape[axis] = x_size
            curves = np.moveaxis(np.broadcast_to(curves, shape), axis, -1).reshape(-1, x_size)
        else:
            curves = np.broadcast_to(curves, shape).reshape(1, -1)
        for number, curve in enumerate(curves):
            label = f"{name} {number if len(curves) > 1 else ''}".strip().replace("$", r"\$")
            if not np.iscomplexobj(like):
                yield label, curve
                continue
            yield f"{label} real".strip(), curve.real
            yield f"{label} imaginary".strip(), curve.imag if np.iscomplexobj(curve) else curve


def _is_geometric(x: np.ndarray) -> bool:
    """Whether a linear axis would crowd half of the samples into its first twentieth."""
    return bool(x.min() > 0 and np.median(x) < x.max() / 20)


def _smooth(
    predict: Callable[[Any], PyTree], x: np.ndarray, y: PyTree, at_data: list[np.ndarray]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The curves on a finer grid, if the model gives the same values there. Not every one can."""
    spaced = np.geomspace if _is_geometric(x) else np.linspace
    order, grid = np.argsort(x), np.union1d(x, spaced(x.min(), x.max(), _GRID))
    if len(x) < _GRID:
        try:
            curves = [curve for _, curve in _series(predict(grid), y, len(x), len(grid))]
            pairs, places = zip(curves, at_data, strict=True), np.searchsorted(grid, x)
            if all(np.allclose(a[places], b, 0, 1e-3 * np.ptp(b)) for a, b in pairs):
                return grid, curves
        except Exception:  # its other data have the length of x
            pass
    return x[order], [curve[order] for curve in at_data]


def _panels(axes: "Axes | None") -> tuple["Axes", "Axes"]:
    top = result_plot.checked(axes)
    place = top.get_subplotspec()
    if place is None:
        bottom = top.inset_axes((0, -0.35, 1, 0.3), sharex=top)
    else:
        grid = place.subgridspec(2, 1, height_ratios=(3, 1), hspace=0.05)
        top.set_subplotspec(grid[0])
        bottom = top.figure.add_subplot(grid[1], sharex=top)
    top.tick_params(labelbottom=False)
    return top, bottom


def _dots(count: int) -> dict[str, Any]:
    is_many = count > _MANY
    return {
        "marker": "o",
        "linestyle": "",
        "markersize": 1 if is_many else 3,
        "rasterized": is_many,
    }


def draw(source: Source, found: FitFields, axes: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Residuals are data less fit, in units of sigma if that was given."""
    args = source.problem.args_of_row(int(source.rows))

    def at_answer(function: Callable[..., PyTree]) -> PyTree:
        return shaped(source.at_each(function, in_a_row(found.x, 0), found.fun.dtype), ())

    if source.model is None:
        residuals = flat_residuals(at_answer(source.residuals), np)
        axes = result_plot.checked(axes)
        axes.axhline(0, color="0.6", linewidth=0.8)
        axes.plot(residuals, **_dots(len(residuals)) | style)
        axes.set(xlabel="sample", ylabel="residual")
        return axes

    def predict(x: PyTree) -> PyTree:
        return at_answer(functools.partial(source.curve, x))

    x, y, weights = args[:3]
    is_line = trees.is_numeric(x) and np.size(x) == max(np.shape(x), default=0) > 0
    is_line = is_line and not np.iscomplexobj(x)
    length = np.size(x) if is_line else max(np.shape(jax.tree.leaves(y)[0]), default=1)
    (labels, measured), (_, fitted), (_, weights) = (
        zip(*_series(tree, y, length, length), strict=True) for tree in (y, predict(x), weights)
    )
    is_line = is_line and all(len(curve) == length for curve in measured)
    places = [np.ravel(x) if is_line else np.arange(len(curve)) for curve in measured]
    grids, curves, is_finer = places, list(fitted), False
    if is_line:
        grid, curves = _smooth(predict, places[0], y, curves)
        grids, is_finer = [grid] * len(curves), not np.array_equal(grid, np.sort(places[0]))
    bands = [np.zeros(len(curve)) for curve in curves]
    if found.covariance is not None:
        errors = propagation.predict(found, source, grid if is_finer else x)[1]
        order = np.argsort(places[0]) if is_line and not is_finer else slice(None)
        series = _series(errors, y, length, len(grid) if is_finer else length)
        bands = [band[order] for _, band in series]
    has_sigma, scatter = any(np.any((weight != 0) & (weight != 1)) for weight in weights), 1.0
    if has_sigma and not source.is_absolute and 0 < np.float64(found.reduced_chi2) < np.inf:
        scatter = np.sqrt(np.float64(found.reduced_chi2))
    misses = [
        curve / scatter for _, curve in _series(at_answer(source.residuals), y, length, length)
    ]

    top, bottom = _panels(axes)
    bottom.axhline(0, color="0.6", linewidth=0.8)
    for number, label in enumerate(labels):
        kept, is_alone = weights[number] > 0, len(labels) == 1
        at, values, weight = places[number][kept], measured[number][kept], weights[number][kept]
        look: dict[str, Any] = _dots(len(at)) | {"color": f"C{number}"}
        bars = scatter / weight if has_sigma and len(at) <= _MANY else None
        bars = np.sqrt(values) if source.has_counts and len(at) <= _MANY else bars
        top.errorbar(at, values, bars, elinewidth=0.6, alpha=0.6, label=label or "data", **look)
        line: dict[str, Any] = (
            {"color": "C1", "label": "fit"} if is_alone else {"color": f"C{number}"}
        )
        line["zorder"] = 3
        (drawn,) = top.plot(grids[number], curves[number], **line | style)
        edges = curves[number] - bands[number], curves[number] + bands[number]
        top.fill_between(grids[number], *edges, color=drawn.get_color(), alpha=0.25, linewidth=0)
        bottom.plot(at, misses[number][kept], alpha=0.6, **look)
    if is_line and _is_geometric(places[0]):
        top.set_xscale("log")
    top.set_ylabel(top.get_ylabel() or "y")
    top.legend()
    unit = "deviance\nresidual" if source.has_counts else "residual" + " / σ" * has_sigma
    bottom.set(xlabel="x" if is_line else "sample", ylabel=unit)
    return top
