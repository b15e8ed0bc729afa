"""A result as text for a terminal, and as a table for a notebook."""

import html
import itertools
import locale
import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import named, result_rows, trees
from hedepso_jax.core.result_fields import ResultFields, Status
from hedepso_jax.core.types import PyTree

_MOST_VARIABLES = 20
_MOST_NUMBERS = 12  # in an array that is shown whole
_MOST_NAMED = 8
_LONGEST_NAME = 32
_LABEL_WIDTH = 11


class Variable(NamedTuple):
    name: str  # empty if x is a single array
    value: str


class Summary(NamedTuple):
    title: str
    rows: dict[str, str | list[Variable]]


def summarise(result: ResultFields) -> Summary:
    """What is worth showing of a result whose values are known."""
    result = jax.tree.map(on_host, result)
    if result.fun.ndim == 0:
        counts = {name: str(getattr(result, name)) for name in ("nfev", "njev", "nit")}
        outcome = {"message": result.message, "success": str(result.success)}
        counts |= {"algorithm": result.algorithm} if result.algorithm else {}
        return Summary("Result", outcome | {"fun": str(result.fun)} | _point(result) | counts)
    runs = " x ".join(map(str, result.fun.shape))
    title = f"Result of {runs} run" + "s" * (runs != "1")
    title += f" of {result.algorithm}" if result.algorithm else ""
    return Summary(title, _runs(result) if result.fun.size else {})


def as_text(summary: Summary) -> str:
    """Labelled lines, with one for each variable."""
    lines, indent = [summary.title], max([_LABEL_WIDTH, *map(len, summary.rows)])
    for label, content in summary.rows.items():
        if not isinstance(content, str):
            width = max((len(name) for name, _ in content), default=0)
            content = "\n".join(
                _hanging(f"{name:<{width}} = " if name and value else name, value)
                for name, value in content
            )
        lines.append(_hanging(f"{label:>{indent}}: ", content))
    text = "\n".join(lines)
    # The user's own names stay as they are, unless the terminal or a new file could not hold them.
    for encoding in (getattr(sys.stdout, "encoding", None), locale.getpreferredencoding(False)):
        text = text.encode(encoding or "utf-8", "backslashreplace").decode(encoding or "utf-8")
    return text


def as_html(summary: Summary) -> str:
    """A table, in which whatever the user has named stays text."""

    def cell(tag: str, text: str, spans: str = "") -> str:
        style = "text-align: left; vertical-align: top; white-space: pre-wrap"
        # A notebook's MathJax would read what stands between two $ signs as a formula.
        shown = html.escape(text).replace("$", "<span>$</span>")
        return f'<{tag}{spans} style="{style}">{shown}</{tag}>'

    def value_cells(name: str, value: str) -> str:
        if name and value:
            return cell("td", name) + cell("td", value)
        return cell("td", name or value, ' colspan="2"')

    rows = []
    for label, content in summary.rows.items():
        variables = [Variable("", content)] if isinstance(content, str) else content
        for place, variable in enumerate(variables):
            rows.append(cell("th", "" if place else label) + value_cells(*variable))
    head = cell("th", summary.title, ' colspan="3"')
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return (
        '<table class="tex2jax_ignore mathjax_ignore">'
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    )


def on_host(leaf: object) -> object:
    is_data = trees.is_numeric(leaf) or isinstance(leaf, str | np.generic)
    return np.asarray(leaf) if is_data and not trees.is_key(leaf) else leaf


def listed(places: np.ndarray) -> str:
    """The first few of some indices."""
    shown = [str(place.tolist()) for place in places[:_MOST_NAMED]]
    return ", ".join(shown + ["..."] * (len(places) > _MOST_NAMED))


def _runs(result: ResultFields) -> dict[str, str | list[Variable]]:
    values = np.sort(result.fun, axis=None)  # NaN comes last, as it ranks
    codes, counts = np.unique(result.status, return_counts=True)
    with np.errstate(invalid="ignore"):
        median = values[(len(values) - 1) // 2] / 2 + values[len(values) // 2] / 2
    best = result_rows.best_index(np.ravel(result.fun), np.ravel(result.violation))
    place = np.unravel_index(best, result.fun.shape)
    failed = np.argwhere(~result.success)
    failures = f"; not {listed(failed)}" * bool(len(failed))
    return {
        "status": ", ".join(f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True)),
        "success": f"{np.sum(result.success)} of {len(values)}{failures}",
        "fun": f"lowest {values[0]:.10g}, median {median:.10g}, highest {values[-1]:.10g}",
        "nfev": f"{np.mean(result.nfev):,.0f} a run on average",
        "best run": f"[{', '.join(map(str, place))}], with fun {result.fun[place]:.10g}",
        **_point(result[place]),
    }


def _point(run: ResultFields) -> dict[str, str | list[Variable]]:
    """The variables of one run, those that lie on a bound, and the violation."""
    leaves = named_arrays(run.x)
    shown = [Variable(name, _numbers(leaf)) for name, leaf in leaves[:_MOST_VARIABLES]]
    if len(leaves) > len(shown):
        shown.append(Variable("", f"... and {len(leaves) - len(shown):,} more"))
    rows: dict[str, str | list[Variable]] = {"x": shown}
    flags = named_arrays(getattr(run, "at_bounds", None))
    if count := sum(int(np.count_nonzero(leaf)) for _, leaf in flags):
        names = list(itertools.islice(_flagged(flags), _MOST_NAMED))
        rest = f" and {count - len(names):,} more" * (count > len(names))
        rows["at_bounds"] = ", ".join(names) + rest
    if run.violation != 0:
        rows["violation"] = str(run.violation)
    return rows


def _flagged(flags: list[tuple[str, np.ndarray]]) -> Iterator[str]:
    for name, leaf in flags:
        for place in np.argwhere(leaf):
            yield (name or "x") + f"[{', '.join(map(str, place))}]" * bool(leaf.ndim)


def named_arrays(tree: PyTree) -> list[tuple[str, np.ndarray]]:
    leaves = ((path, on_host(leaf)) for path, leaf in named.leaves_as_written(tree))
    return [
        (_shortened(name_of(path)), leaf) for path, leaf in leaves if isinstance(leaf, np.ndarray)
    ]


def name_of(path: tuple[Any, ...]) -> str:
    """As in layers[0].weight."""
    name = ""
    for step in path:
        key = getattr(step, "key", getattr(step, "name", None))
        is_word = isinstance(key, str) and key
        name += "." * bool(name) + str(key) if is_word else (name == "") * "x" + str(step)
    return name


def _shortened(name: str) -> str:
    """On one short line."""
    name = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in name)
    kept = (_LONGEST_NAME - 3) // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:kept]}...{name[-kept:]}"


def _numbers(leaf: np.ndarray) -> str:
    if leaf.ndim == 0:
        return str(leaf)
    if leaf.size <= _MOST_NUMBERS:
        return np.array2string(leaf, max_line_width=88, threshold=_MOST_NUMBERS)
    ends = np.array2string(leaf.ravel(), sys.maxsize, threshold=_MOST_NUMBERS, edgeitems=3)
    return f"{ends}, shape {leaf.shape}"


def _hanging(label: str, text: str) -> str:
    return label + text.replace("\n", "\n" + " " * len(label))
