"""The convergence plot of a result. Matplotlib is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hedepso_jax.core.result_fields import History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_RUNS = 30  # with a line each; more get a band
_MOST_STEPS = 500  # in the median's line


def draw(history: History, axes: "Axes | None", style: dict[str, Any]) -> "Axes":
    """Draw the best feasible value against the evaluations."""
    axes = checked(axes)
    nfev, fun, violation = (
        np.asarray(records).reshape(-1, records.shape[-1])
        for records in (history.nfev, history.fun, history.violation)
    )
    # The value of an infeasible point may lie below the minimum, and would look like progress.
    values = np.where(np.isfinite(fun) & (violation == 0), fun, np.nan)
    if len(values) == 1:
        lone: dict[str, Any] = (
            {"marker": "o"} if len(np.unique(nfev[~np.isnan(values)])) == 1 else {}
        )
        axes.step(nfev[0], values[0], where="post", **lone | style)
    else:
        _draw_runs(axes, nfev, values, style)
    if np.isnan(values).all():
        note = "no feasible, finite value was recorded"
        axes.text(0.5, 0.5, note, ha="center", transform=axes.transAxes)
    # The limits cover what was on the axes before, so that every curve stays in view.
    limits = axes.dataLim
    if limits.ymin >= 0 and limits.ymax / 100 > limits.minposy:
        axes.set_yscale("log")
    elif limits.ymin < 0 and axes.get_yscale() == "log":
        axes.set_yscale("linear")
    axes.set_xlabel(axes.get_xlabel() or "evaluations")
    axes.set_ylabel(axes.get_ylabel() or "best value")
    if len(values) > 1 or "label" in style:
        axes.legend(loc="upper right")
    return axes


def checked(axes: "Axes | None") -> "Axes":
    """The Axes that were given, or those of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError(
            "plot() needs matplotlib, from the `plots` extra: pip install matplotlib"
        ) from error
    if axes is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(axes, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None, but is {axes!r}.")
    return axes


def _draw_runs(axes: "Axes", nfev: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> None:
    """The median, over each run's own line or over the band from the best run to the worst."""
    steps = np.unique(nfev)
    steps = steps[np.linspace(0, len(steps) - 1, min(len(steps), _MOST_STEPS)).round().astype(int)]
    # Runs take their records at different counts. Each counts with its latest one, and ranks last
    # while it has none.
    held = np.array(
        [
            np.append(np.nan, run)[np.searchsorted(counts, steps, side="right")]
            for counts, run in zip(nfev, values, strict=True)
        ]
    )
    ranked, runs = np.sort(held, axis=0), len(held)
    median = ranked[(runs - 1) // 2] / 2 + ranked[runs // 2] / 2
    options: dict[str, Any] = {"label": f"median of {runs:,} runs"} | style
    (line,) = axes.step(steps, median, where="post", zorder=options.pop("zorder", 3), **options)
    faint: dict[str, Any] = {"color": line.get_color(), "alpha": 0.25}
    if runs <= _MOST_RUNS:
        axes.step(nfev.T, values.T, where="post", linewidth=0.8, **faint)
    else:
        axes.fill_between(steps, ranked[0], np.fmax.reduce(held), step="post", linewidth=0, **faint)
