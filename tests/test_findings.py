"""The manual's tallies are those of the kept runs."""

import tomllib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "benchmarks" / "results"
KEPT = ROOT / "hedepso_jax" / "studies" / "kept"


def errors(name):
    path = RESULTS / "paper-ablations.csv.gz" if name == "ablations" else KEPT / f"{name}.csv.gz"
    runs = pd.read_csv(path, converters={"error": float})
    runs["error"] = runs["error"].where(runs["error"] >= 1e-8, 0)
    return runs.pivot(index=["problem", "run"], columns="algorithm", values="error")


def p_value(ranks, observed):
    """The share of all choices of signs whose sum of ranks is as far from the middle."""
    ways = Counter([0])
    for rank in ranks:
        ways += Counter({total + rank: count for total, count in ways.items()})
    middle = ranks.sum() / 2
    as_far = (
        count for total, count in ways.items() if abs(total - middle) >= abs(observed - middle)
    )
    return sum(as_far) / 2 ** len(ranks)


def tally(differences, functions=29):
    """Wins/ties/losses without the package's reports."""
    outcomes = []
    for _, gaps in differences.groupby("problem"):
        assert gaps.count() == 30
        ranks = gaps[gaps != 0].abs().rank()
        if p_value(ranks, ranks[gaps < 0].sum()) < 0.05:
            outcomes.append("win" if ranks[gaps < 0].sum() > ranks[gaps > 0].sum() else "loss")
        else:
            outcomes.append("tie")
    assert len(outcomes) == functions
    return "/".join(str(outcomes.count(outcome)) for outcome in ("win", "tie", "loss"))


def is_stated(page, label, figure):
    lines = (ROOT / "docs" / page).read_text().splitlines()
    return any(line.startswith(f"| {label} |") and f"| {figure} |" in line for line in lines)


@pytest.mark.parametrize("study", ["pso-10d", "pso-30d", "others-30d", "ablations"])
def test_the_papers_tallies(study):
    runs = errors(study if study == "ablations" else f"cec2017-{study[-3:]}")
    asked = tomllib.loads((ROOT / "benchmarks" / "paper" / f"{study}.toml").read_text())
    page = "../benchmarks/paper/README.md" if study == "ablations" else "paper.md"
    for rival in list(asked["algorithms"])[1:]:
        assert is_stated(page, rival, tally(runs["HeDE-PSO"] - runs[rival])), rival


@pytest.mark.parametrize("dim", [10, 30])
@pytest.mark.parametrize("rival", ["L-SRTDE", "RDEx", "L-SHADE", "HeDE-PSO autodiff"])
def test_the_tallies_of_plus_and_the_default(rival, dim):
    runs, even = errors(f"cec2017-{dim}d"), [f"cec2017/f{number}" for number in range(4, 31, 2)]
    gaps = [runs[own] - runs[rival] for own in ("HeDE-PSO Plus", "Auto")]
    found = [tally(part, size) for gap in gaps for part, size in ((gap, 29), (gap.loc[even], 14))]
    assert is_stated("quality.md", f"{rival}, {dim}D", " | ".join(found))


@pytest.mark.parametrize(
    ("label", "name"), [("HeDE-PSO Plus",) * 2, ("Auto", "the default"), ("HeDE-PSO",) * 2]
)
def test_the_readmes_tallies(label, name):
    runs = errors("cec2017-30d")
    found = [tally(runs[label] - runs[rival]) for rival in ("L-SRTDE", "L-SHADE", "JADE")]
    assert is_stated("../README.md", name, " | ".join(found))


def test_the_ranks_of_the_field():
    page = (ROOT / "docs" / "quality.md").read_text()
    lines = page[page.index("| Algorithm |") :].partition("\n\n")[0].splitlines()
    header, _, *rows = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in lines)
    stated = pd.DataFrame(rows, columns=header).set_index("Algorithm")
    assert set(stated) == {f"kept:{path.name[:-7]}" for path in KEPT.glob("*.csv.gz")}
    for name, column in stated.items():
        means = errors(name[5:]).groupby("problem").agg(lambda runs: np.sort(runs).mean())
        ranks = means.rank(axis=1).mean().map("{:.2f}".format)
        assert column[column != ""].to_dict() == ranks.to_dict()


def test_the_kept_runs_stay_small():
    assert sum(path.stat().st_size for path in RESULTS.iterdir()) < 2e6
