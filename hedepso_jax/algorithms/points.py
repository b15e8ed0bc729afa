"""L-SRTDE as a population that can be drawn again when it has converged."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.differential.lsrtde import LSRTDE, LSRTDEState
from hedepso_jax.core.compare import Score
from hedepso_jax.core.trees import take
from hedepso_jax.core.types import Flag
from hedepso_jax.search.records import Context

_CLOSE = 1e-3  # of the box's widths


class DriftingLSRTDE(LSRTDE):
    """Only the best plateau is worth drifting on. Another may be a user's constant penalty."""

    def _may_tie(self, score: Score, best: Score, context: Context) -> jax.Array:
        return super()._may_tie(score, best, context) & ~context.better(best, score)


def _are_alike(first: jax.Array, second: jax.Array) -> jax.Array:
    """Whether two values agree to ten digits, or to as many as the precision can be trusted."""
    return jnp.abs(first - second) <= max(1e-10, 16 * jnp.finfo(first.dtype).eps) * jnp.abs(first)


def is_level(state: LSRTDEState) -> jax.Array:
    """Whether the better half of the points have one score."""
    best, middle = state.top_score[0], take(state.top_score, state.generation.size // 2)
    return jnp.stack(jax.tree.leaves(jax.tree.map(_are_alike, best, middle))).all()


def has_collapsed(width: jax.Array, state: LSRTDEState, is_level_enough: Flag = False) -> jax.Array:
    """Whether they have also met. Until then they may be on a plateau that they can leave."""
    distance = jnp.abs(take(state.top, state.generation.size // 2) - state.top[0])
    return (is_level(state) | is_level_enough) & jnp.all(distance <= _CLOSE * width)
