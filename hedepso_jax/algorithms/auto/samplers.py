"""The parts that need values alone. Each asks for a batch of one shape, and is told its scores."""

import dataclasses
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto.evidence import Ending
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger, affordable
from hedepso_jax.core.random import Random
from hedepso_jax.core.types import Flag, PyTree
from hedepso_jax.descent.drive import Progress
from hedepso_jax.problem.driver import Dialogue, Driver
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space
from hedepso_jax.search.records import Proposal

BATCH = 16
Own = TypeVar("Own")


class Sampler(Protocol[Own]):
    """A static pytree with pure functions of its own state."""

    def begin(self, space: Space, ledger: Ledger, random: Random, last: Own | None) -> Own:
        """A new search, after the `last` one. A state of zeros means that there was none."""

    def ask(self, space: Space, ledger: Ledger, random: Random, own: Own) -> Proposal: ...

    def tell(
        self, space: Space, ledger: Ledger, random: Random, own: Own, batch: Proposal, score: Score
    ) -> Own:
        """`batch.active` marks the points that were evaluated, and the ledger has seen them."""

    def ending(self, space: Space, ledger: Ledger, own: Own) -> Ending:
        """Whether this search is over, and what it found."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Turn:
    """It lasts until `ledger.spent` reaches `limit`. Its random numbers come from `key`."""

    sampler: Sampler[PyTree]
    space: Space
    key: jax.Array
    limit: jax.Array

    def random(self, ledger: Ledger, stage: int) -> Random:
        return Random(self.key, 4 * ledger.nfev.astype(jnp.uint32) + stage)


def _resume(turn: Turn, ledger: Ledger, own: Own) -> Progress[Own]:
    goes_on = (ledger.spent < turn.limit) & ~ledger.has_reached_target
    return Progress(ledger, own, goes_on & ~turn.sampler.ending(turn.space, ledger, own).has_ended)


def _begin(turn: Turn, ledger: Ledger, own: Own) -> Own:
    return turn.sampler.begin(turn.space, ledger, turn.random(ledger, 0), own)


def _ask(turn: Turn, progress: Progress[Own]) -> tuple[Proposal, Request]:
    ledger, own, goes_on = progress
    batch = turn.sampler.ask(turn.space, ledger, turn.random(ledger, 1), own)
    points = turn.space.fold(batch.points)
    left = jnp.where(goes_on, ledger.search_evals - ledger.spent, 0)
    active = affordable(left, len(points), batch.active)
    request = Request(turn.space.to_variables(points), active, keys=ledger.keys_for(active))
    return Proposal(points, None, batch.memo), request


def _tell(turn: Turn, progress: Progress[Own], batch: Proposal, answer: Answer) -> Progress[Own]:
    space, random = turn.space, turn.random(progress.ledger, 2)
    variables = space.to_variables(batch.points)
    ledger, score = progress.ledger.record(variables, answer.score, answer.answered)
    batch = batch._replace(active=answer.answered)
    return _resume(
        turn, ledger, turn.sampler.tell(space, ledger, random, progress.walk, batch, score)
    )


DIALOGUE = Dialogue(_ask, _tell)


def open_turn(driver: Driver, turn: Turn, ledger: Ledger, own: Own, is_new: Flag) -> Progress[Own]:
    """Go on with a search, or begin the next if it `is_new`."""
    own = driver.when(is_new, lambda last: driver.call(_begin, turn, ledger, last), own)
    return driver.call(_resume, turn, ledger, own)
