"""The commands `hedepso study`, `hedepso report` and `hedepso export`."""

import argparse
import shlex
import sys
from pathlib import Path

from hedepso_jax import studies
from hedepso_jax.studies import extras
from hedepso_jax.studies.defining.study import Study
from hedepso_jax.studies.running.sweep import sweep
from hedepso_jax.studies.storing.store import Store


def study(options: argparse.Namespace) -> int:
    """Run what is missing. The exit code is 1 if a cell failed."""
    overrides = {"precision": "float32"} if options.float32 else {}
    asked = Study.read(options.file, **overrides)
    tally = sweep(asked, Store(options.out), progress=not options.quiet)
    for cell, failure in tally.failures.items():
        print(f"hedepso: {cell} failed: {failure}", file=sys.stderr)
    total = len(asked.cells) * asked.runs
    print(
        f"Computed {tally.runs:,} of the study's {total:,} runs; {len(tally.failures)} cells "
        f"failed. For tables and plots: hedepso report {shlex.quote(options.out)}"
    )
    return 1 if tally.failures else 0


def report(options: argparse.Namespace) -> int:
    """Write the report of stored results."""
    extras.require("pandas", "matplotlib", "jinja2")
    asked = options.study and Study.read(options.study, precision="float64")
    results = studies.load(*options.results, study=asked).select(problems=options.problems)
    print(f"Wrote {studies.report(results, _out(options, 'report')) / 'index.html'}")
    return 0


def export(options: argparse.Namespace) -> int:
    """Write stored results in their suites' own formats."""
    print(f"Wrote {studies.export(studies.load(*options.results), _out(options, 'export'))}")
    return 0


def _out(options: argparse.Namespace, name: str) -> Path:
    paths = (Path(source).expanduser() for source in options.results)
    return options.out or next(filter(Path.is_dir, paths), Path()) / name
