"""The programs in a release's manual still run, with all their assertions."""

from pathlib import Path

import pytest

from tests.releases import manual
from tests.releases.stored import every_entry

PRESENT = manual.programs(Path(__file__).parents[2])
# This program asserts that the default spends its budget. It takes the step in CHANGELOG.md.
UPGRADES = {"simulators.md": ("max_evals=500)", 'max_evals=500, algorithm="hedepso")')}


@every_entry("manual.json")
def test_a_released_program_runs(release, name, entry, tmp_path):
    if PRESENT.get(name) == entry:
        pytest.skip("The present manual has the same program, and its own test runs it.")
    manual.run(entry.replace(*UPGRADES.get(name, ("", ""))), tmp_path)
