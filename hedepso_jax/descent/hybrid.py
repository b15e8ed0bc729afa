"""Two descents for a sum of squares, of which each walk takes one.

Levenberg-Marquardt is much the quicker where the residuals are nearly linear or end small. BFGS
learns the curvature that it leaves out.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.descent import lbfgs, marquardt
from hedepso_jax.descent.base import Trial
from hedepso_jax.descent.lbfgs import LimitedMemory
from hedepso_jax.problem.requests import Answer
from hedepso_jax.problem.space import Space


class Walk(NamedTuple):
    """Both start at the same point."""

    linear: marquardt.Walk
    general: lbfgs.Walk
    is_general: jax.Array

    @property
    def score(self) -> Score:
        return trees.where(self.is_general, self.general.score, self.linear.best.score)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Hybrid:
    """The descent. A walk takes BFGS if it `is_general`."""

    general: LimitedMemory

    batch_size: ClassVar[int] = 1
    reads_constraints: ClassVar[bool] = False

    def init(self, start: jax.Array, like: Score) -> Walk:
        return Walk(marquardt.begin(start, like), self.general.init(start, like), jnp.array(False))

    def next_point(self, space: Space, walk: Walk) -> Trial:
        general = lbfgs.ahead(space, walk.general)
        return Trial(jnp.where(walk.is_general, general, walk.linear.point)[None])

    def accepts(self, space: Space, walk: Walk, trial: Trial, answer: Answer) -> jax.Array:
        general = self.general.accepts(space, walk.general, trial, answer)
        return jnp.where(
            walk.is_general, general, marquardt.needs_slopes(walk.linear, answer.score[0])
        )

    def advance(
        self, space: Space, walk: Walk, trial: Trial, answer: Answer, steps_left: jax.Array
    ) -> Walk:
        model = jax.tree.map(lambda leaf: leaf[0], answer.linear)
        return lax.cond(
            walk.is_general,
            lambda: walk._replace(
                general=self.general.advance(space, walk.general, trial, answer, steps_left)
            ),
            lambda: walk._replace(
                linear=marquardt.step(space, walk.linear, answer.score[0], model)
            ),
        )

    def is_over(self, space: Space, walk: Walk) -> jax.Array:
        return jnp.where(walk.is_general, walk.general.is_done, walk.linear.is_done)
