"""Our own runs, which are installed with the package. `benchmarks/keep.py` writes these files.

Each CSV file has the final error of every run, and `index.json` what is known of its algorithms.
"""

import functools
import json
from pathlib import Path
from typing import Any

from hedepso_jax.core import checks

PREFIX = "kept:"
FOLDER = Path(__file__).parent


@functools.cache
def index() -> dict[str, Any]:
    """For each name: its `runs`, its `max_evals`, and the facts of its `algorithms`."""
    return json.loads((FOLDER / "index.json").read_bytes())


def descriptions() -> dict[str, str]:
    """The name of each set of runs, with one line on it."""
    return {
        PREFIX + name: f"{len(entry['algorithms'])} algorithms, {entry['runs']} runs of "
        f"{entry['max_evals']:,} evaluations: {', '.join(entry['algorithms'])}"
        for name, entry in index().items()
    }


def name_in(source: object) -> str | None:
    """The name in a source such as "kept:cec2017-30d". Any other source is a path."""
    if not isinstance(source, str) or not source.lower().startswith(PREFIX):
        return None
    return checks.choose(source, descriptions(), "set of kept results").removeprefix(PREFIX)
