"""Keep a finished study's final errors, and redraw its plots in docs/plots/.

    hedepso study benchmarks/paper/pso-30d.toml --out runs
    python benchmarks/keep.py runs benchmarks/paper/pso-30d.toml

The runs of the studies in INSTALLED go into the package, as "kept:cec2017-30d" and the like. Those
of any other go into results/.
"""

import argparse
import json
from pathlib import Path

import jax
import pandas as pd

from hedepso_jax import studies
from hedepso_jax.studies import kept

HERE = Path(__file__).parent.resolve()
INSTALLED = "paper-pso-", "paper-others-", "field-"
COLUMNS = ["algorithm", "problem", "dim", "run", "error", "seed", "max_evals"]
# study: {kind of plot: the functions that it shows, or None for all}
PLOTS = {
    "paper-pso-10d": {"ranks": None},
    "paper-pso-30d": {"ranks": None, "convergence": (1, 6, 16, 21)},
    "paper-others-30d": {"convergence": (1, 6, 16, 21)},
    "paper-ablations": {"convergence": (1, 17), "diversity": (1, 17)},
    "paper-exploiters": {"sensitivity": None},
    "paper-top-share": {"sensitivity": None},
    "paper-polish-budget": {"sensitivity": None},
}


def name_of(path):
    return "-".join(path.resolve().relative_to(HERE).with_suffix("").parts)


def kept_name(cell):
    _, problem, dim = cell.key
    return f"{problem.partition('/')[0]}-{dim}d"


def sources(path, study):
    """Where the runs of the study in this file are kept."""
    if name_of(path).startswith(INSTALLED):
        return [kept.PREFIX + name for name in dict.fromkeys(map(kept_name, study.cells))]
    return [HERE / "results" / f"{name_of(path)}.csv.gz"]


def write(runs, path):
    packing = {"method": "gzip", "mtime": 0}  # the same runs make the same bytes
    runs.to_csv(path, index=False, compression=packing)


def install(results, study):
    """Put these runs in the place of any that their algorithms have in the package."""
    index = kept.index()
    for (name, label), cell in {(kept_name(c), c.key[0]): c for c in study.cells}.items():
        protocol = {"runs": study.runs, "max_evals": cell.max_evals}
        entry = index.setdefault(name, protocol | {"algorithms": {}})
        if entry | protocol != entry:
            raise SystemExit(f"kept:{name} has another budget, or another number of runs.")
        facts = ("settings", "population", "caveat", "precision")
        entry["algorithms"][label] = {fact: cell.record()[fact] for fact in facts}
        path = kept.FOLDER / f"{name}.csv.gz"
        earlier = studies.load(path).runs if path.exists() else results.runs[:0]
        parts = dict(list(earlier.groupby("algorithm")))
        parts[label] = results.select(label, name.partition("-")[0], cell.key[2]).runs
        # CEC2022 orders the solved runs by their evaluations.
        columns = COLUMNS + ["nfev"] * name.startswith("cec2022")
        runs = pd.concat(parts[each][columns] for each in entry["algorithms"])
        write(runs.astype(dict.fromkeys(["seed", "max_evals"], int)), path)
    (kept.FOLDER / "index.json").write_text(json.dumps(index, indent=1) + "\n")


def keep(folder, path):
    name, study = name_of(path), studies.Study.read(path)
    results = studies.load(folder, study=study)
    if len(results.runs) < len(study.cells) * study.runs:
        raise SystemExit(f"{folder} lacks some runs of {path}. Run it first.")
    if name.startswith(INSTALLED):
        install(results, study)
    else:
        columns = COLUMNS + ["violation"] * bool(results.runs["is_constrained"].any())
        write(results.runs[columns], *sources(path, study))
    for kind, numbers in PLOTS.get(name, {}).items():
        part = results.select(problems=numbers and [f"cec2017/f{number}" for number in numbers])
        studies.plot(part, kind).savefig(HERE.parent / "docs" / "plots" / f"{name}-{kind}.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder")
    parser.add_argument("studies", nargs="+", type=Path)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for study in options.studies:
        keep(options.folder, study)
