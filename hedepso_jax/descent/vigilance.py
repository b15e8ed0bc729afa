"""Notices that autodiff gives NaN where the value is fine, as a careless `jnp.where` makes it.

A kink does the same, but only exactly at the kink, where a slope of zero is the best reading. So
one more point is evaluated, close by: if the derivative is NaN there too, the fault is autodiff's.
"""

import dataclasses
import enum
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Flag
from hedepso_jax.descent import differences
from hedepso_jax.descent.base import Startable, Trial, Walk
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space


class Verdict(enum.IntEnum):
    """What is known of the derivatives. Any but the first calls for finite differences."""

    SOUND = 0
    SPOILT_BY_BOUND = 1  # as that of y in √(x·y) is at x = 0, through no fault of the function
    BROKEN = 2


class Watched(NamedTuple, Generic[Walk]):
    """A walk, and the variables whose derivatives were NaN when it moved to `x`."""

    inner: Walk
    x: jax.Array
    suspects: jax.Array
    excused: jax.Array  # those that were found to be at a kink
    verdict: jax.Array


def _nearby(space: Space, x: jax.Array) -> jax.Array:
    """Beyond the reach of rounding, and by unequal steps, so as to leave a kink at xᵢ = xⱼ too."""
    shares = 2 + 2 * jnp.arange(len(x), dtype=x.dtype) / len(x)
    return differences.neighbours(space, x, shares * float(jnp.finfo(x.dtype).eps) ** (-1 / 6))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vigilant(Generic[Walk]):
    """A descent of one point at a time, which ends as soon as its derivatives prove unsound."""

    descent: Startable[Walk]

    @property
    def batch_size(self) -> int:
        return self.descent.batch_size

    @property
    def reads_constraints(self) -> bool:
        return self.descent.reads_constraints

    def init(self, start: jax.Array, like: Score) -> Watched[Walk]:
        none, sound = jnp.zeros(len(start), bool), jnp.zeros((), jnp.int32)
        return Watched(self.descent.init(start, like), start, none, none, sound)

    def next_point(self, space: Space, walk: Watched[Walk]) -> Trial:
        trial, checks = self.descent.next_point(space, walk.inner), walk.suspects.any()
        return trial._replace(
            points=jnp.where(checks, _nearby(space, walk.x)[None], trial.points),
            is_wanted=None if trial.is_wanted is None else trial.is_wanted | checks,
        )

    def accepts(self, space: Space, walk: Watched[Walk], trial: Trial, answer: Answer) -> Flag:
        return ~walk.suspects.any() & self.descent.accepts(space, walk.inner, trial, answer)

    def advance(
        self, space: Space, walk: Watched[Walk], trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Watched[Walk]:
        checks, lacking = walk.suspects.any(), differences.lacking(space, answer)
        is_at_bound = space.is_at_bound(walk.x) & space.is_continuous()
        is_spoilt = is_at_bound.any() & (walk.suspects & ~is_at_bound).any()
        verdict = jnp.where(is_spoilt, Verdict.SPOILT_BY_BOUND.value, Verdict.SOUND.value)
        return Watched(
            inner=lax.cond(
                checks,
                lambda: walk.inner,
                lambda: self.descent.advance(space, walk.inner, trial, answer, steps_left),
            ),
            x=trial.points[0],
            suspects=lacking & ~walk.excused & self.accepts(space, walk, trial, answer),
            excused=walk.excused | walk.suspects,
            verdict=jnp.where(checks & lacking.any(), Verdict.BROKEN.value, verdict).astype(
                jnp.int32
            ),
        )

    def is_over(self, space: Space, walk: Watched[Walk]) -> jax.Array:
        has_ended = ~walk.suspects.any() & self.descent.is_over(space, walk.inner)
        return has_ended | (walk.verdict != Verdict.SOUND.value)
