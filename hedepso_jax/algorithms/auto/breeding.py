"""Minima as a population: each trial descends before it competes with its parent.

Every member is first found by a descent of its own. Then they are bred as HeDE-PSO breeds its
personal bests, by DE/current-to-pbest/1/bin, until they agree or stop gaining.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.auto import evidence
from hedepso_jax.algorithms.auto.evidence import Ending
from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.tolerance import Tolerance
from hedepso_jax.core.trees import take
from hedepso_jax.operators import indices, mutation
from hedepso_jax.problem.space import Space

SIZE = 16
_TOP = 5
_MANY_VARIABLES = 16
_CROSSOVER_RATE = 0.9
_LEAST_SCALE, _MOST_SCALE = 0.2, 0.5
_GOOD_SUCCESS = 0.3  # the rate above which F is at its largest
_SEPARATE_SHARE = 0.25  # of the trials, which start anywhere
_LOGARITHMIC_SHARE = 0.25
_LEAST_SHARE = 1e-6  # of its range, for a variable that is drawn on a logarithmic scale


class Members(NamedTuple):
    """`trials` counts since they were drawn. The very first ones start from a finite `position`."""

    position: jax.Array
    score: Score
    first: Score  # the median, once each had descended
    trials: jax.Array
    has_restarted: jax.Array
    success: jax.Array  # the recent share of trials that replaced their parent
    staleness: jax.Array  # the trials since the best member gained


def begin(best: jax.Array, points: jax.Array, score: Score) -> Members:
    """From a first population: the best point first, and then its first rows, which hold x0."""
    place, skipped = jnp.arange(SIZE, dtype=jnp.int32), jnp.all(points == best[None], axis=1)
    index = jnp.where(skipped.any() & (place > jnp.argmax(skipped)), place, place - 1) % len(points)
    position = trees.where(place == 0, best[None], take(points, index))
    if len(best) >= _MANY_VARIABLES and len(points) >= SIZE:
        # Random points all lie far out there, and the centroid of the better ones is mostly lower.
        is_better = compare.rank(score) < len(points) // 2
        centroid = jnp.mean(points, axis=0, where=is_better[:, None])
        position = jnp.where(skipped[0], position, jnp.concatenate([centroid[None], position[:-1]]))
    is_repeat = jnp.all(position[:, None] == position[None], axis=2) & (
        place[:, None] > place[None]
    )
    position = jnp.where(is_repeat.any(axis=1)[:, None], jnp.inf, position)
    unscored, zero = take(score, index).masked(place < 0), jnp.zeros((), jnp.int32)
    one = jnp.ones((), points.dtype)
    return Members(position, unscored, unscored[0], zero, jnp.array(False), one, zero)


def draws(dim: int) -> int:
    """The random numbers of a `trial`."""
    return 3 * dim + 8


def trial(
    space: Space, members: Members, random: Random, explores: jax.Array
) -> tuple[jax.Array, Score, jax.Array]:
    """The next start, the score that it must beat, and whether it is separate from all minima.

    While it `explores`, every start is.

    F = 0.5·success/0.3, within its limits. Long moves cross a lattice of minima, as in Rastrigin's
    function; where they keep failing, as in a cluster of atoms, short ones do better.
    """
    target = (members.trials % SIZE)[None]
    top = compare.holders(compare.rank(members.score), random.integers(_TOP, 1))
    plus = indices.distinct(random, SIZE, target)
    minus = indices.distinct(random, SIZE, target, plus)
    parent, *donors = (take(members.position, index) for index in (target, top, plus, minus))
    scale = jnp.clip(_MOST_SCALE * members.success / _GOOD_SUCCESS, _LEAST_SCALE, _MOST_SCALE)
    mutant = mutation.current_to_pbest(parent, donors[0], donors[1], donors[2], scale)
    x = jnp.where(mutation.crossover_mask(random, _CROSSOVER_RATE, parent.shape), mutant, parent)[0]

    rival, share = take(members.score, target[0]), random.uniform(space.dim)
    is_separate = explores | ~(rival.value < jnp.inf) | (random.uniform() < _SEPARATE_SHARE)
    (low, high), (lower, upper) = space.first_bounds(), space.bounds()
    x = jnp.where(is_separate, low + share * (high - low), x)
    # A rate in [0, 1] may well be 1e-5, where uniform draws never come and gradients do not lead.
    is_logarithmic = (random.uniform() < _LOGARITHMIC_SHARE) & (lower >= 0)
    is_logarithmic &= mutation.crossover_mask(random, random.uniform(1), parent.shape)[0]
    x = jnp.where(
        is_logarithmic, lower + jnp.exp(math.log(_LEAST_SHARE) * share) * (upper - lower), x
    )
    is_given = (members.trials < SIZE) & ~members.has_restarted & jnp.isfinite(parent[0, 0])
    return jnp.where(is_given, parent[0], x), rival, is_separate


def select(
    tolerance: Tolerance, members: Members, x: jax.Array, score: Score
) -> tuple[Members, Ending]:
    """Let the end of a descent compete. When the population has ended, it is drawn again."""
    is_target = jnp.arange(SIZE) == members.trials % SIZE
    wins = is_target & compare.better(score, members.score)
    position, scores = trees.where(wins, (x[None], score), (members.position, members.score))
    best, middle = compare.best_and_middle(scores, SIZE)
    before = take(members.score, compare.best_index(members.score))
    has_gained = evidence.is_clearly_better(tolerance, best, before)
    staleness, trials = jnp.where(has_gained, 0, members.staleness + 1), members.trials + 1
    is_stale = staleness > 100 + 10 * len(x)
    has_ended = (trials >= SIZE) & (is_stale | evidence.are_alike(tolerance, middle, best))
    first = trees.where(trials == SIZE, middle, members.first)
    after = Members(
        position=position,
        score=scores.masked(~has_ended),
        first=first,
        trials=jnp.where(has_ended, 0, trials),
        has_restarted=members.has_restarted | has_ended,
        success=members.success + (wins.any().astype(x.dtype) - members.success) / (3 * SIZE),
        staleness=jnp.where(has_ended, 0, staleness),
    )
    return after, Ending(has_ended, best, first)
