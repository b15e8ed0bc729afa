"""How often the best value has been found, and whether that is reason enough to stop."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.minima import Origin, Swarm, usable
from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.kernels import computed_once
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.types import Flag
from hedepso_jax.local import marquardt
from hedepso_jax.local.lanes import Lanes
from hedepso_jax.problem.space import Space

NEAR = 1e-3  # of a variable's scale: two ends within this are in one place
VOTES, SEARCH_VOTES = 6, 3
_DESCENTS, _AGREEING_DESCENTS = 48, 16
_RANDOM_DESCENTS = 128
_EXPLAINED_VOTES = 3
_UNANIMOUS_VOTES = 4
_COVERING = 10  # evaluations for each point of a box of whole numbers
_CHANCE = 3  # deviations of the residuals' pattern, within which they may be noise
_LEAST_SAMPLES = 8  # for each variable. With fewer, a misfit may be as rough as noise


class Tally(NamedTuple):
    """The counts concern the score `best` at `x`, first reached when `found_at` was spent.

    Residuals look like noise whenever the samples are in no order. They are known to be in one,
    which `is_ordered` says, once some bad fit has shown a plain pattern.
    """

    x: jax.Array
    best: Score
    usual: jax.Array  # the value at which a descent from a random point has lately ended
    found_at: jax.Array
    descents: jax.Array
    random_descents: jax.Array  # those of them that began at a random point
    hits: jax.Array  # the descents that ended at the best value
    random_hits: jax.Array  # those of them that began at a random point
    searches: jax.Array  # the separate populations that ended there
    flawed: jax.Array  # the descents that ended where autodiff gives NaN
    is_ordered: jax.Array
    is_white: jax.Array
    is_exact: jax.Array
    is_enough: jax.Array
    is_swept: jax.Array  # whether a whole sweep through the best point has gained nothing

    @property
    def votes(self) -> jax.Array:
        return self.random_hits + SEARCH_VOTES * self.searches

    @property
    def has_votes(self) -> jax.Array:
        return self.votes >= VOTES

    @property
    def leaves_noise(self) -> jax.Array:
        return (self.is_ordered & self.is_white) | self.is_exact


def blank(ledger: Ledger) -> Tally:
    """Nothing has been found yet."""
    counts, flags = [jnp.zeros((), jnp.int32)] * 7, [jnp.array(False)] * 5
    usual = jnp.full_like(ledger.best_score.value, jnp.inf)
    return Tally(ledger.best, ledger.best_score, usual, *counts, *flags)


def _is_best(tally: Tally, ledger: Ledger, space: Space, x: jax.Array, score: Score) -> jax.Array:
    """Whether these are at the best value. Near 0, values in one place may differ by many times."""
    assert ledger.tolerance is not None
    is_near = ledger.tolerance.are_one(score, tally.best, is_plain=True)
    is_near &= space.distances(x, tally.x) <= NEAR
    return is_near | ledger.tolerance.are_one(score, tally.best)


def with_best(tally: Tally, ledger: Ledger, space: Space) -> tuple[Tally, jax.Array]:
    """A new best value starts its evidence from nothing. Also returns whether there is one."""
    is_new = compare.better(ledger.best_score, tally.best)
    is_new = computed_once(is_new & ~_is_best(tally, ledger, space, ledger.best, ledger.best_score))
    lasting = "usual", "descents", "random_descents", "flawed", "is_ordered"
    kept = {name: getattr(tally, name) for name in lasting}
    return trees.where(is_new, blank(ledger)._replace(found_at=ledger.spent, **kept), tally), is_new


def have_descended(lanes: Lanes, ledger: Ledger, space: Space) -> jax.Array:
    """Which lanes have come down. To start on a plateau is no evidence.

    Whole numbers cannot move, so there a point counts if it is lower than most, or if the search
    has been all over the box.
    """
    assert ledger.tolerance is not None
    count = jnp.prod(space.upper - space.lower + 1)
    is_low = (lanes.score.value != ledger.tolerance.level) | (_COVERING * count <= ledger.nfev)
    return compare.better(lanes.score, lanes.first) | (is_low & ~space.is_continuous().any())


def are_hits(tally: Tally, ledger: Ledger, space: Space, swarm: Swarm) -> jax.Array:
    """Which lanes have come down to the best value."""
    lanes = swarm.lanes
    is_there = _is_best(tally, ledger, space, lanes.x, lanes.score)
    is_there &= usable(lanes.score) < jnp.inf
    return lanes.has_ended & ~swarm.is_aside & have_descended(lanes, ledger, space) & is_there


def after_descents(tally: Tally, swarm: Swarm, is_hit: jax.Array) -> Tally:
    """Count the lanes that have ended."""
    ended, inner = swarm.lanes.has_ended & ~swarm.is_aside, swarm.lanes.inner
    is_flawed, is_random = swarm.lanes.flaws > 0, ~swarm.is_bred
    flags = ended, is_hit, is_hit & is_random, ended & is_flawed, ended & is_random
    counts = jnp.sum(jnp.stack(flags), axis=1, dtype=jnp.int32)
    values = usable(swarm.lanes.score)
    middle = jnp.mean(values, where=ended & swarm.is_from(Origin.RANDOM) & (values < jnp.inf))
    # A geometric step toward it keeps one high end from deciding.
    low, high = jnp.minimum(middle, tally.usual), jnp.maximum(middle, tally.usual)
    usual = jnp.where(
        high < jnp.inf, low + jnp.minimum(high - low, low - tally.best.value) / 2, low
    )
    tally = tally._replace(
        usual=jnp.where(jnp.isnan(usual), tally.usual, usual),
        descents=tally.descents + counts[0],
        hits=tally.hits + counts[1],
        random_hits=tally.random_hits + counts[2],
        flawed=tally.flawed + counts[3],
        random_descents=tally.random_descents + counts[4],
    )
    return _after_fits(tally, inner, is_hit) if hasattr(inner, "first_pattern") else tally


def _after_fits(tally: Tally, lanes: Any, is_hit: jax.Array) -> Tally:
    model = lanes.best.model
    is_white = (model.count >= _LEAST_SAMPLES * model.factor.shape[1]) & (model.pattern < _CHANCE)
    return tally._replace(
        is_ordered=tally.is_ordered | jnp.any(lanes.first_pattern > jnp.sqrt(model.count)),
        is_white=tally.is_white | jnp.any(is_hit & is_white),
        is_exact=tally.is_exact | jnp.any(is_hit & marquardt.is_exact(lanes.best)),
    )


def after_search(
    tally: Tally, ledger: Ledger, space: Space, has_ended: Flag, best: tuple[jax.Array, Score]
) -> Tally:
    """Count a population that has ended, unless its value is no better than a random point's."""
    assert ledger.tolerance is not None
    counts = has_ended & _is_best(tally, ledger, space, *best)
    counts &= best[1].value != ledger.tolerance.level
    return tally._replace(searches=computed_once(tally.searches + counts))


def may_soon_do(tally: Tally, ledger: Ledger, swarm: Swarm, cheap_points: int) -> jax.Array:
    """Whether the descents that are under way will be enough, if they agree with all so far."""
    are_enough = (swarm.starts >= _AGREEING_DESCENTS) & (ledger.nfev >= cheap_points)
    is_due = jnp.isnan(ledger.target) & swarm.lanes.is_running.any()
    return are_enough & is_due & (tally.hits == tally.descents)


def judged(tally: Tally, ledger: Ledger, cheap_points: int) -> Tally:
    """Apply the stopping rule, which is the table in docs/auto.md. Only a target meets a target."""
    descents, spent, budget = tally.descents, ledger.spent, ledger.search_evals
    needed = jnp.where(tally.hits == descents, _AGREEING_DESCENTS, _DESCENTS)
    is_repeated = tally.has_votes & ((descents >= needed) | (tally.searches > 1))
    # Where more evidence costs little, it is bought, since the lowest basin may be a small one.
    is_wide = tally.random_descents >= min(cheap_points // 8, _RANDOM_DESCENTS)
    is_ample = (ledger.nfev >= cheap_points) & (is_wide | (tally.hits == descents))
    is_repeated &= is_ample | (spent >= budget // 2)
    # Residuals of 0 cannot be bettered, but a wave too quick for the samples also looks like noise.
    is_explained = (tally.leaves_noise & (tally.votes >= _EXPLAINED_VOTES)) | tally.is_exact
    is_explained &= descents >= _AGREEING_DESCENTS
    # With the budget nearly gone, there is nothing more to wait for.
    is_unanimous = (tally.hits == descents) & (tally.votes >= _UNANIMOUS_VOTES)
    has_stood = (spent >> 1) >= tally.found_at
    is_recurring = has_stood & (tally.hits >= VOTES) & (descents >= _DESCENTS)
    is_last_word = (spent >= budget - budget // 10) & (
        tally.has_votes | is_unanimous | is_recurring
    )
    is_repeated &= has_stood | is_unanimous
    is_enough = (is_repeated | is_explained | is_last_word) & (usable(tally.best) < jnp.inf)
    return tally._replace(is_enough=computed_once(is_enough & jnp.isnan(ledger.target)))
