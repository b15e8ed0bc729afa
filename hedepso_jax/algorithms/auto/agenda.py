"""Whose turn it is.

Descents open the search alone. After that each part has a clock, which runs at its evaluations
divided by its share, and the part with the earliest clock goes next. The part that found the best
value has a larger share.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Flag


class Part(enum.IntEnum):
    DESCENTS, SWEEP, CMA, POPULATION = range(4)


class Shares(NamedTuple):
    """For each part, its usual share and that which it has while it leads."""

    usual: tuple[float, ...]
    leading: tuple[float, ...]
    opening: float  # the share of the budget that descents have to themselves
    least_opening: int = 3000


WITH_GRADIENTS = Shares((2, 0.5, 1, 4), (16, 4, 3, 30), 0.15)
# A gradient by differences costs D evaluations, which CMA-ES mostly spends better.
WITHOUT_GRADIENTS = Shares((2.8, 0.7, 8, 0.3), (4.3, 30, 12, 1.5), 0.02, 1000)
# A fit does without the large parts, which would be most of its time to compile.
WITH_RESIDUALS = Shares((2, 0.5, 0, 0), (4, 4, 0, 0), 0.3)
WITH_NOISE = WITHOUT_GRADIENTS._replace(usual=(0, *WITHOUT_GRADIENTS.usual[1:]))

_LONGEST_OPENING = 0.7  # of the budget, while descents keep finding the best value
_LEAST_TURN, _TURN_SHARE = 400, 0.03  # evaluations, and a share of those spent so far
_CLOSING_SHARE = 0.02  # of the budget


class Agenda(NamedTuple):
    """`part` has had the turn since `began` was spent."""

    part: jax.Array
    began: jax.Array
    leader: jax.Array
    clocks: jax.Array
    is_rough: jax.Array  # whether the best point came from a sampler or from one-sided differences
    is_overdue: jax.Array  # and whether a descent is to refine it now

    def is_over(self, ledger: Ledger) -> jax.Array:
        """Whether the turn is. Turns lengthen, so that a long search has few of them."""
        return ledger.spent - self.began >= jnp.maximum(_LEAST_TURN, _TURN_SHARE * self.began)


def first(ledger: Ledger, part: jax.Array) -> Agenda:
    clocks, no = jnp.zeros(len(Part), ledger.best.dtype), jnp.array(False)
    return Agenda(part, ledger.spent, jnp.zeros((), jnp.int32), clocks, no, no)


class Report(NamedTuple):
    """What has become of a part: a new best value, or the end of one of its searches.

    One that `is_promising` gets a leader's share although it is behind.
    """

    has_gained: Flag
    has_ended: Flag
    is_promising: Flag = False


def noted(old: Agenda, part: Part, report: Report, ledger: Ledger, is_coarse: Flag) -> Agenda:
    """Note who leads, and whether the best point needs refining: it does if its part `is_coarse`.

    That waits until the part's search has ended, or the budget nearly has.
    """
    is_rough = jnp.where(report.has_gained, is_coarse, old.is_rough)
    is_late = ledger.search_evals - ledger.spent <= _CLOSING_SHARE * ledger.max_evals
    leader = jnp.where(report.has_gained, part.value, old.leader)
    if part == Part.SWEEP:  # one that has gained nothing has had its lead
        leader = jnp.where(report.has_ended & ~is_rough & (leader == part.value), 0, leader)
    is_overdue = is_rough & (report.has_ended | is_late | old.is_overdue)
    return old._replace(leader=leader, is_rough=is_rough, is_overdue=is_overdue)


def next_turn(
    old: Agenda,
    ledger: Ledger,
    shares: Shares,
    report: Report,
    can_descend: Flag,
    must_descend: Flag,
    must_sweep: Flag,
    descents_agree: Flag,
) -> Agenda:
    """Once a turn is over, charge it and give out the next."""
    parts, dtype = jnp.arange(len(Part), dtype=jnp.int32), old.clocks.dtype
    usual, leading = (jnp.asarray(each, dtype) for each in shares[:2])
    spent, budget = ledger.spent.astype(dtype), ledger.max_evals.astype(dtype)
    opening = jnp.maximum(shares.opening * budget, shares.least_opening)
    is_opening = (spent < opening) | (descents_agree & (spent < _LONGEST_OPENING * budget))
    is_forced = can_descend & (must_descend | old.is_overdue | (is_opening & ~must_sweep))

    is_descending = old.part == Part.DESCENTS.value
    share = jnp.where((parts == old.leader) | report.is_promising, leading, usual)
    is_charged = (parts == old.part) & ~(is_descending & is_opening)
    clocks = old.clocks + jnp.where(is_charged, (spent - old.began) / share, 0)
    is_ready = (usual > 0) & (can_descend | (parts != Part.DESCENTS.value))
    earliest = jnp.argmin(jnp.where(is_ready, clocks, jnp.inf)).astype(jnp.int32)
    earliest = jnp.where(must_sweep, Part.SWEEP.value, earliest)
    changes = old.is_over(ledger) | jnp.where(is_descending, ~can_descend, is_forced)
    changes |= must_sweep & ~is_forced & (old.part != Part.SWEEP.value)
    return old._replace(
        part=jnp.where(changes, jnp.where(is_forced, Part.DESCENTS.value, earliest), old.part),
        began=jnp.where(changes, ledger.spent, old.began),
        clocks=jnp.where(changes, clocks, old.clocks),
    )
