"""Write what the tests of this folder hold every later version to.

At a release, run this from the root of the repository, and commit tests/data/release-VERSION:

    python -m tests.releases.pin VERSION

To pin an earlier commit, unpack it with `git archive` and put it first on the path:

    PYTHONPATH=unpacked:. python -P -m tests.releases.pin VERSION
"""

import argparse
import json
import shutil
import tempfile
from pathlib import Path

import jax

import hedepso_jax as hp
from tests.releases import calls, interface, manual, quality
from tests.releases.stored import DATA, STUDY


def write_json(path, entries):
    """An entry on each line."""
    lines = (f" {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_checkpoints(folder):
    stopped = {}
    for name, call in calls.CALLS.items():
        jax.config.update("jax_enable_x64", call.precision == "float64")
        # Each call keeps the algorithm and the precision that it had in the first release.
        options = {"dtype": call.precision} | (
            {"algorithm": "hedepso"} if name == "default" else {}
        )
        result = call.solve(checkpoint=folder / f"{name}.npz", callback=call.is_midway, **options)
        stopped[name] = calls.figures(result)
    jax.config.update("jax_enable_x64", True)
    write_json(folder / "stopped.json", stopped)
    early = calls.CALLS["default"].solve(checkpoint=folder / "auto.npz", callback=lambda _: True)
    write_json(folder / "auto.json", {"auto": calls.figures(early)})


def write_study(folder):
    results = hp.studies.run(STUDY, folder / "study")
    with tempfile.TemporaryDirectory() as report:
        hp.studies.report(results, report)
        shutil.copy(Path(report) / "runs.csv", folder)


def main():
    parser = argparse.ArgumentParser(description="Pin the package that Python imports.")
    parser.add_argument("version")
    folder = DATA / f"release-{parser.parse_args().version}"
    if folder.exists():
        parser.error(f"{folder} exists, and what a release wrote must stay as it is.")
    print(f"Pinning {Path(hp.__file__).parent}")
    jax.config.update("jax_enable_x64", True)
    write_checkpoints(folder / "checkpoints")
    write_study(folder)
    write_json(folder / "interface.json", interface.describe(folder / "study"))
    write_json(folder / "manual.json", manual.programs(Path(hp.__file__).parents[1]))
    write_json(folder / "errors.json", {name: quality.errors(name) for name in quality.CASES})


if __name__ == "__main__":
    main()
