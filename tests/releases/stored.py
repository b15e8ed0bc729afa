"""Where the files are that each release wrote."""

import json
from pathlib import Path

import pytest

DATA = Path(__file__).parents[1] / "data"
STUDY = Path(__file__).with_name("study.toml")
RELEASES = sorted(DATA.glob("release-*"))

every_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)


def read(path):
    return json.loads(path.read_text())


def every_entry(file):
    """Give a test the `release`, the `name` and the `entry` of each entry in a JSON file."""
    entries = [
        pytest.param(release, name, entry, id=f"{release.name}-{name}")
        for release in RELEASES
        if (release / file).exists()
        for name, entry in read(release / file).items()
    ]
    return pytest.mark.parametrize(("release", "name", "entry"), entries)
