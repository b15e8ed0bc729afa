"""The turns of the parts that descend: which descent suits a problem, and where each starts."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import breeding, evidence, hopping
from hedepso_jax.algorithms.auto.agenda import Part
from hedepso_jax.algorithms.auto.evidence import Ending, Knowledge
from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.random import Random
from hedepso_jax.descent import drive, paced, sqp
from hedepso_jax.descent.drive import Course, Progress
from hedepso_jax.descent.hybrid import Hybrid
from hedepso_jax.descent.lbfgs import LimitedMemory
from hedepso_jax.descent.paced import Paced
from hedepso_jax.descent.polish import suits_sqp
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.requests import GradientMode
from hedepso_jax.problem.space import Space

_LARGEST_DENSE = 100
_STEPS = 100  # between two chances to record, save or stop
_PATIENCE, _SEPARATE_PATIENCE = 40, 1000
_HOP_SHARE = 0.02  # of its height above the best value: how closely a hop finds its minimum


def ample_steps(dim: int) -> int:
    """More than a descent takes where the objective is smooth."""
    return 200 + 20 * dim


def suited_to(driver: Driver) -> Paced:
    """SQP under constraints, and Levenberg-Marquardt beside BFGS for residuals. Otherwise BFGS."""
    dim = driver.space.dim
    if suits_sqp(driver):
        descent = sqp.SequentialQuadratic(driver.count_constraints())
        return Paced(descent, most_steps=ample_steps(dim))
    general = LimitedMemory(None if dim <= _LARGEST_DENSE else 8, least_gain=0.02)
    has_jacobian = driver.has_residuals and not driver.is_constrained and dim <= _LARGEST_DENSE
    return Paced(Hybrid(general), ample_steps(dim)) if has_jacobian else Paced(general)


def gradient_mode(driver: Driver, descent: Paced, wanted: str) -> GradientMode:
    """The way to get the derivatives that a descent needs."""
    if descent.reads_residuals:
        return driver.gradient_mode(wanted, False, True)
    return driver.gradient_mode(wanted, descent.reads_constraints)


def course_of(
    descent: Paced, space: Space, ledger: Ledger, mode: GradientMode, turn: "Turn"
) -> Course[paced.Walk]:
    """One turn of a descent."""
    limit = ledger.search_evals
    return Course(descent, space, limit, mode, turn, reads_residuals=descent.reads_residuals)


def mend_if(
    driver: Driver, mends: jax.Array, course: Course[paced.Walk], first: Progress[paced.Walk]
) -> Progress[paced.Walk]:
    """Take the turn with differences in the place of NaN, once autodiff has given that.

    One NaN spoils a whole row of a Jacobian, so there they replace it all.
    """
    if course.mode == "finite":
        return first
    changes = {"mode": "finite"} if course.reads_residuals else {"mends": True}

    def mend(first: Progress[paced.Walk]) -> Progress[paced.Walk]:
        first = first._replace(goes_on=driver.read(first.goes_on) & driver.read(mends))
        return drive.descend(driver, trees.changed(course, **changes), first)

    return driver.when(mends, mend, first, is_rare=True)


class Descents(NamedTuple):
    """The one walk, the score that it set out to beat, and the minima from which walks start."""

    walk: paced.Walk
    rival: Score
    is_separate: jax.Array
    members: breeding.Members
    chain: hopping.Chain
    mends: jax.Array  # whether autodiff has given NaN, so that differences must fill in


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Turn:
    """It lasts until the walk has taken `steps`."""

    steps: jax.Array

    def lasts(self, ledger: Ledger, walk: paced.Walk) -> jax.Array:
        return walk.steps < self.steps

    @classmethod
    def after(cls, walk: paced.Walk, is_due: jax.Array) -> "Turn":
        return cls(jnp.where(is_due, walk.steps + _STEPS, 0))


def walk_to_the_bottom(descent: Paced, ledger: Ledger, x: jax.Array) -> paced.Walk:
    """A walk that is never given up."""
    assert ledger.tolerance is not None
    high = jnp.full_like(ledger.best_score.value, jnp.inf)
    aim = paced.Aim(high, high, jnp.ones_like(high), jnp.ones_like(high), ledger.tolerance)
    return paced.start(descent.descent, x, ledger.best_score, aim)


def begin(descent: Paced, ledger: Ledger, points: jax.Array, score: Score) -> Descents:
    """From the first population."""
    walk, no = walk_to_the_bottom(descent, ledger, ledger.best), jnp.array(False)
    worst = ledger.best_score.masked(no)
    return Descents(
        walk,
        worst,
        no,
        breeding.begin(ledger.best, points, score),
        hopping.begin(ledger.best, worst),
        no,
    )


def _value(score: Score) -> jax.Array:
    """Infinity for a score that any feasible point would beat."""
    is_usable = (score.value < jnp.inf) & compare.is_feasible(score)
    return jnp.where(is_usable, score.value, jnp.inf)


def start(
    descent: Paced,
    space: Space,
    ledger: Ledger,
    key: jax.Array,
    part: jax.Array,
    own: Descents,
    to_beat: Score,
    known: Knowledge,
) -> Descents:
    """A new walk for `part`. Once it is below `to_beat`, it goes to the bottom."""
    assert ledger.tolerance is not None
    count, tick = breeding.draws(space.dim), ledger.nit
    is_first_hop = (
        (own.chain.temperature == 0) & (own.chain.staleness == 0) & (part == Part.HOPPING.value)
    )
    chain = trees.where(is_first_hop, hopping.begin(ledger.best, ledger.best_score), own.chain)
    random = Random(key, tick, count + space.dim + 1)
    explores = evidence.seems_simple(ledger.tolerance, known)
    bred, parent, is_separate = breeding.trial(space, own.members, random, explores)
    hopped, goal = hopping.trial(space, chain, random)
    hops, polishes = part == Part.HOPPING.value, part == Part.POLISH.value
    x, rival = trees.where(hops, (hopped, goal), (bred, parent))
    x = space.to_variables(space.fold(jnp.where(polishes, ledger.best, x)))
    is_separate &= ~hops & ~polishes
    best, one = jnp.where(polishes, jnp.inf, _value(to_beat)), jnp.ones((), x.dtype)
    aim = paced.Aim(
        goal=jnp.where(is_separate | polishes, best, jnp.maximum(_value(rival), best)),
        best=best,
        share=jnp.where(hops, _HOP_SHARE, one),
        patience=jnp.where(
            is_separate & (known.evidence.distinct <= evidence.FEW_MINIMA),
            _SEPARATE_PATIENCE,
            _PATIENCE * one,
        ),
        tolerance=ledger.tolerance,
    )
    walk = paced.start(descent.descent, x, ledger.best_score, aim)
    if descent.reads_residuals:
        walk = walk._replace(inner=walk.inner._replace(is_general=hops))
    return Descents(walk, rival, is_separate, own.members, chain, own.mends)


def conclude(
    descent: Paced, space: Space, ledger: Ledger, part: jax.Array, own: Descents, known: Knowledge
) -> tuple[Descents, Knowledge, Ending]:
    """If the walk is over, hand its end to its part. Also returns the ending of that part."""
    tolerance, walk = ledger.tolerance, own.walk
    assert tolerance is not None
    is_over = jnp.asarray(descent.is_over(space, walk))
    is_minimum = descent.has_converged(space, walk) & ~walk.is_flawed & ~paced.is_blocked(walk)
    # A walk that has not moved may be on a plateau, which is no minimum unless it is the lowest.
    is_lowest = evidence.are_alike(tolerance, walk.score, known.best) & (
        walk.score.value < tolerance.level
    )
    is_minimum &= compare.better(walk.score, walk.first) | is_lowest | ~space.is_continuous().any()
    ending = Ending(is_over & ~walk.is_flawed, walk.score, walk.first)
    known = evidence.after_descent(
        space, tolerance, known, walk.x, ending, is_minimum, own.is_separate
    )

    members, bred = breeding.select(tolerance, own.members, walk.x, walk.score)
    slack = _HOP_SHARE * jnp.abs(own.chain.score.value - walk.aim.best) / 4
    slack = jnp.where(jnp.isfinite(slack), slack, 0)
    chain, hopped = hopping.select(tolerance, own.chain, walk.x, walk.score, own.rival, slack)
    breeds, hops = (is_over & (part == each.value) for each in (Part.BREEDING, Part.HOPPING))
    own = own._replace(
        members=trees.where(breeds, members, own.members),
        chain=trees.where(hops, chain, own.chain),
        mends=own.mends | (is_over & walk.is_flawed),
    )
    ending = trees.where(hops, hopped, bred)
    return own, known, ending._replace(has_ended=ending.has_ended & (breeds | hops))
