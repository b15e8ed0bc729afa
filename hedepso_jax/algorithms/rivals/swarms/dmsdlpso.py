"""DMSDL-PSO, partly a reconstruction: small changing swarms whose exemplars are bred."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core import branches, compare, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.local import lanes
from hedepso_jax.local.lanes import Lanes
from hedepso_jax.local.quasi_newton import QuasiNewton
from hedepso_jax.operators import indices, mutation, sampling
from hedepso_jax.search import descending, engine
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.polish import LBFGS, Polish
from hedepso_jax.search.records import Context, Phase, Proposal, Stage, State, Traits

_DESCENT = QuasiNewton()


class Refining(NamedTuple):
    """The local search of the leader `member`, until `limit` is spent. So many are `waiting`."""

    lanes: Lanes
    member: jax.Array
    limit: jax.Array
    waiting: jax.Array


class DMSDLPSOState(swarm.SwarmState):
    """A particle's sub-swarm is `seats` // m. `exemplar` is None when it is the personal best."""

    seats: jax.Array
    exemplar: jax.Array | None
    refining: Refining | None


class DMSDLPSO(Algorithm):
    """A partial reconstruction of dynamic multi-swarm differential learning PSO.

    Chen, Li, Peng, Xiao and Wu, Swarm and Evolutionary Computation 39, 209-221, 2018,
    doi:10.1016/j.swevo.2017.10.004. Only its abstract was available. The equations follow a third
    party's adaptation, and most defaults the parent algorithm, DMS-L-PSO (Liang and Suganthan
    2005). F, CR and `write_back` are unconfirmed. A particle outside the box is not evaluated.

    Departures: the local searches are L-BFGS within the box, where the parent has MATLAB's
    unbounded `fminunc`. The periodic one is left out with constraints or noise. The parent
    spends what the last search leaves on a global-best swarm; here it stays unspent.

    Args:
        population_size: N.
        subswarm_size: m. The last sub-swarm is smaller if m does not divide N.
        regroup_period: R, the generations between two random groupings.
        scale_factor: F.
        crossover_rate: CR.
        write_back: whether a trial that wins becomes the personal best, or only guides one move.
        inertia: w.
        acceleration: c.
        speed_limit: the top speed, as a share of each variable's range.
        refine_period: L, the generations between two rounds of local search.
        refine_share: the share of sub-swarms, from the best, whose leaders are refined.
        refine_evals: the most that each of those searches spends. A gradient costs D + 1.
        polish: the local search that ends the run, or None.
    """

    population_size: int = 60
    subswarm_size: int = setting(3, 1, limits.MAX_POPULATION)
    regroup_period: int = setting(10, 1, limits.MAX_EVALS, traced=True)
    scale_factor: float = setting(0.5, 0, 2)
    crossover_rate: float = setting(0.025, 0, 1)
    write_back: bool = True
    inertia: float = setting(0.729, 0, 2)
    acceleration: float = setting(1.49445, 0, 10)
    speed_limit: float = setting(0.2, 0, 1)
    refine_period: int = setting(100, 1, limits.MAX_EVALS, traced=True)
    refine_share: float = setting(0.25, 0, 1)
    refine_evals: int = setting(200, 0, limits.MAX_EVALS, traced=True)
    polish: Polish | None = LBFGS(gradient="finite", evals_per_dim=math.inf, max_share=0.05)

    least_population: ClassVar[int] = 3  # a particle and two others

    def start(self, state: State, context: Context) -> DMSDLPSOState:
        zero, refining = jnp.zeros((), jnp.int32), None
        if _refines(context.traits):
            idle = lanes.begin(_DESCENT, state.position[:1], state.score[0], False)
            refining = Refining(idle, zero, zero, zero)
        return DMSDLPSOState.extending(
            swarm.start(state, context, self.speed_limit),
            seats=jnp.arange(self.population_size, dtype=jnp.int32),
            exemplar=None if self.write_back else state.position,
            refining=refining,
        )

    def phases(self) -> Sequence[Phase]:
        return (
            Phase(self._propose_trials, self._accept_trials),
            Phase(self._propose_moves, self._accept_moves),
        )

    def _leaders(self, seats: jax.Array, score: Score, context: Context) -> jax.Array:
        """The best member of each sub-swarm. A short last one repeats its last member."""
        size = min(self.subswarm_size, self.population_size)
        places = jnp.arange(math.ceil(len(seats) / size) * size).reshape(-1, size)
        seated = compare.invert(seats)
        return take(seated, places[:, 0] + context.best_index(take(score, take(seated, places))))

    def _propose_trials(self, state: DMSDLPSOState, context: Context) -> Proposal:
        """Cross each personal best with its leader + F·(the difference of two others)."""
        random, size, pbest = context.random, self.population_size, state.pbest
        # Regrouping waits until now, so that a local search sees the groups of its generation.
        regroups = state.ledger.nit % self.regroup_period == 0
        seats = jnp.where(regroups, sampling.permutation(random, size), state.seats)
        leader = take(self._leaders(seats, state.pbest_score, context), seats // self.subswarm_size)
        own = jnp.arange(size, dtype=jnp.int32)
        plus = indices.distinct(random, size, own)
        minus = indices.distinct(random, size, own, plus)
        mutant = mutation.rand_one(
            take(pbest, leader), take(pbest, plus), take(pbest, minus), self.scale_factor
        )
        crosses = mutation.crossover_mask(random, self.crossover_rate, pbest.shape)
        return Proposal(jnp.where(crosses, mutant, pbest), memo=seats)

    def _accept_trials(
        self, state: DMSDLPSOState, proposal: Proposal, score: Score, context: Context
    ) -> DMSDLPSOState:
        wins, state = context.better(score, state.pbest_score), state.replace(seats=proposal.memo)
        if self.write_back:
            return swarm.remember(state, wins, proposal.points, score)
        return state.replace(exemplar=where(wins, proposal.points, state.pbest))

    def _propose_moves(self, state: DMSDLPSOState, context: Context) -> Proposal:
        exemplar = state.pbest if state.exemplar is None else state.exemplar
        return swarm.follow(
            state, exemplar, self.inertia, self.acceleration, self.speed_limit, context
        )

    def _accept_moves(
        self, state: DMSDLPSOState, proposal: Proposal, score: Score, context: Context
    ) -> DMSDLPSOState:
        state = swarm.land(state, proposal, score, context)[0]
        if state.refining is None:
            return state
        is_due = (state.ledger.nit % self.refine_period == 0) & context.space.is_continuous().any()
        waiting = jnp.where(is_due, self._count_refined(), 0)
        return self._next_leader(state, state.refining._replace(waiting=waiting), context)

    def _count_refined(self) -> jax.Array:
        return sampling.count_up(self.refine_share, -(-self.population_size // self.subswarm_size))

    def _next_leader(self, state: Any, own: Refining, context: Context) -> DMSDLPSOState:
        """Unless a local search is running, begin that of the next leader, from the best."""
        ledger, cost = state.ledger, engine.point_cost(context.space, state.ledger, True)

        def is_due(own: Refining) -> jax.Array:
            return (own.waiting > 0) & ~own.lanes.is_running[0] & (self.refine_evals >= cost)

        def begin(own: Refining) -> Refining:
            leaders = self._leaders(state.seats, state.pbest_score, context)
            order = context.order(take(state.pbest_score, leaders))
            member = take(leaders, take(order, self._count_refined() - own.waiting))
            start = context.space.to_variables(take(state.pbest, member[None]))
            limit = ledger.spent + jnp.minimum(
                self.refine_evals, ledger.search_evals - ledger.spent
            )
            first = lanes.begin(_DESCENT, start, ledger.best_score)
            return Refining(first, member, limit.astype(jnp.int32), own.waiting - 1)

        return state.replace(refining=branches.when_due_and_cheap((is_due, begin), own))

    def _refined(self, state: Any, after: Lanes, context: Context) -> DMSDLPSOState:
        own, cost = state.refining, engine.point_cost(context.space, state.ledger, True)
        is_member = jnp.arange(len(state.pbest), dtype=jnp.int32) == own.member
        wins = is_member & compare.better(after.score, state.pbest_score)
        after = after._replace(
            is_running=after.is_running & (own.limit - state.ledger.spent >= cost)
        )
        state = swarm.remember(state, wins, after.x, after.score)
        return self._next_leader(state, own._replace(lanes=after), context)

    @property
    def _gradient(self) -> str:
        return "finite"

    def _stages(self, traits: Traits) -> Sequence[Stage]:
        if not _refines(traits):
            return super()._stages(traits)
        phase = descending.phase(_DESCENT, lambda state: state.refining.lanes, self._refined)
        refining = Stage([phase], lambda s: s.refining.lanes.is_running[0], is_generation=False)
        return [refining, *super()._stages(traits)]


def _refines(traits: Traits) -> bool:
    return not (traits.is_constrained or traits.is_noisy)
