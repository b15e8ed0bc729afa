"""The programs in a release's manual still run, with all their assertions."""

from pathlib import Path

import pytest

from tests.releases import manual
from tests.releases.stored import every_entry

PRESENT = manual.programs(Path(__file__).parents[2])


@every_entry("manual.json")
def test_a_released_program_runs(release, name, entry, tmp_path):
    if PRESENT.get(name) == entry:
        pytest.skip("The present manual has the same program, and its own test runs it.")
    manual.run(entry, tmp_path)
