"""Differential evolution of local minima: every trial descends before it competes.

A few walkers each take one L-BFGS step at a time. One that can no longer matter starts on a new
trial at once, so none waits for another, and every gradient that is computed is used.
"""

import dataclasses
import functools
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.random import Random
from hedepso_jax.core.trees import take, where
from hedepso_jax.core.types import Real
from hedepso_jax.descent import lbfgs
from hedepso_jax.descent.base import Trial
from hedepso_jax.operators import indices, mutation
from hedepso_jax.problem.requests import STATIC, Answer
from hedepso_jax.problem.space import Space

# A first step that overshoots onto a plateau should fail, so these ask more than a polish does.
_LBFGS = lbfgs.LimitedMemory(memory_size=6, least_gain=0.02)
_LEAST_WALKERS = 4
_LEAST_AGE = 4  # steps before a walk is judged; a rejected one counts as half
_PACE_DECAY = 0.7
_TOP_SHARE = 0.3
_CROSSOVER_RATE = 0.9
_LEAST_SHARE = 1e-6  # of its range, for a variable that is drawn on a logarithmic scale
_GOOD_SUCCESS = 0.3  # the rate above which F is at its largest
_SUCCESS_SPAN = 3  # trials for each member
_STALE = 40  # trials for each member
_PROGRESS_SPAN = 100  # steps


class Walkers(NamedTuple):
    """Walker j serves the members j, j + n, j + 2n, ... in turn, so no two share a `target`."""

    walks: lbfgs.Walk
    target: jax.Array
    age: jax.Array
    pace: jax.Array  # the largest recent gain in one step


class Minima(NamedTuple):
    """The members, and their walkers. A member that has the worst score is not yet drawn."""

    position: jax.Array
    score: Score
    walkers: Walkers
    steps: jax.Array
    success: jax.Array  # the recent share of trials that replaced their target
    progress: jax.Array  # the recent share of steps that went downhill
    has_descended: jax.Array  # whether any ever did
    staleness: jax.Array  # the trials since the best member gained


def count_walkers(size: int, dim: int) -> int:
    """Budgets grow with D. So do the walkers, or each would get too few steps for a long valley."""
    return min(size, max(dim, _LEAST_WALKERS))


def are_alike(first: jax.Array, second: jax.Array) -> jax.Array:
    """Whether two values agree to ten digits, or to as many as the precision can be trusted."""
    return jnp.abs(first - second) <= max(1e-10, 16 * jnp.finfo(first.dtype).eps) * jnp.abs(first)


def _walkers_at(starts: jax.Array, target: jax.Array) -> Walkers:
    blank = Score(value=jnp.zeros((), starts.dtype))
    walks = jax.vmap(lambda start: _LBFGS.init(start, blank))(starts)
    return Walkers(walks, target, jnp.zeros_like(starts[:, 0]), jnp.zeros_like(starts[:, 0]))


def begin(points: jax.Array, size: int) -> Minima:
    """`size` members, none of them drawn. The first walks start from the first points."""
    points = take(points, jnp.arange(size) % len(points))
    count, zero = count_walkers(*points.shape), jnp.zeros((), jnp.int32)
    walkers = _walkers_at(points[:count], jnp.arange(count, dtype=jnp.int32))
    unscored, one = Score(value=jnp.full_like(points[:, 0], jnp.nan)), jnp.ones((), points.dtype)
    return Minima(points, unscored, walkers, zero, one, one, jnp.array(False), zero)


def _descend(
    space: Space, walkers: Walkers, trial: Trial, answer: Answer
) -> tuple[Walkers, jax.Array]:
    """One step of every walk, and which of them gained."""
    step = functools.partial(_LBFGS.step, space)
    walks = jax.vmap(step)(walkers.walks, trial.points, answer.score, answer.gradients)
    gain = walkers.walks.score.value - walks.score.value
    gain = jnp.where(jnp.isfinite(gain), gain, 0)
    pace = jnp.maximum(walkers.pace * jnp.where(gain > 0, _PACE_DECAY, _PACE_DECAY**0.5), gain)
    age = walkers.age + jnp.where(gain > 0, 1, 0.5)
    return Walkers(walks, walkers.target, age, pace), gain > 0


def _trials(
    space: Space, minima: Minima, order: jax.Array, random: Random, breeding: "Breeding"
) -> Walkers:
    """Each walker's next target, and its trial by DE/current-to-pbest/1/bin.

    F = F₀·success/0.3, within its limits. Long moves cross a lattice of minima, as in Rastrigin's
    function; where they keep failing, as in a cluster of atoms, short ones do better.
    """
    size, last = len(order), minima.walkers.target
    count, (lower, upper) = len(last), space.bounds()
    target = jnp.where(last + count < size, last + count, last % count)
    top = take(order, random.integers(indices.share_of(_TOP_SHARE, size, least=1), count))
    plus = indices.distinct(random, size, target)
    minus = indices.distinct(random, size, target, plus)
    parent, *donors = (take(minima.position, index) for index in (target, top, plus, minus))
    scale = breeding.scale_factor * minima.success / _GOOD_SUCCESS
    scale = jnp.clip(scale, breeding.least_scale_factor, breeding.scale_factor)
    mutant = mutation.current_to_pbest(parent, donors[0], donors[1], donors[2], scale)
    crosses = mutation.crossover_mask(random, _CROSSOVER_RATE, parent.shape)
    trial = jnp.where(crosses, mutant, parent)
    is_drawn = take(minima.score.value, target) < jnp.inf
    share = random.uniform(parent.shape)
    low, high = space.first_bounds()
    trial = where(is_drawn, trial, low + share * (high - low))
    # A rate in [0, 1] may well be 1e-5, where uniform draws never come and gradients do not lead.
    is_logarithmic = (random.uniform((count, 1)) < breeding.logarithmic_share) & (lower >= 0)
    is_logarithmic &= mutation.crossover_mask(random, random.uniform(count), parent.shape)
    small = lower + jnp.exp(math.log(_LEAST_SHARE) * share) * (upper - lower)
    trial = jnp.where(is_logarithmic, small, trial)
    return _walkers_at(space.fold(trial), target)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Breeding:
    """The minima as one descent, with the settings of `HeDEPSOPlus` that concern them.

    In a step each walker gets one value and gradient. Then comes selection, and those that have
    ended get new trials.
    """

    key: jax.Array
    scale_factor: Real
    least_scale_factor: Real
    logarithmic_share: Real
    patience: Real
    restarts: bool = dataclasses.field(metadata=STATIC)
    batch_size: int = dataclasses.field(metadata=STATIC)

    reads_constraints: ClassVar[bool] = False

    def next_point(self, space: Space, walk: Minima) -> Trial:
        points = jax.vmap(functools.partial(lbfgs.ahead, space))(walk.walkers.walks)
        return Trial(space.to_variables(points))

    def accepts(self, space: Space, walk: Minima, trial: Trial, answer: Answer) -> bool:
        return True

    def is_over(self, space: Space, walk: Minima) -> jax.Array:
        return ~space.is_continuous().any()

    def advance(
        self, space: Space, walk: Minima, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Minima:
        """A walk goes on while pace·patience >= f - goal.

        Its goal is its target's value until it has beaten that, and then the best member's. So the
        best walk ends only when it has converged.
        """
        minima, size = walk, len(walk.position)
        walkers, has_gained = _descend(space, minima.walkers, trial, answer)
        walks, rival = walkers.walks, take(minima.score, walkers.target)
        members, found = (minima.position, minima.score), (walks.x, walks.score)
        wins = compare.better(walks.score, rival)
        position, score = trees.put(members, walkers.target, found, wins)
        order = compare.order(score)
        best, middle = take(score.value, order[0]), take(score.value, order[size // 2])

        has_won = ~compare.better(rival, walks.score) & (walks.score.value < jnp.inf)
        gap = walks.score.value - jnp.where(has_won, best, rival.value)
        ends = walks.is_done | ((walkers.age >= _LEAST_AGE) & (walkers.pace * self.patience < gap))
        ended = jnp.sum(ends, dtype=jnp.int32)
        surprise = jnp.sum(ends & has_won, dtype=best.dtype) - ended * minima.success
        has_stood = are_alike(best, take(minima.score.value, order[0]))
        staleness = jnp.where(has_stood, minima.staleness + ended, 0)
        restarts = self.restarts & ((staleness > _STALE * size) | are_alike(best, middle))
        after = Minima(
            position=position,
            score=score.masked(~restarts),
            walkers=walkers,
            steps=minima.steps + 1,
            success=minima.success + surprise / (_SUCCESS_SPAN * size),
            progress=minima.progress
            + (jnp.mean(has_gained, dtype=best.dtype) - minima.progress) / _PROGRESS_SPAN,
            has_descended=minima.has_descended | has_gained.any(),
            staleness=jnp.where(restarts, 0, staleness),
        )
        fresh = _trials(space, after, order, Random(self.key, minima.steps), self)
        return after._replace(walkers=where(ends | restarts, fresh, walkers))
