"""Which tables and plots a report has, and its files."""

from collections.abc import Iterator

import pandas as pd

from hedepso_jax.studies.reports import (
    comparisons,
    latex,
    measures,
    notes,
    page,
    plots,
    spreadsheet,
    tables,
    trials,
)
from hedepso_jax.studies.reports.document import Document, Pictures, Section, Table
from hedepso_jax.studies.reports.scoring import FLAGS, Scored
from hedepso_jax.studies.results import RUN


def _tables(scored: Scored, summary: pd.DataFrame, comparison: pd.DataFrame) -> Iterator[Table]:
    ranks = comparisons.average_ranks(summary)
    yield tables.errors(scored, summary, comparison, ranks)
    if constrained := scored.problems_where("is_constrained"):
        yield tables.constrained(scored, summary, constrained)
    if len(comparison):
        yield tables.outcomes(scored, comparison)
    if len(ranks) > 1:
        yield tables.average_ranks(scored, ranks)
    if len(scores := trials.scores(scored)):
        yield tables.trial_scores(scored, scores)


def _sections(scored: Scored, summary: pd.DataFrame, comparison: pd.DataFrame) -> Iterator[Section]:
    for dim in scored.dims:
        part = scored.only(dim=dim)
        found = _tables(part, summary[summary["dim"] == dim], comparison[comparison["dim"] == dim])
        yield Section(f"{dim}D", [*found, *plots.pictures(part)])
    # Engineering problems each have a dimension of their own, and are ranked together only here.
    ranks = comparisons.average_ranks(measures.ranked(summary))
    if len(scored.dims) > 1 and len(ranks) > 1:
        parts, scores = [tables.average_ranks(scored, ranks)], trials.scores(scored)
        if len(scores):  # only those who entered at both dimensions have a total
            is_whole = scores.groupby("algorithm")["dim"].nunique() > 1
            parts += [tables.trial_scores(scored, scores)] if is_whole.all() else []
        yield Section("All dimensions", parts)


def files(scored: Scored) -> dict[str, bytes]:
    """The content of every file, by its path in the report's folder."""
    summary, comparison = measures.summarise(scored), comparisons.both_tests(scored)
    document = Document(
        title="Study report",
        introduction=notes.introduction(scored),
        notes=notes.notes(scored, summary, comparison),
        sections=list(_sections(scored, summary, comparison)),
        settings=notes.settings(scored),
    )
    others = scored.runs.columns.drop([*RUN, "error", "whole_violation", *FLAGS])
    latex_tables = {
        f"tables/{part.name}.tex": latex.render_table(part)
        for part in document.parts
        if isinstance(part, Table)
    }
    texts = {
        "runs.csv": spreadsheet.render(scored.runs[[*RUN, "error", *others]]),
        "comparison.csv": spreadsheet.render(comparison),
        "summary.csv": spreadsheet.render(summary),
        "ranks.csv": spreadsheet.render(trials.added_to(comparisons.ranks_by_dim(summary), scored)),
        "report.md": page.as_markdown(document),
        "report.tex": latex.render(document, latex_tables),
        "index.html": page.as_html(document),
        **latex_tables,
    }
    sheets = (part.sheets for part in document.parts if isinstance(part, Pictures))
    images = {path: image for sheet in sheets for path, image in sheet.items()}
    return {path: text.encode(errors="replace") for path, text in texts.items()} | images
