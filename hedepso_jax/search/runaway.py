"""The last look of a search with open sides: does the objective fall, or stay level, for ever?

One that flattens, as exp(-x) does, stops a search far short of the end of the box. So the best
point is moved to that end if it is no worse there, and the run is then reported as unbounded.
"""

import dataclasses

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.ledger import Ledger, affordable
from hedepso_jax.core.types import Flag
from hedepso_jax.problem.chart import FARTHEST
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import Answer, Request
from hedepso_jax.problem.space import Space

_POINTS = 3


def reserve(space: Space) -> jax.Array | int:
    """The evaluations that the search leaves for it."""
    return 0 if space.opens is None else _POINTS * jnp.any(space.opens).astype(jnp.int32)


def _ask(space: Space, is_due: Flag, ledger: Ledger) -> Request:
    """The farthest variable at its origin; the same at its end; and all of them moved outward."""
    assert space.opens is not None
    x = ledger.best
    reach = jnp.where(space.opens, jnp.abs(x), 0)
    is_farthest = jnp.arange(space.dim) == jnp.argmax(reach)
    along_ray = jnp.arcsinh(jnp.sinh(reach) / jnp.sinh(reach.max()) * jnp.sinh(FARTHEST))
    moves = (is_farthest, 0), (is_farthest, FARTHEST), (space.opens, along_ray)
    points = jnp.stack([jnp.where(which, jnp.sign(x) * to, x) for which, to in moves])
    is_wanted = jnp.full(_POINTS, is_due & (reach.max() > 0) & ~ledger.has_reached_target)
    return Request(
        space.confine(points), affordable(ledger.max_evals - ledger.spent, _POINTS, is_wanted)
    )


def _tell(ledger: Ledger, points: jax.Array, answer: Answer) -> Ledger:
    """Of equal points the first is kept, so a variable that has no effect goes to its origin."""
    ledger, score = ledger.record(points, answer.score, answer.answered)
    is_as_good = answer.answered & ~compare.better(ledger.best_score, score)
    best = trees.where(is_as_good.any(), trees.take(points, jnp.argmax(is_as_good)), ledger.best)
    return dataclasses.replace(ledger, best=best)


def look(driver: Driver, is_due: Flag, ledger: Ledger) -> Ledger:
    """Evaluate those points, and charge them. Under vmap this also runs when it is not due."""
    request = driver.call(_ask, driver.space, is_due, ledger)
    return driver.call(_tell, ledger, request.points, driver.evaluate(request))
