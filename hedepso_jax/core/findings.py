"""What a search has learnt of a problem's minima, and the same in words."""

import dataclasses

import jax

from hedepso_jax.core import trees
from hedepso_jax.core.types import PyTree


@trees.register_in_order
@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    """The best distinct minima in which descents ended, best first, on the axis after the runs'.

    If fewer were found than were asked for, the last places hold NaN and a count of 0. The first
    is the answer itself, and a level valley is one minimum.

    Attributes:
        x: their points, in the structure of the bounds.
        fun: their values.
        count: how many descents ended in each.

    Example:
        >>> import hedepso_jax as hp
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]
        >>> minima = hp.minimize(wells, [(-2, 2)], minima=2).minima
        >>> [round(float(x), 1) for x in minima.x[:, 0]]
        [-1.0, 1.0]
    """

    x: PyTree
    fun: jax.Array
    count: jax.Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Evidence:
    """The counts on which `"auto"` stops.

    Attributes:
        descents: those that have ended.
        hits: how many of them ended at the best value.
        searches: how many separate populations ended there too.
        revision: that of the method which ran.
        leaves_noise: whether it is a fit whose residuals at the best value are like noise, or 0.
        random_hits: the hits that began at a random point. Revision 1 counted no others.
        is_enough: whether the counts meet the stopping rule. Noise allows no such verdict.
        has_target: whether the run had a target, which takes the place of that rule.
    """

    descents: jax.Array
    hits: jax.Array
    searches: jax.Array
    revision: jax.Array
    leaves_noise: jax.Array | None = None
    random_hits: jax.Array | None = None
    is_enough: jax.Array | None = None
    has_target: jax.Array | None = None


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}" + "s" * (count != 1)


def in_words(evidence: Evidence, has_converged: bool) -> str:
    """Why one run stopped, or what it knew when its budget ran out."""
    descents, hits, searches = map(int, (evidence.descents, evidence.hits, evidence.searches))
    found = f"{hits:,} of {_counted(descents, 'descent')} ended at the best value"
    if evidence.random_hits is not None and 0 < hits != evidence.random_hits:
        found += f", {int(evidence.random_hits):,} of them from random starts"
    if searches and hits:
        found += f", and so did {_counted(searches, 'separate population')}"
    elif searches:
        found = f"{_counted(searches, 'separate population')} ended at the best value"
    elif descents and not hits:
        found = f"none of {_counted(descents, 'descent')} came down to the best value"
    if has_converged:
        explained = "the residuals leave nothing to explain, and " * bool(evidence.leaves_noise)
        return f"Converged: {explained}{found}."
    if evidence.is_enough is None or evidence.is_enough:
        return f"The budget is spent: {found}." if descents else "The budget is spent."
    if evidence.has_target:
        return f"The budget ran out before the target was reached: {found}."
    return (
        f"The budget ran out with the answer still in question: {found}. A lower minimum may "
        "exist; raise max_evals to search on."
    )
