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
    """The first three are descents. `POLISH` starts at a best point that a sampler found."""

    BREEDING, HOPPING, POLISH, SCANNING, STRATEGY, POPULATION = range(6)


class Shares(NamedTuple):
    """For each part, its usual share and that which it has while it leads."""

    usual: tuple[float, ...]
    leading: tuple[float, ...]


WITH_GRADIENTS = Shares((1, 1, 0, 0.15, 1, 4), (6, 16, 0, 4, 3, 30))
# A gradient by differences costs D evaluations, which CMA-ES mostly spends better.
WITHOUT_GRADIENTS = Shares((2.5, 0.3, 0, 0.7, 8, 0.3), (4, 1, 0, 30, 12, 1.5))
WITH_RESIDUALS = Shares((1, 0.25, 0, 1, 0, 0), (3, 2, 0, 4, 0, 0))

_OPENING_EVALS, _OPENING_EVALS_PER_DIM = 1000, 50
_OPENING_TURNS, _MOST_TURNS = 150, 1500
_LEAST_COST = 30  # of a turn. On a plateau a descent takes one evaluation, but as long as many
_CLOSING_SHARE = 0.02  # of the budget


class Agenda(NamedTuple):
    """`endings` counts the searches that each part has completed, and `is_under_way` the rest."""

    part: jax.Array
    leader: jax.Array
    clocks: jax.Array
    is_under_way: jax.Array
    endings: jax.Array
    evals: jax.Array
    is_rough: jax.Array  # whether the best point came from a sampler or from one-sided differences
    spent: jax.Array  # when this turn began


def first(ledger: Ledger) -> Agenda:
    none, zero = jnp.zeros(len(Part), jnp.int32), jnp.zeros((), jnp.int32)
    clocks = jnp.zeros(len(Part), ledger.best.dtype)
    return Agenda(zero, zero, clocks, none > 0, none, none, jnp.array(False), ledger.spent)


def _is_opening(ledger: Ledger, seems_simple: Flag) -> jax.Array:
    length = _OPENING_EVALS + _OPENING_EVALS_PER_DIM * len(ledger.best)
    is_early = (ledger.nfev < length) & (ledger.nit < _OPENING_TURNS)
    is_early &= ledger.spent < ledger.max_evals // 3
    has_time = (ledger.spent < ledger.max_evals // 3 * 2) & (ledger.nit < _MOST_TURNS)
    return is_early | (seems_simple & has_time)


class Report(NamedTuple):
    """What became of a turn: a new best value, the end of a search, or a walk that goes on.

    A problem `seems_simple` while a few more descents may well be enough to stop. A part that
    `is_promising` gets a leader's share although it is behind.
    """

    has_gained: jax.Array
    has_ended: jax.Array
    is_walking: jax.Array
    seems_simple: jax.Array
    is_promising: jax.Array


def _parts() -> tuple[jax.Array, jax.Array]:
    """Their numbers, and which of them descend."""
    parts = jnp.arange(len(Part), dtype=jnp.int32)
    return parts, parts < Part.SCANNING.value


def _leader(old: Agenda, report: Report) -> jax.Array:
    """A polish leads for the part that it follows. A sweep that gains nothing has had its lead."""
    leader = jnp.where(report.has_gained & (old.part != Part.POLISH.value), old.part, old.leader)
    is_swept = report.has_ended & (old.part == Part.SCANNING.value) & (leader == old.part)
    return jnp.where(is_swept & ~old.is_rough & ~report.has_gained, Part.BREEDING.value, leader)


def _earliest(
    clocks: jax.Array, shares: jax.Array, is_under_way: jax.Array, can_descend: Flag
) -> jax.Array:
    """There is one walk, so a descent must end before the next begins."""
    parts, is_descent = _parts()
    is_free = is_under_way | ~(is_under_way & is_descent).any()
    is_ready = (shares > 0) & (~is_descent | (can_descend & is_free))
    is_ready |= (parts == Part.SCANNING.value) & ~is_ready.any()
    return jnp.argmin(jnp.where(is_ready, clocks, jnp.inf)).astype(jnp.int32)


def after_turn(
    old: Agenda, ledger: Ledger, table: Shares, report: Report, can_descend: Flag, is_coarse: Flag
) -> Agenda:
    """Charge the last turn, and give out the next. A descent `is_coarse` if its slopes are."""
    (parts, is_descent), dtype = _parts(), old.clocks.dtype
    shares, leading = (jnp.asarray(each, dtype) for each in table)
    is_last, cost, leader = parts == old.part, ledger.spent - old.spent, _leader(old, report)
    was_descent, was_polish = old.part < Part.SCANNING.value, old.part == Part.POLISH.value
    goes_on = jnp.where(was_descent, report.is_walking, ~report.has_ended)
    is_under_way = jnp.where(is_last, goes_on, old.is_under_way)

    is_opening = (
        _is_opening(ledger, report.seems_simple) & can_descend & (shares[Part.BREEDING.value] > 0)
    )
    leads = (parts == leader) | report.is_promising
    elapsed = jnp.maximum(cost, _LEAST_COST).astype(dtype) / jnp.where(leads, leading, shares)
    clocks = old.clocks + jnp.where(is_last & ~is_opening & ~was_polish, elapsed, 0)
    earliest = _earliest(clocks, shares, is_under_way, can_descend)
    part = jnp.where(is_opening, Part.BREEDING.value, earliest)

    is_rough = ~was_polish & jnp.where(report.has_gained, ~was_descent | is_coarse, old.is_rough)
    left = (ledger.search_evals - ledger.spent).astype(dtype)
    must_polish = is_rough & (~goes_on | (left <= _CLOSING_SHARE * ledger.max_evals.astype(dtype)))
    polishes = can_descend & (must_polish | is_under_way[Part.POLISH.value])
    return Agenda(
        part=jnp.where(polishes, Part.POLISH.value, part),
        leader=leader,
        clocks=clocks,
        is_under_way=is_under_way & ~(must_polish & is_descent),
        endings=old.endings + (is_last & report.has_ended).astype(jnp.int32),
        evals=old.evals + jnp.where(is_last, cost, 0),
        is_rough=is_rough,
        spent=ledger.spent,
    )
