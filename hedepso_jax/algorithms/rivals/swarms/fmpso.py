"""FMPSO: a swarm of leaders, ramblers and followers, whose roles go by fitness."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import flight, sampling
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.polish import LBFGS, Polish
from hedepso_jax.search.records import Context, Proposal, State

# Rows are leaders, ramblers and followers. Columns are the own, global and neighbourhood bests.
_WEIGHTS = np.array([[1.2, 0.7, 0.2], [0.2, 0.7, 1.2], [0.2, 1.2, 0.7]])
_ODDS = {
    "code": np.array([[0.6, 0.36, 0.04], [0.1, 0.36, 0.54], [0.1, 0.63, 0.27]]),
    "paper": np.array([[0.6, 0.3, 0.1], [0.1, 0.3, 0.6], [0.1, 0.6, 0.3]]),
}
# The code draws each weight from an interval that starts here.
_LEAST_WEIGHTS = np.array([[1.0, 0.6, 0.0], [0.0, 0.6, 1.0], [0.0, 1.0, 0.6]])
_WEIGHT_SPREAD = 0.2


class FMPSOState(swarm.SwarmState):
    """`weights` and `listens` hold one array for each of the three attractors."""

    weights: tuple[jax.Array, ...]
    listens: tuple[jax.Array, ...]
    neighbours: tuple[jax.Array, jax.Array]


class FMPSO(Algorithm):
    """Fitness-based multi-role particle swarm optimisation.

    Xia, Xing, Wei, Zhang, Li, Deng and Gui, Swarm and Evolutionary Computation 44, 349-364, 2019,
    doi:10.1016/j.swevo.2018.04.006.

    Departures: all particles move at once, not in turn. Of equal personal bests, the first is the
    global best. The last search is L-BFGS within the box, where the code has MATLAB's unbounded
    `fminunc`, and it is not repeated if it ends early. The paper's counts of dimensions for each
    attractor are read as odds.

    Args:
        population_size: N.
        variant: in the authors' "code", random weights last the whole run, and a dimension keeps
            every attractor that it has ever drawn. In their "paper" a dimension has one attractor,
            and fixed weights follow the roles whenever the global best stalls.
        inertia_start, inertia_end: w, which falls linearly over the budget.
        leader_share, follower_share: the shares of the best and the worst; the rest ramble.
        speed_limit: the top speed, as a share of each variable's range.
        polish: the local search that ends the run, or None.
    """

    population_size: int = 60
    variant: str = setting("code", options=("code", "paper"))
    inertia_start: float = setting(0.9, 0, 2)
    inertia_end: float = setting(0.2, 0, 2)
    leader_share: float = setting(0.1, 0, 1)
    follower_share: float = setting(0.2, 0, 1)
    speed_limit: float = setting(0.5, 0, 1)
    polish: Polish | None = LBFGS(gradient="finite", evals_per_dim=math.inf, max_share=0.1)

    def start(self, state: State, context: Context) -> FMPSOState:
        state, roles = swarm.start(state, context, self.speed_limit), self._roles(state, context)
        ring = sampling.permutation(context.random, self.population_size)
        return FMPSOState.extending(
            state,
            weights=self._weights(roles, context),
            listens=self._listens(roles, context),
            neighbours=(jnp.roll(ring, 1), jnp.roll(ring, -1)),
        )

    def propose(self, state: FMPSOState, context: Context) -> Proposal:
        neighbour = swarm.better_of(state.pbest_score, *state.neighbours, context)
        attractors = state.pbest, swarm.global_best(state, context), take(state.pbest, neighbour)
        inertia = flight.linear(self.inertia_start, self.inertia_end, context.progress)
        velocity = inertia * state.velocity
        for weight, listens, attractor in zip(
            state.weights, state.listens, attractors, strict=True
        ):
            velocity += flight.pull(context.random, weight * listens, attractor, state.position)
        position, velocity = swarm.fly(state, velocity, self.speed_limit, context)
        return swarm.propose_all(_repair(position, context), velocity)

    def accept(
        self, state: FMPSOState, proposal: Proposal, score: Score, context: Context
    ) -> FMPSOState:
        after, wins = swarm.land(state, proposal, score, context, ties_win=self.variant == "code")
        roles = self._roles(after, context)
        drawn = self._listens(roles, context)
        if self.variant == "code":
            piled = jax.tree.map(jnp.logical_or, state.listens, drawn)
            return after.replace(listens=where(wins, state.listens, piled))
        has_advanced = swarm.has_advanced(state, after, context)
        return after.replace(
            weights=where(has_advanced, state.weights, self._weights(roles, context)),
            listens=where(has_advanced & wins, state.listens, drawn),
        )

    def _roles(self, state: State, context: Context) -> jax.Array:
        """0, 1 or 2, by the score of a particle's position rather than of its best."""
        size, rank = self.population_size, context.rank(state.score)
        follows = rank >= size - sampling.count_down(self.follower_share, size)
        return jnp.where(rank < sampling.count_up(self.leader_share, size), 0, 1 + follows)

    def _weights(self, roles: jax.Array, context: Context) -> tuple[jax.Array, ...]:
        if self.variant == "paper":
            return _columns(_WEIGHTS, roles)
        shape = (len(roles), context.dim)
        return tuple(
            least + _WEIGHT_SPREAD * context.random.uniform(shape)
            for least in _columns(_LEAST_WEIGHTS, roles)
        )

    def _listens(self, roles: jax.Array, context: Context) -> tuple[jax.Array, ...]:
        """Draw one attractor for each dimension of each particle."""
        first, second, _ = _columns(_ODDS[self.variant].cumsum(axis=1), roles)
        spin = context.random.uniform((len(roles), context.dim))
        return spin < first, (spin >= first) & (spin < second), spin >= second


def _columns(table: np.ndarray, roles: jax.Array) -> tuple[jax.Array, ...]:
    """For each attractor, a column of what the table gives each particle."""
    return tuple(take(jnp.asarray(column), roles)[:, None] for column in table.T)


def _repair(position: jax.Array, context: Context) -> jax.Array:
    """By a coin for each particle, strays go onto their bound, or within a quarter of the range."""
    reach = jnp.where(context.random.uniform((len(position), 1)) < 0.5, 0, 0.25)
    depth = reach * context.random.uniform(position.shape) * context.width
    lower, upper = context.lower, context.upper
    return flight.bring_back(position, lower, upper, lower + depth, upper - depth)
