"""CEC2022's ranking, which compares every run with every run of the other algorithms."""

import numpy as np
import pandas as pd

from hedepso_jax.studies.defining.competitions import rules_of
from hedepso_jax.studies.reports.scoring import CASE, Scored


def _of_case(runs: pd.DataFrame) -> pd.DataFrame:
    """The sum of an algorithm's ranks, from 1 for the worst run, less n·(n + 1)/2."""
    count = runs.groupby("algorithm").size().min()
    runs = runs.sort_values("run", kind="stable").groupby("algorithm").head(count)
    is_solved, spent = runs["error"] == 0, runs["nfev"].astype(float)
    # A run that did not stop there does not say when it solved the function.
    is_known = spent.notna() & runs["status"].fillna("").isin(["TARGET_REACHED", ""])
    is_timed = bool(is_known[is_solved].all())
    keys = np.column_stack([runs["error"], spent.where(is_solved & is_timed, 0)])
    places = pd.Series(np.unique(keys, axis=0, return_inverse=True)[1].ravel(), runs.index)
    sums = places.rank(ascending=False).groupby(runs["algorithm"], sort=False).sum()
    return pd.DataFrame({"trial_score": sums - count * (count + 1) / 2, "is_timed": is_timed})


def scores(scored: Scored) -> pd.DataFrame:
    """A row for each algorithm on each function of CEC2022 that all of them have runs on."""
    names = [problem for problem, _ in scored.cases if rules_of(problem).ranks_trials]
    runs = scored.runs[scored.runs["problem"].isin(names)]
    entrants = runs.groupby("dim")["algorithm"].nunique()
    parts = [
        _of_case(rows).reset_index().assign(problem=problem, dim=dim)
        for (problem, dim), rows in runs.groupby(CASE, sort=False)
        if rows["algorithm"].nunique() == entrants[dim] > 1
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def added_to(ranks: pd.DataFrame, scored: Scored) -> pd.DataFrame:
    """The table of ranks at each dimension, with a `trial_score` if there is any."""
    if (found := scores(scored)).empty:
        return ranks
    totals = found.groupby(["algorithm", "dim"])["trial_score"].sum()
    return ranks.join(totals, on=["algorithm", "dim"])
