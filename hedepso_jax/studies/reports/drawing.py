"""What goes on one pair of axes."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgba

from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.reports import styles
from hedepso_jax.studies.reports.curves import Curve, quartiles
from hedepso_jax.studies.reports.sheets import FONT_SIZE

_MARKERS_PER_LINE = 4
_LARGEST = 1e250  # leaves room for an axis's margins, which would overflow
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def _visible(values: np.ndarray, is_positive: bool) -> np.ndarray:
    """A logarithmic axis has no 0, so that is drawn at the least error that counts."""
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.clip(finite, SOLVED if is_positive else -_LARGEST, _LARGEST)


def _power(value: float) -> str:
    """As 10⁻³ or 3·10⁴, without matplotlib's mathematics, which is slow to set."""
    digit, exponent = f"{value:.0e}".split("e")
    power = f"10{str(int(exponent)).translate(_SUPERSCRIPTS)}"
    return power if digit == "1" else f"{digit}·{power}"


def _logarithmic_ticks(least: float, most: float) -> dict[float, str]:
    low, high = np.log10([least, most])
    # Counted from the bottom, so that the floor has its tick.
    decades = np.arange(np.floor(low), high + 1, max(1, np.ceil((high - low) / 6)))
    places = np.outer(10**decades, (1, 3) if 0 < high - low < 3 else (1,)).ravel().tolist()
    spell = "{:g}".format if least >= 0.01 and most < 1e4 else _power
    return {at: "≤" * bool(np.isclose(at, SOLVED, atol=0)) + spell(at) for at in places}


def _scale(
    axes: Axes, axis: Axis, label: str, data: Iterable[np.ndarray], is_positive: bool
) -> None:
    """Logarithmic for errors that span more than a decade, and linear otherwise."""
    axis.set_label_text(label, fontsize=FONT_SIZE)
    values = _visible(np.concatenate([np.ravel(part) for part in data]), is_positive)
    values = values[~np.isnan(values)]
    if not len(values):
        axes.text(0.5, 0.5, "too few feasible, finite runs", ha="center", transform=axes.transAxes)
        axis.set_ticks([])
    elif is_positive and (values.max() > 10 * values.min() or values.min() == SOLVED):
        (axes.set_xscale if axis is axes.xaxis else axes.set_yscale)("log")
        if values.max() < 10 * SOLVED:  # matplotlib would scale the axis to their rounding errors
            (axes.set_xlim if axis is axes.xaxis else axes.set_ylim)(SOLVED / 2, 20 * SOLVED)
        ticks = _logarithmic_ticks(values.min(), values.max())
        axis.set_major_locator(ticker.FixedLocator(list(ticks)))
        axis.set_major_formatter(ticker.FixedFormatter(list(ticks.values())))
        axis.set_minor_locator(ticker.NullLocator())
    else:
        axis.set_major_locator(ticker.MaxNLocator(4, steps=[1, 2, 5, 10]))


def _evaluations(axes: Axes) -> None:
    axes.set_xlabel("Evaluations", fontsize=FONT_SIZE)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))


def _marked(place: int, points: int) -> slice:
    """Each line's markers start elsewhere, so that lines which coincide can both be seen."""
    step = max(1, points // _MARKERS_PER_LINE)
    return slice((points - 1 - place) % step, None, step)


def over_time(axes: Axes, curves: dict[int, Curve], label: str, is_positive: bool) -> None:
    """Medians, in bands between the quartiles."""
    _scale(axes, axes.yaxis, label, (np.array(curve[1:]) for curve in curves.values()), is_positive)
    faint = float(np.clip(1 / len(curves), 0.09, 0.2))
    for place, curve in curves.items():
        style = styles.line(place)
        low, median, high = _visible(np.array(curve[1:]), is_positive)
        axes.plot(curve.x, median, markevery=_marked(place, len(median)), **style)
        axes.fill_between(curve.x, low, high, facecolor=style["color"], alpha=faint, linewidth=0)
    _evaluations(axes)


def shares(axes: Axes, lines: dict[int, pd.Series]) -> None:
    for place, share in lines.items():
        axes.plot(share.index, share, markevery=_marked(place, len(share)), **styles.line(place))
    axes.set_ylabel("Targets reached", fontsize=FONT_SIZE)
    axes.set_ylim(bottom=0)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    _evaluations(axes)


def sensitivity(
    axes: Axes,
    curves: dict[int, Curve],
    setting: str,
    values: Sequence[str],
    label: str,
    is_positive: bool,
) -> None:
    """Medians, with bars between the quartiles."""
    _scale(axes, axes.yaxis, label, (np.array(curve[1:]) for curve in curves.values()), is_positive)
    for index, (place, curve) in enumerate(curves.items()):
        style = styles.line(place)
        x = curve.x + 0.25 * (index - (len(curves) - 1) / 2) / len(curves)  # keeps the bars apart
        low, median, high = _visible(np.array(curve[1:]), is_positive)
        axes.plot(x, median, **style)
        axes.vlines(x, low, high, color=style["color"], linewidth=1)
    step = -(-len(values) // 7)
    shown = [styles.text(value, max(7, 40 // len(values))) for value in values[::step]]
    axes.set_xticks(range(0, len(values), step), shown)
    axes.set_xlabel(styles.text(setting), fontsize=FONT_SIZE)


def boxes(axes: Axes, samples: dict[int, np.ndarray], label: str, is_positive: bool) -> None:
    """Tukey's box plots of the usable runs, as a few collections: `boxplot` is far slower."""
    _scale(axes, axes.xaxis, label, samples.values(), is_positive)
    outlines, colours, outliers = [], [], []
    whiskers: list[list[tuple[float, float]]] = []
    for row, errors in samples.items():
        usable = _visible(errors[np.isfinite(errors)], is_positive)
        if failed := len(errors) - len(usable):
            place = axes.get_yaxis_transform()
            axes.text(1, row - 0.1, f"{failed} failed", size=7, ha="right", transform=place)
        if not len(usable):
            continue
        low, median, high = quartiles(usable)
        is_inside = (usable >= low - 1.5 * (high - low)) & (usable <= high + 1.5 * (high - low))
        least, most = min(low, usable[is_inside].min()), max(high, usable[is_inside].max())
        outlines.append([(low, row - 0.3), (high, row - 0.3), (high, row + 0.3), (low, row + 0.3)])
        colours.append(styles.line(row)["color"])
        whiskers += [[(least, row), (low, row)], [(high, row), (most, row)]]
        whiskers.append([(median, row - 0.38), (median, row + 0.38)])
        outliers += [(value, row) for value in usable[~is_inside]]
    faces = [to_rgba(colour, 0.45) for colour in colours]
    # On a logarithmic axis, matplotlib 3.10.0 gets the limits of a collection wrong.
    lines = LineCollection(whiskers, colors="black", linewidths=[0.8, 0.8, 1.6])
    for collection in (PolyCollection(outlines, facecolors=faces, edgecolors=colours), lines):
        axes.add_collection(collection, autolim=False)
    axes.update_datalim(np.reshape(whiskers, (-1, 2)))
    axes.plot(*np.reshape(outliers, (-1, 2)).T, ".", color="#555555", markersize=3)
    axes.autoscale_view()


def bars(axes: Axes, ranks: dict[int, float]) -> None:
    colours = [styles.line(place)["color"] for place in ranks]
    drawn = axes.barh(range(len(ranks)), list(ranks.values()), height=0.7, color=colours)
    axes.bar_label(drawn, fmt="%.2f", padding=3, fontsize=FONT_SIZE)
    axes.set_xlim(0, 1.12 * max(ranks.values()))
    axes.set_xlabel("Average rank (lower is better)", fontsize=FONT_SIZE)
