"""The tables of a paper, as text."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hedepso_jax.studies.defining.competitions import rules_of
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.reports import measures
from hedepso_jax.studies.reports.document import Entry, Table, counted
from hedepso_jax.studies.reports.scoring import Scored
from hedepso_jax.studies.reports.statistics import LEAST_PAIRS, LEVEL

_MARKS = {"win": "+", "tie": "≈", "loss": "−"}
_ABSENT = "n/a"
_TALLIES = {
    "outcome": "Signed-rank",
    "holm_outcome": "Signed-rank, Holm",
    "rank_sum_outcome": "Rank-sum",
    "rank_sum_holm_outcome": "Rank-sum, Holm",
}


def _number(value: float, style: str) -> str:
    return _ABSENT if pd.isna(value) else format(value, style)


def _entries(*texts: str) -> list[Entry]:
    return [Entry(text) for text in texts]


def _label(scored: Scored, algorithm: str) -> str:
    return f"{algorithm}*" if scored.has_caveat(algorithm) else algorithm


def _caption(scored: Scored, *sentences: str) -> str:
    """Each table carries the caveats, since it may be printed without the rest of the report."""
    caveats = [f"*{caveat}" for caveat in scored.caveats]
    return " ".join(filter(None, [scored.warning, *sentences, *caveats]))


def _tally(outcomes: Iterable[str]) -> str:
    found = list(outcomes)
    return "/".join(str(found.count(outcome)) for outcome in _MARKS) if found else ""


def _mean_entry(cell: Any, outcome: str | None, is_value: bool, has_rivals: bool) -> Entry:
    if not cell.runs and np.isnan(cell.mean):
        return Entry("no runs")
    # Values, unlike errors, may differ only in their later digits.
    mean = _number(cell.mean, ".7g" if is_value else ".2e")
    spread = "" if np.isnan(cell.std) else f"± {cell.std:.2e}"
    failed = cell.not_finite + cell.infeasible
    detail = f"{spread} ({failed} failed)".strip() if failed else spread
    return Entry(mean, detail, _MARKS.get(outcome or "", ""), cell.is_best and has_rivals)


def _totals(scored: Scored, comparison: pd.DataFrame, ranks: pd.DataFrame) -> list[list[Entry]]:
    names = scored.algorithms
    outcomes = dict(iter(comparison.groupby("algorithm")["outcome"]))
    ranks = ranks.set_index("algorithm").reindex(names)
    return [
        _entries("Win/tie/loss", *(_tally(outcomes.get(name, ())) for name in names)),
        _entries("Best", *(_number(count, ".0f") for count in ranks["best"])),
        _entries("Average rank", *(_number(rank, ".2f") for rank in ranks["average_rank"])),
    ]


def errors(
    scored: Scored, summary: pd.DataFrame, comparison: pd.DataFrame, ranks: pd.DataFrame
) -> Table:
    """Mean ± standard deviation and the signed-rank test's mark, at one dimension."""
    (dim,), first, has_rivals = scored.dims, scored.algorithms[0], len(scored.algorithms) > 1
    outcomes = comparison.set_index(["algorithm", "problem"])["outcome"].to_dict()
    valued = scored.problems_where("is_value")
    rows = [
        _entries(f"{problem} (value)" if problem in valued else problem)
        + [
            _mean_entry(
                cell, outcomes.get((cell.algorithm, problem)), problem in valued, has_rivals
            )
            for cell in cells.itertuples()
        ]
        for problem, cells in summary.groupby("problem", sort=False)
    ]
    sizes = sorted(set(summary["runs"]) - {0})
    least = f"{sizes[0]} to " if len(sizes) > 1 else ""
    over = f" over {least}{counted(sizes[-1], 'run')}" if sizes else ""
    published = ", ".join(scored.published["algorithm"].unique())
    caption = _caption(
        scored,
        f"Mean ± standard deviation{over}.",
        f"Published means, which cannot be tested: {published}." * bool(published),
        f"An error below {SOLVED:g} counts as 0." * (len(valued) < len(rows)),
        "A problem marked (value) has no known optimum, and shows values." * bool(valued),
        "Failed runs (infeasible or not finite) are left out of the mean, and rank last."
        * (not scored.runs["is_usable"].all()),
        "The best on each problem is bold." * has_rivals,
        f"By the Wilcoxon signed-rank test at {LEVEL}, {first} is better (+, a win), not "
        "significantly different (≈) or worse (−)." * bool(len(comparison)),
        f"With fewer than {LEAST_PAIRS} pairs of runs, no difference can be significant."
        * bool((comparison["runs"] < LEAST_PAIRS).any()),
    )
    header = ["Problem", *(_label(scored, name) for name in scored.algorithms)]
    footer = _totals(scored, comparison, ranks) if has_rivals else []
    return Table(f"errors-{dim}d", f"Final errors at {dim}D", caption, header, rows, footer)


def outcomes(scored: Scored, comparison: pd.DataFrame) -> Table:
    """Win/tie/loss by both tests, with and without Holm's correction, at one dimension."""
    (dim,), rivals = scored.dims, dict(iter(comparison.groupby("algorithm")))
    rows = [
        _entries(_label(scored, name), *(_tally(rivals[name][column]) for column in _TALLIES))
        for name in scored.algorithms
        if name in rivals
    ]
    caption = _caption(
        scored,
        f"The problems on which {scored.algorithms[0]} wins/ties/loses, by Wilcoxon's two-sided "
        f"tests at {LEVEL}. Holm's correction is for the number of rivals on each problem.",
    )
    header = ["Against", *_TALLIES.values()]
    return Table(f"tests-{dim}d", f"Wins, ties and losses at {dim}D", caption, header, rows)


def average_ranks(scored: Scored, ranks: pd.DataFrame) -> Table:
    """Average ranks with Friedman's test, at one dimension or over all."""
    dim, *others = scored.dims
    name, place = ("all", "over all dimensions") if others else (f"{dim}d", f"at {dim}D")
    rows = [
        [
            Entry(_label(scored, row.algorithm)),
            Entry(f"{row.average_rank:.2f}", is_bold=row.average_rank == min(ranks.average_rank)),
            *_entries(str(row.best), _number(row.p_value, ".3g"), _number(row.holm_p_value, ".3g")),
        ]
        for row in ranks.sort_values("average_rank", kind="stable").itertuples()
    ]
    p_value, problems = ranks["friedman_p_value"].iloc[0], ranks["problems"].iloc[0]
    test = "The sign test (Friedman's, for two)" if len(ranks) == 2 else "Friedman's test"
    caption = _caption(
        scored,
        f"Ranks of the mean error over {counted(problems, 'problem')}; 1 is best, and equal means "
        "share their ranks and all count as best.",
        "Friedman's test needs at least two problems."
        if np.isnan(p_value)
        else f"{test} gives p = {p_value:.3g}. The p-values in the table compare each average "
        f"rank with that of {scored.algorithms[0]}.",
    )
    header = ["Algorithm", "Average rank", "Best", "p", "p, Holm"]
    return Table(f"ranks-{name}", f"Average ranks {place}", caption, header, rows)


def trial_scores(scored: Scored, scores: pd.DataFrame) -> Table:
    """CEC2022's own ranking, at one dimension or over both."""
    dim, *others = scores["dim"].unique()
    name, place = ("all", "over all dimensions") if others else (f"{dim}d", f"at {dim}D")
    totals = scores.groupby("algorithm", sort=False)["trial_score"].sum()
    rows = [
        [Entry(_label(scored, algorithm)), Entry(f"{total:,.1f}", is_bold=total == totals.max())]
        for algorithm, total in totals.sort_values(ascending=False, kind="stable").items()
    ]
    untimed = ", ".join(scores.loc[~scores["is_timed"], "problem"].unique())
    caption = _caption(
        scored,
        f"On each of {counted(len(scores) // len(totals), 'function')}, a run scores 1 for each "
        "run of another algorithm that it beats, and 0.5 for a tie. The highest total is best. Of "
        "two solved runs, that with fewer evaluations wins.",
        f"Solved runs tie on {untimed}, since it is not known when some reached {SOLVED:g}."
        * bool(untimed),
    )
    return Table(
        f"trials-{name}", f"CEC2022's scores {place}", caption, ["Algorithm", "Score"], rows
    )


def constrained(scored: Scored, summary: pd.DataFrame, problems: list[str]) -> Table:
    """The measures of the CEC2020 competition on constrained `problems`, at one dimension."""
    (dim,), cells = scored.dims, summary[summary["problem"].isin(problems)]
    styles = dict(zip(measures.CONSTRAINED, (".7e", ".2e", ".1%", ".1%"), strict=True))
    rows = [
        _entries(cell["problem"], _label(scored, cell["algorithm"]))
        + [Entry(_number(cell[column], style)) for column, style in styles.items()]
        for cell in cells.to_dict("records")
    ]
    summed = [problem for problem in problems if not measures.constraint_count(problem)]
    exception = f" (for {', '.join(summed)}, summed over the constraints)" if summed else ""
    limits = {problem.partition("/")[0]: rules_of(problem).success for problem in problems}
    within = f"{min(limits.values()):g}" + "".join(
        f" ({limit:g} for {suite})"
        for suite, limit in limits.items()
        if limit > min(limits.values())
    )
    caption = _caption(
        scored,
        f"Over all runs: MF is the mean value, MV the mean violation per constraint{exception}, FR "
        f"the share that end feasible, and SR the share that end feasible and within {within} "
        "of the optimum.",
    )
    header = ["Problem", "Algorithm", *measures.CONSTRAINED.values()]
    title = f"Constrained problems at {dim}D"
    return Table(f"constrained-{dim}d", title, caption, header, rows, labels=2)
