"""Keep a finished study's final errors in results/, and redraw its plots in docs/plots/.

hedepso study benchmarks/paper/pso-30d.toml --out runs
python benchmarks/keep.py runs benchmarks/paper/pso-30d.toml
"""

import argparse
from pathlib import Path

import jax

from hedepso_jax import studies

HERE = Path(__file__).parent.resolve()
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


def keep(folder, path):
    name = "-".join(path.resolve().relative_to(HERE).with_suffix("").parts)
    results = studies.load(folder, study=path)
    if (missing := results.cells["failure"] != "").any():
        raise SystemExit(f"{missing.sum()} cells of {path} have no runs in {folder}. Run it first.")
    columns = ["algorithm", "problem", "dim", "run", "error", "seed", "max_evals"]
    columns += ["violation"] * bool(results.runs["is_constrained"].any())
    packing = {"method": "gzip", "mtime": 0}  # the same runs make the same bytes
    results.runs[columns].to_csv(
        HERE / "results" / f"{name}.csv.gz", index=False, compression=packing
    )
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
