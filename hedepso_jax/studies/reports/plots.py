"""The kinds of plot, each as panels."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.reports import comparisons, curves, drawing, measures, sheets
from hedepso_jax.studies.reports.document import Pictures, counted
from hedepso_jax.studies.reports.scoring import Scored
from hedepso_jax.studies.reports.sheets import Panel

_PANELS_PER_SHEET = 2 * sheets.COLUMNS  # so that the legend is always in sight


def _quantities(scored: Scored) -> dict[str, dict[str, Any]]:
    """How each problem's errors are drawn. Without an optimum they are values, of either sign."""
    valued = scored.problems_where("is_value")
    return {
        problem: {
            "label": "Value" if problem in valued else "Error",
            "is_positive": problem not in valued,
        }
        for problem, _ in scored.cases
    }


def _by_case(
    scored: Scored, cells: dict[tuple[str, str, int], Any]
) -> Iterator[tuple[str, str, dict[int, Any]]]:
    """Each problem that has any of `cells`, its title, and those cells by algorithm's place."""
    for problem, dim in scored.cases:
        found = {
            place: cells[name, problem, dim]
            for place, name in enumerate(scored.algorithms)
            if (name, problem, dim) in cells
        }
        if found:
            yield problem, f"{problem}, {dim}D", found


def _legend(scored: Scored, lines: dict[int, Any]) -> dict[str, int]:
    return {scored.algorithms[place]: place for place in lines}


def _convergence(scored: Scored) -> Iterator[Panel]:
    quantities = _quantities(scored)
    for problem, title, lines in _by_case(scored, curves.over_time(scored, "error")):
        draw = partial(drawing.over_time, curves=lines, **quantities[problem])
        yield Panel(title, draw, _legend(scored, lines))


def _diversity(scored: Scored) -> Iterator[Panel]:
    for _, title, lines in _by_case(scored, curves.over_time(scored, "diversity")):
        draw = partial(drawing.over_time, curves=lines, label="Diversity", is_positive=True)
        yield Panel(title, draw, _legend(scored, lines))


def _boxes(scored: Scored) -> Iterator[Panel]:
    quantities = _quantities(scored)
    for problem, title, samples in _by_case(scored, curves.final_errors(scored)):
        draw = partial(drawing.boxes, samples=samples, **quantities[problem])
        yield Panel(title, draw, rows=scored.algorithms)


def _ranks(scored: Scored) -> Iterator[Panel]:
    table = comparisons.ranks_by_dim(measures.summarise(scored))
    for dim, ranks in table.groupby("dim"):
        if len(ranks) > 1:
            ranks = ranks.sort_values("average_rank", kind="stable")
            names = list(ranks["algorithm"])
            places = map(scored.algorithms.index, names)
            draw = partial(
                drawing.bars, ranks=dict(zip(places, ranks["average_rank"], strict=True))
            )
            yield Panel(
                f"{counted(ranks['problems'].iloc[0], 'problem')}, {dim}D", draw, rows=names
            )


def _targets(scored: Scored) -> Iterator[Panel]:
    for dim in scored.dims:
        if shares := curves.targets_reached(scored.only(dim=dim)):
            lines = {scored.algorithms.index(name): share for name, share in shares.items()}
            yield Panel(f"{dim}D", partial(drawing.shares, lines=lines), _legend(scored, lines))


def _sensitivity(scored: Scored) -> Iterator[Panel]:
    quantities, places = _quantities(scored), dict[str, int]()
    for sweep in curves.sweeps(scored):
        lines = {
            f"{sweep.family}, {rest}".rstrip(", "): line for rest, line in sweep.curves.items()
        }
        legend = {name: places.setdefault(name, len(places)) for name in lines}
        draw = partial(
            drawing.sensitivity,
            curves={legend[name]: line for name, line in lines.items()},
            setting=sweep.setting,
            values=sweep.values,
            **quantities[sweep.problem],
        )
        topic = f"{sweep.family} {sweep.setting}"
        yield Panel(f"{sweep.problem}, {sweep.dim}D", draw, legend, topic=topic)


class Kind(NamedTuple):
    panels: Callable[[Scored], Iterator[Panel]]
    title: str
    needs: str
    caption: str


_HISTORY = "a study that keeps a history"
KINDS = {
    "ranks": Kind(
        _ranks,
        "Ranks compared",
        "two algorithms with runs on the same problem",
        "The rank of each algorithm's mean error, averaged over the problems that all have.",
    ),
    "targets": Kind(
        _targets,
        "Targets reached",
        f"{_HISTORY}, on a problem with a known optimum",
        f"The share of {len(curves.TARGETS)} target errors, evenly spaced in the logarithm from "
        f"{curves.TARGETS[-1]:,.0f} to {SOLVED:g}, that a run has reached, averaged over the runs "
        "and over the problems with a known optimum that all algorithms have.",
    ),
    "convergence": Kind(
        _convergence,
        "Convergence",
        _HISTORY,
        "The best error so far: the median of the runs, in a band between their quartiles. A line "
        "starts once most runs are feasible, and its band once three quarters are.",
    ),
    "box": Kind(
        _boxes,
        "Box plots",
        "at least one run",
        "The final errors of the feasible, finite runs: the median, the quartiles, whiskers to the "
        "last run within 1.5 times their distance, and a dot for each run beyond.",
    ),
    "diversity": Kind(
        _diversity,
        "Diversity",
        _HISTORY,
        "The mean distance of the population from its centroid: the median of the runs, in a band "
        "between their quartiles.",
    ),
    "sensitivity": Kind(
        _sensitivity,
        "Sensitivity",
        "a study with a grid of settings",
        "The final error against a setting: the median of the runs, with a bar between their "
        "quartiles.",
    ),
}


def _footnote(scored: Scored) -> str:
    return " ".join([scored.warning, *scored.caveats]).strip()


def figure(scored: Scored, kind: str) -> Figure:
    """Every panel of one kind."""
    if panels := list(KINDS[kind].panels(scored)):
        return sheets.figure(panels, _footnote(scored))
    raise ValueError(f"There is nothing to draw: a {kind} plot needs {KINDS[kind].needs}.")


def pictures(scored: Scored) -> Iterator[Pictures]:
    """Each kind of plot that has something to show at one dimension, a few panels to a sheet."""
    (dim,) = scored.dims
    for name, kind in KINDS.items():
        images = []
        for _, group in itertools.groupby(kind.panels(scored), lambda panel: panel.topic):
            panels = list(group)
            for start in range(0, len(panels), _PANELS_PER_SHEET):
                sheet = sheets.figure(panels[start : start + _PANELS_PER_SHEET], _footnote(scored))
                images.append(sheets.png(sheet))
        if images:
            paths = {f"plots/{name}-{dim}d-{at}.png": image for at, image in enumerate(images, 1)}
            yield Pictures(f"plot-{name}-{dim}d", f"{kind.title} at {dim}D", kind.caption, paths)
