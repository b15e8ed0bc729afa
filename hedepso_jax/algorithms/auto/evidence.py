"""The minima that descents have found, and whether they are reason enough to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import whiteness
from hedepso_jax.algorithms.auto.whiteness import Whiteness
from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.findings import Evidence
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.types import Flag, Whole
from hedepso_jax.descent import marquardt
from hedepso_jax.problem.space import Space

_MARGINS = 100  # within which two values are those of one minimum
_WIDEST = 0.01  # the most that this may make of a large tol
_NEAR = 1e-3  # of the box's widths
FEW_MINIMA = 8  # up to so many, it is worth trying to find them all
_ENOUGH_DESCENTS = 24
_ENOUGH_EVALS = 3000  # after which fewer descents will do, since each is costly
_ENOUGH_HITS = 24
_THOROUGH_DESCENTS = 200
_FIT_HITS, _FIT_DESCENTS, _MANY_DESCENTS = 4, 8, 48  # where only noise is left
_EASED_HITS, _EASED_DESCENTS = 12, 64
_RECENT = 5
_SEARCH_HITS = 8  # what one wider search is worth


class Catalogue(NamedTuple):
    """The best distinct minima, in no order. An empty place has a count of 0."""

    x: jax.Array
    score: Score
    count: jax.Array  # type: ignore[assignment]


class Knowledge(NamedTuple):
    """`evidence` concerns the score `best`, first reached after `found_at` evaluations."""

    catalogue: Catalogue
    evidence: Evidence
    best: Score
    found_at: jax.Array
    recent: Score  # where the last few separate descents ended
    whiteness: Whiteness | None = None  # for a fit


class Ending(NamedTuple):
    """Where a descent or a wider search has ended, if it has. `first` is where it began."""

    has_ended: jax.Array
    score: Score
    first: Score


def blank(ledger: Ledger, size: int, revision: int, is_fit: bool = False) -> Knowledge:
    """Nothing is known yet."""
    zero, count = jnp.zeros((), jnp.int32), jnp.zeros(size, jnp.int32)
    score = jax.tree.map(lambda one: jnp.full(size, one), ledger.best_score).masked(count > 0)
    catalogue = Catalogue(jnp.zeros((size, len(ledger.best)), ledger.best.dtype), score, count)
    return Knowledge(
        catalogue,
        Evidence(zero, zero, zero, zero, zero, zero + revision, zero > 0 if is_fit else None),
        ledger.best_score,
        zero,
        score[:_RECENT],
        whiteness.blank(ledger.best) if is_fit else None,
    )


def are_alike(tolerance: Tolerance, first: Score, second: Score) -> jax.Array:
    """Whether two scores may be those of one minimum."""
    return tolerance.are_alike(first, second, jnp.clip(_WIDEST / tolerance.tol, 1, _MARGINS))


def is_clearly_better(tolerance: Tolerance, first: Score, second: Score) -> jax.Array:
    return compare.better(first, second) & ~are_alike(tolerance, second, first)


def update_best(known: Knowledge, ledger: Ledger) -> tuple[Knowledge, Flag]:
    """A new best value starts its evidence from nothing. Also returns whether there is one."""
    assert ledger.tolerance is not None
    is_new = is_clearly_better(ledger.tolerance, ledger.best_score, known.best)
    old = known.evidence
    hits, searches = (jnp.where(is_new, 0, count) for count in (old.hits, old.searches))
    best, found_at = trees.where(
        is_new, (ledger.best_score, ledger.spent), (known.best, known.found_at)
    )
    evidence = trees.changed(old, hits=hits, searches=searches)
    return known._replace(evidence=evidence, best=best, found_at=found_at), is_new


def confirms(tolerance: Tolerance, known: Knowledge, ending: Ending) -> jax.Array:
    """To start at the best value, as on a plateau, is no evidence for it."""
    is_there = ending.has_ended & are_alike(tolerance, ending.score, known.best)
    return is_there & is_clearly_better(tolerance, ending.score, ending.first)


def after_search(tolerance: Tolerance, known: Knowledge, ending: Ending) -> Knowledge:
    """Count a population or a chain that has ended."""
    searches = known.evidence.searches + confirms(tolerance, known, ending).astype(jnp.int32)
    return known._replace(evidence=trees.changed(known.evidence, searches=searches))


def _enter(
    space: Space, tolerance: Tolerance, old: Catalogue, x: jax.Array, score: Score, is_wanted: Flag
) -> tuple[Catalogue, jax.Array]:
    """Add a minimum in the place of the worst. Also returns which place held it already."""
    lower, upper = space.first_bounds()
    gaps, width = jnp.abs(old.x - x[None]), (upper - lower)[None]
    if space.wraps is not None:
        gaps = jnp.where(space.wraps[None], jnp.abs((gaps + width / 2) % width - width / 2), gaps)
    is_same = jnp.all(gaps <= _NEAR * width, axis=1) & (old.count > 0)
    is_same &= tolerance.are_alike(old.score, score, _MARGINS**2, is_plain=True)
    is_known = is_same.any()
    worst = jnp.argmax(jnp.where(old.count > 0, old.score.value, jnp.inf))
    is_place = jnp.arange(len(is_same)) == jnp.where(is_known, jnp.argmax(is_same), worst)
    is_place &= is_wanted
    replaces = is_place & compare.better(score, old.score)
    count = jnp.where(is_place & is_known, old.count + 1, jnp.where(replaces, 1, old.count))
    return Catalogue(*trees.where(replaces, (x[None], score), (old.x, old.score)), count), is_same


def after_descent(
    space: Space,
    tolerance: Tolerance,
    known: Knowledge,
    x: jax.Array,
    ending: Ending,
    is_minimum: jax.Array,
    is_separate: jax.Array,
) -> Knowledge:
    """Count a descent. One that was given up is in a new place."""
    is_usable = jnp.isfinite(ending.score.value) & compare.is_feasible(ending.score)
    is_minimum &= ending.has_ended & is_usable
    catalogue, is_same = _enter(space, tolerance, known.catalogue, x, ending.score, is_minimum)
    is_known, has_moved = is_same.any() & is_usable, compare.better(ending.score, ending.first)
    # A start that has no slope, or no value, shows nothing.
    counts = ending.has_ended & is_separate & (has_moved | is_minimum)
    is_new = (counts | is_minimum) & ~is_known
    # Near 0, the values in one place may differ by many times.
    is_best = tolerance.are_alike(known.catalogue.score, known.best, _MARGINS, is_plain=True)
    is_best &= jnp.arange(len(is_same)) == compare.best_index(known.catalogue.score)
    is_hit = confirms(tolerance, known, ending) | (
        is_minimum & has_moved & (is_same & is_best).any()
    )
    old, one = known.evidence, jnp.ones((), jnp.int32)
    evidence = trees.changed(
        old,
        descents=old.descents + one * counts,
        distinct=old.distinct + one * is_new,
        hits=old.hits + one * (counts & is_hit),
        since_new=jnp.where(is_new, 0, old.since_new + one * counts),
    )
    is_oldest = counts & (jnp.arange(len(known.recent.value)) == old.descents % _RECENT)
    recent = trees.where(is_oldest, ending.score, known.recent)
    return known._replace(catalogue=catalogue, evidence=evidence, recent=recent)


def after_residuals(
    space: Space, ledger: Ledger, known: Knowledge, walk: marquardt.Walk, has_gained: Flag
) -> Knowledge:
    """Note whether the best fit leaves only noise."""
    assert ledger.tolerance is not None and known.whiteness is not None
    is_best = are_alike(ledger.tolerance, walk.best.score, known.best)
    found = whiteness.after(space, known.whiteness, walk, is_best, has_gained)
    evidence = trees.changed(known.evidence, leaves_noise=found.holds)
    return known._replace(whiteness=found, evidence=evidence)


def beats_descents(known: Knowledge, score: Score) -> jax.Array:
    """Whether a score is nearer to the best than to where most separate descents end."""
    is_known = known.recent.value < jnp.inf
    halfway = trees.changed(known.recent, value=known.recent.value / 2 + known.best.value / 2)
    return 2 * jnp.sum(compare.better(score, halfway) & is_known) > jnp.sum(is_known)


def votes(known: Knowledge) -> jax.Array:
    """How often the best value has been found, in descents."""
    return known.evidence.hits + _SEARCH_HITS * known.evidence.searches


def _is_eased(known: Knowledge) -> Flag:
    """A fit's descents cost more, so fewer will do. Not so if it has a pattern or is rugged."""
    if known.whiteness is None:
        return False
    is_rugged = 20 * known.evidence.hits < known.evidence.descents
    return ~known.whiteness.is_patterned & ~is_rugged


def _has_votes(known: Knowledge) -> jax.Array:
    return votes(known) >= jnp.where(_is_eased(known), _EASED_HITS, _ENOUGH_HITS)


def _stands_out(tolerance: Tolerance, known: Knowledge) -> jax.Array:
    """Whether every other minimum that is known, and every recent end, is twice as high."""
    others = trees.concatenate(known.catalogue.score, known.recent)
    is_close = (others.value < 2 * known.best.value) & ~are_alike(tolerance, others, known.best)
    return ~is_close.any() & (known.evidence.descents >= _MANY_DESCENTS)


def _is_explained(known: Knowledge, ledger: Ledger) -> Flag:
    """Whether a fit leaves only noise, and has been found often enough or has no peer.

    A wave that is too quick for the samples also looks like noise, so only 0 needs no more.
    """
    if known.whiteness is None:
        return False
    assert ledger.tolerance is not None
    hits, descents, third = known.evidence.hits, known.evidence.descents, ledger.spent // 3
    needed = jnp.where(known.whiteness.is_vague, _EASED_HITS, _FIT_HITS)
    is_repeated = hits >= jnp.where(descents < _MANY_DESCENTS, needed, _FIT_HITS - 1)
    is_alone = _stands_out(ledger.tolerance, known) & (2 * known.found_at <= ledger.spent)
    is_enough = (known.whiteness.holds & (is_repeated | is_alone)) | known.whiteness.is_exact
    return is_enough & (descents >= _FIT_DESCENTS) & (known.found_at <= 2 * third)


def _needs_descents(known: Knowledge) -> jax.Array:
    """Wider searches all favour a wide basin. Descents that find the best may find better."""
    return (known.evidence.hits > 0) & (
        known.evidence.descents < jnp.where(_is_eased(known), _EASED_DESCENTS, _THOROUGH_DESCENTS)
    )


def seems_simple(tolerance: Tolerance, known: Knowledge) -> jax.Array:
    """Whether separate descents keep finding the same few minima, or are all that is lacking."""
    evidence = known.evidence
    is_repeating = (evidence.distinct <= FEW_MINIMA) & (2 * evidence.distinct <= evidence.descents)
    is_repeating &= (evidence.hits > 0) & (evidence.descents < _needed(FEW_MINIMA))
    lacks_no_more = _has_votes(known) & _needs_descents(known)
    if known.whiteness is not None:
        lacks_no_more |= known.whiteness.holds & (40 * (evidence.hits + 1) > evidence.descents)
    return (is_repeating | lacks_no_more) & (tolerance.tol > 0)


def _needed(distinct: Whole) -> Whole:
    """The fewest descents after which no further minimum is expected.

    If n of them found w minima, w·(n - 1)/(n - w - 2) are expected to exist (Boender and Rinnooy
    Kan 1987). From this n on, that rounds to w.
    """
    return 2 * distinct**2 + 3 * distinct + 3


def is_enough(known: Knowledge, ledger: Ledger, has_searched_widely: Flag) -> jax.Array:
    """Whether all the minima seem to be known, or else the best has been found many times over."""
    evidence = known.evidence
    n, w = evidence.descents, jnp.minimum(evidence.distinct, 30_000)  # or its square overflows
    are_all_known = (n >= _needed(w)) & (evidence.hits >= 2)
    are_all_known &= (n >= _ENOUGH_DESCENTS) | (ledger.nfev >= _ENOUGH_EVALS)
    is_confirmed = _has_votes(known)
    is_confirmed &= ~_needs_descents(known)
    is_confirmed &= has_searched_widely & (ledger.spent // 2 >= known.found_at)
    is_explained = _is_explained(known, ledger)
    return (are_all_known | is_confirmed | is_explained) & compare.is_feasible(known.best)
