"""The tables of docs/paper.md, docs/quality.md and the READMEs here, from the kept runs.

    python benchmarks/findings.py [paper] [published] [float32] [field]

It runs no algorithm. `keep.py` takes those runs from a study's folder.
"""

import argparse
from pathlib import Path

import pandas as pd
from keep import sources
from measuring import table

from hedepso_jax import studies
from hedepso_jax.studies import kept

HERE = Path(__file__).parent
ADDED = ["HeDE-PSO autodiff", "L-SHADE", "L-SRTDE"]  # not in the paper
LEADERS = ["L-SRTDE", "RDEx", "L-SHADE", "HeDE-PSO autodiff"]
HELD_OUT = [f"cec2017/f{number}" for number in range(4, 31, 2)]


def load(*names):
    """The kept runs of these study files, in their order."""
    asked = {path: studies.Study.read(path) for path in (HERE / f"{name}.toml" for name in names)}
    places = dict.fromkeys(place for pair in asked.items() for place in sources(*pair))
    keys = (cell.key for study in asked.values() for cell in study.cells)
    algorithms, _, dims = zip(*keys, strict=True)
    return studies.load(*places).select(list(algorithms), dims=sorted(set(dims)))


def labels(results):
    return list(results.cells["algorithm"].unique())


def tallies(results):
    """The first algorithm's wins/ties/losses against each other one."""
    counts = studies.compare(results).groupby("algorithm")["outcome"].value_counts()
    return {
        name: "/".join(str(counts.get((name, outcome), 0)) for outcome in ("win", "tie", "loss"))
        for name in labels(results)[1:]
    }


def ranked(results):
    """Each algorithm's average rank, and its number of lowest means."""
    rows = studies.ranks(results).itertuples()
    return {row.algorithm: [f"{row.average_rank:.2f}", str(row.best)] for row in rows}


def by_problem(results, column):
    found = studies.summary(results).pivot(index="problem", columns="algorithm", values=column)
    return found.loc[results.cells["problem"].unique(), labels(results)]


def show(title, frame, form="{:.3g}"):
    rows = [[name.split("/")[-1], *map(form.format, row)] for name, row in frame.iterrows()]
    table(title, ["", *frame.columns], rows)


def paper():
    for name in ("pso-10d", "pso-30d", "others-30d", "ablations"):
        results = load(f"paper/{name}")
        own = results.select([label for label in labels(results) if label not in ADDED])
        won, in_paper, in_all = tallies(results), ranked(own), ranked(results)
        rows = [[n, won.get(n, ""), *in_paper.get(n, ["", ""]), *in_all[n]] for n in in_all]
        table(name, ["", "Wins/ties/losses", "Rank", "Best", "Rank of all", "Best of all"], rows)
        is_best = by_problem(own, "is_best")["HeDE-PSO"]
        print("\nBest on:", *(problem.split("/")[1] for problem in is_best.index[is_best]))
    for name in ("exploiters", "top-share", "polish-budget"):
        results = load(f"paper/{name}")
        show(name, by_problem(results, "mean"))
        print("\n", studies.ranks(results)[["algorithm", "average_rank", "friedman_p_value"]])
    columns = {"mean_value": "MF", "mean_violation": "MV", "feasible_rate": "FR"}
    columns["success_rate"] = "SR"
    found = studies.summary(load("paper/refrigeration")).set_index("algorithm")
    show("refrigeration", found[list(columns)].rename(columns=columns), "{:.4g}")


def published():
    theirs = pd.read_csv(HERE / "published-cec2017-30d.csv")
    results = load("paper/pso-30d", "paper/others-30d")
    for name, rows in theirs.groupby("algorithm"):
        ours = studies.summary(results.select(name.upper())).set_index("problem")
        ours = ours[["mean", "std", "median", "worst"]]
        means = rows.set_index("cec2017/f" + rows["function"].astype(str))["mean_error"]
        both = ours.assign(published=means).dropna()
        low, high = both[["mean", "published"]].min(axis=1), both[["mean", "published"]].max(axis=1)
        show(name, both.assign(agrees=(high < 1e-3) | (high <= 2 * low)))


def float32():
    results = load("float32", "paper/pso-30d").select(["HeDE-PSO float32", "HeDE-PSO autodiff"])
    show("Median errors", by_problem(results, "median"))
    print("\n", studies.compare(results).query("outcome != 'tie'"))


def field():
    for dim in (10, 30):
        whole, rows = studies.load(f"kept:cec2017-{dim}d"), {}
        for own in ("HeDE-PSO Plus", "Auto"):
            for problems in (None, HELD_OUT):
                for rival, tally in tallies(whole.select([own, *LEADERS], problems)).items():
                    rows.setdefault(rival, [f"{rival}, {dim}D"]).append(tally)
        table("Wins/ties/losses", ["", "Plus", "Held out", "Auto", "Held out"], rows.values())
    found = {name: ranked(studies.load(name)) for name in kept.descriptions()}
    rows = [
        [label, *(ranks.get(label, [""])[0] for ranks in found.values())]
        for label in dict.fromkeys(label for ranks in found.values() for label in ranks)
    ]
    table("Average ranks", ["", *found], rows)


SECTIONS = {section.__name__: section for section in (paper, published, float32, field)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", default=list(SECTIONS), help=", ".join(SECTIONS))
    for section in parser.parse_args().sections:
        SECTIONS[section]()
