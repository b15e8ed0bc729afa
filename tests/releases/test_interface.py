"""Programs written against a release keep working: the interface may grow, and never shrink."""

import re

import pytest

import hedepso_jax as hp
from tests.releases import interface
from tests.releases.stored import RELEASES, read

# The defaults that have changed since. CHANGELOG.md gives the upgrade step for each.
CHANGED = (
    r"(Constraints|AskTell)\(\) lost tolerance=0.0001",
    r"(Algorithm\(\)|algorithm (?!hedepso)\S+) lost relax_constraints=True",
    r"(minimize|AskTell)\(\) lost algorithm[.=].*",
)


@pytest.mark.parametrize("release", RELEASES[1:], ids=lambda folder: folder.name)
def test_nothing_public_in_a_release_is_lost(release):
    present = interface.describe(release / "study")
    losses = interface.losses(read(release / "interface.json"), present)
    assert [loss for loss in losses if not re.fullmatch("|".join(CHANGED), loss)] == []


def losses_in(changed):
    released = interface.signature("f", lambda fun, bounds, dim=10, *, seed=0, **settings: None)
    return interface.losses(released, interface.signature("f", changed))


@pytest.mark.parametrize(
    ("changed", "loss"),
    [
        (lambda fun, bounds, dim=10, **settings: None, "seed by name"),
        (lambda fun, box, dim=10, *, seed=0, **settings: None, "bounds by name"),
        (lambda bounds, fun, dim=10, *, seed=0, **settings: None, "fun at 0"),
        (lambda fun, bounds, *, dim=10, seed=0, **settings: None, "dim at 2"),
        (lambda fun, /, bounds, dim=10, *, seed=0, **settings: None, "fun by name"),
        (lambda fun, bounds, dim=10, *, seed=1, **settings: None, "seed=0"),
        (lambda fun, bounds, dim=10, *, seed=0: None, "lost **"),
        (lambda fun, bounds, dim=10, *, key, seed=0, **settings: None, "requires key"),
    ],
)
def test_a_change_that_breaks_a_call_is_a_loss(changed, loss):
    assert loss in "\n".join(losses_in(changed))


def test_an_addition_is_no_loss():
    assert losses_in(lambda fun, bounds=None, dim=10, seed=0, *, tol=None, **settings: None) == []


def test_a_default_inside_a_default_is_pinned():
    usual, other = hp.HeDEPSO(), hp.HeDEPSO(polish=hp.BFGS(max_share=0.5))
    released = interface.signature("f", lambda algorithm=usual: None)
    present = interface.signature("f", lambda algorithm=other: None)
    assert interface.losses(released, present) == ["f() lost algorithm.polish.max_share=0.2"]
