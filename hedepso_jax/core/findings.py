"""What a search has learnt of a problem's minima, and the same in words."""

import dataclasses

import jax

from hedepso_jax.core import trees
from hedepso_jax.core.types import PyTree


@trees.register_in_order
@dataclasses.dataclass(frozen=True, eq=False)
class Minima:
    """The best distinct minima in which descents ended, best first, on the axis after the runs'.

    If fewer were found than were asked for, the last places hold NaN and a count of 0.

    Attributes:
        x: their points, in the structure of the bounds.
        fun: their values.
        count: how many descents ended in each.

    Example:
        >>> import hedepso_jax as hp
        >>> wells = lambda x: (x[0] ** 2 - 1) ** 2 + 0.1 * x[0]
        >>> minima = hp.minimize(wells, [(-2, 2)], algorithm="auto", minima=2).minima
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
        descents: those that began at a point of their own, and not near an earlier minimum.
        distinct: the places in which they ended.
        hits: how many of them ended at the best value.
        searches: how many separate populations and chains of minima ended there too.
        since_new: the descents since one ended in a new place.
        revision: that of the method which ran.
        leaves_noise: for a fit, whether the residuals at the best value are like noise, or are 0.
    """

    descents: jax.Array
    distinct: jax.Array
    hits: jax.Array
    searches: jax.Array
    since_new: jax.Array
    revision: jax.Array
    leaves_noise: jax.Array | None = None


_RECENT = 10  # descents, within which a new minimum means that they were still appearing


def in_words(evidence: Evidence, has_converged: bool) -> str:
    """Why one run stopped, or what it knew when its budget ran out."""
    descents, distinct, hits, searches, since_new, *_ = map(int, jax.tree.leaves(evidence))
    counts = [f"{hits:,} of {descents:,} separate descents"] * (hits > 0 or not searches)
    counts += [f"{searches:,} separate wider search" + "es" * (searches > 1)] * (searches > 0)
    found = " and ".join(counts) + " ended at the best value"
    if has_converged and evidence.leaves_noise:
        return (
            "Converged: the residuals leave nothing to explain"
            + f", and {found}" * (hits > 0)
            + "."
        )
    if has_converged:
        places = "one place" if distinct == 1 else f"{distinct:,} different places"
        return f"Converged: {found}." + f" The descents ended in {places}." * (hits > 0)
    if not descents and not searches:
        return "The budget is spent."
    if distinct > 1 and since_new < _RECENT:
        return (
            f"The budget ran out with new minima still appearing, so a lower one may exist: "
            f"{found}. Raise max_evals to search on."
        )
    return f"The budget is spent: {found}."
