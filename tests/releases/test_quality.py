"""No version searches worse than a release did. Ranks are compared, so the bits may change."""

import pytest

from tests.releases import quality
from tests.releases.stored import every_entry


@every_entry("errors.json")
@pytest.mark.thorough(
    "release-0.2.0-auto",
    "release-0.2.0-swarm",
    "release-0.2.0-bfgs",
    "release-0.2.0-sqp",
    "release-0.2.0-plus",
)
def test_errors_are_no_larger_than_they_were(release, name, entry):
    # Another seed than the release's, so that a pass never rests on equal random numbers.
    assert quality.chance_of(quality.errors(name, seed=1), entry) > quality.FALSE_ALARM
    # The comparison is sharp enough to notice a search that has lost part of its budget.
    slower = quality.errors(name, seed=1, budget_share=0.6)
    assert quality.chance_of(slower, entry) < quality.FALSE_ALARM
