"""The salp swarm algorithm."""

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class SSAState(State):
    """The chain of salps, and the best point so far."""

    food: jax.Array
    food_score: Score


def follow(leader: jax.Array, followers: jax.Array) -> jax.Array:
    """Move each follower halfway to the new position of the one before it.

    The recurrence y[i] = (x[i] + y[i-1])/2 is a sum with weights that halve. Each pass doubles the
    number of its terms that a row holds, so no loop over the followers is needed.
    """
    chain = jnp.concatenate([leader[None], followers / 2])
    for reach in (2**power for power in range(len(followers).bit_length())):
        chain += 0.5**reach * jnp.pad(chain[:-reach], ((reach, 0), (0, 0)))
    return chain[1:]


class SSA(Algorithm):
    """The salp swarm algorithm: leaders sample around the best point, and a chain trails them.

    Mirjalili, Gandomi, Mirjalili, Saremi, Faris and Mirjalili, Advances in Engineering Software
    114, 163-191, 2017, doi:10.1016/j.advengsoft.2017.07.002. It follows the authors' code, in
    which half of the salps lead and both signs of a step are equally likely, except that:

    - The step follows the share of the budget that is spent, not of the iterations. The two are
      the same when the budget is a multiple of N.

    Args:
        population_size: N.
        step_scale, step_decay: the 2 and the 4 of c1 = 2·exp(-(4·l/L)²).
    """

    population_size: int = 30
    step_scale: float = setting(2.0, 0, 100)
    step_decay: float = setting(4.0, 0, 100)

    def start(self, state: State, context: Context) -> SSAState:
        food, food_score = take((state.position, state.score), context.best_index(state.score))
        return SSAState.extending(state, food=food, food_score=food_score)

    def propose(self, state: SSAState, context: Context) -> jax.Array:
        random, size = context.random, self.population_size
        shape = (size // 2, context.dim)
        # The authors' l counts the iteration that is about to be evaluated.
        elapsed = context.progress + size / state.ledger.max_evals.astype(context.progress.dtype)
        reach = self.step_scale * jnp.exp(-jnp.square(self.step_decay * elapsed))
        step = reach * random.between(context.lower, context.upper, shape)
        leaders = state.food + jnp.where(random.uniform(shape) < 0.5, step, -step)
        return jnp.concatenate([leaders, follow(leaders[-1], state.position[len(leaders) :])])

    def accept(
        self, state: SSAState, proposal: Proposal, score: Score, context: Context
    ) -> SSAState:
        moved = proposal.points, score
        best = take(moved, context.best_index(score))
        is_record = context.better(best[1], state.food_score)
        food, food_score = where(is_record, best, (state.food, state.food_score))
        position, score = where(proposal.active, moved, (state.position, state.score))
        return state.replace(position=position, score=score, food=food, food_score=food_score)
