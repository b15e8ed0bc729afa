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


SAMPLERS = Part.SCANNING, Part.STRATEGY, Part.POPULATION
_OPENING_EVALS, _OPENING_EVALS_PER_DIM = 1000, 50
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


def _is_opening(ledger: Ledger) -> jax.Array:
    length = _OPENING_EVALS + _OPENING_EVALS_PER_DIM * len(ledger.best)
    return (ledger.nfev < length) & (ledger.spent < ledger.max_evals // 3)


def after_turn(
    old: Agenda,
    ledger: Ledger,
    shares: jax.Array,
    leading_shares: jax.Array,
    can_descend: Flag,
    has_gained: Flag,
    has_ended: jax.Array,
    is_walking: Flag,
    is_finite: bool,
) -> Agenda:
    """Charge the last turn, and give out the next."""
    parts, dtype = jnp.arange(len(Part), dtype=jnp.int32), old.clocks.dtype
    is_last, is_descent = parts == old.part, parts < Part.SCANNING.value
    was_descent, was_polish = old.part < Part.SCANNING.value, old.part == Part.POLISH.value
    leader = jnp.where(has_gained & ~was_polish, old.part, old.leader)
    # A sweep that gains nothing has had its lead.
    is_swept = has_ended & (old.part == Part.SCANNING.value)
    leader = jnp.where(is_swept & (leader == old.part) & ~old.is_rough & ~has_gained, 0, leader)
    is_rough = jnp.where(
        has_gained | was_polish, ~was_polish & (~was_descent | is_finite), old.is_rough
    )
    is_under_way = jnp.where(
        is_last, jnp.where(was_descent, is_walking, ~has_ended), old.is_under_way
    )

    is_opening = _is_opening(ledger) & can_descend & (shares[0] > 0)
    rates = jnp.where(parts == leader, leading_shares, shares)
    cost = jnp.maximum(ledger.spent - old.spent, 1).astype(dtype)
    clocks = old.clocks + jnp.where(is_last & ~is_opening & ~was_polish, cost / rates, 0)

    # There is one walk, so a descent must end before the next begins.
    is_busy = (is_under_way & is_descent).any()
    is_ready = (shares > 0) & (~is_descent | (can_descend & (is_under_way | ~is_busy)))
    is_ready |= (parts == Part.SCANNING.value) & ~is_ready.any()
    part = jnp.where(
        is_opening, Part.BREEDING.value, jnp.argmin(jnp.where(is_ready, clocks, jnp.inf))
    )
    is_closing = ledger.search_evals - ledger.spent <= _CLOSING_SHARE * ledger.max_evals.astype(
        dtype
    )
    must_polish = is_rough & (
        jnp.where(was_descent, is_finite & ~jnp.asarray(is_walking), has_ended) | is_closing
    )
    polishes = can_descend & (must_polish | is_under_way[Part.POLISH.value])
    is_under_way &= ~(must_polish & is_descent)
    return Agenda(
        part=jnp.where(polishes, Part.POLISH.value, part).astype(jnp.int32),
        leader=leader,
        clocks=clocks,
        is_under_way=is_under_way,
        endings=old.endings + (is_last & has_ended).astype(jnp.int32),
        evals=old.evals + is_last * (ledger.spent - old.spent),
        is_rough=is_rough,
        spent=ledger.spent,
    )
