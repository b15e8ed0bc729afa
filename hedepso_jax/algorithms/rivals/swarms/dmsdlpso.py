"""DMSDL-PSO, partly a reconstruction: small changing swarms whose exemplars are bred."""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals import Rival
from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core import compare, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.ledger import Ledger
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.descent import drive, lbfgs
from hedepso_jax.descent.polish import LBFGS, Polish
from hedepso_jax.operators import indices, mutation, sampling
from hedepso_jax.problem.driver import Driver
from hedepso_jax.problem.space import Space
from hedepso_jax.search import engine
from hedepso_jax.search.records import Context, Phase, Proposal, State


class DMSDLPSOState(swarm.SwarmState):
    """A particle's sub-swarm is `seats` // m. `exemplar` is None when it is the personal best."""

    seats: jax.Array
    exemplar: jax.Array | None


class DMSDLPSO(Rival):
    """A partial reconstruction of dynamic multi-swarm differential learning PSO.

    Chen, Li, Peng, Xiao and Wu, Swarm and Evolutionary Computation 39, 209-221, 2018,
    doi:10.1016/j.swevo.2017.10.004. Only its abstract was available. The equations follow a third
    party's adaptation, and most defaults the parent algorithm, DMS-L-PSO (Liang and Suganthan
    2005). F, CR and `write_back` are unconfirmed. A particle outside the box is not evaluated.

    Departures: the local searches are L-BFGS within the box, where the parent has MATLAB's
    unbounded `fminunc`. The periodic one is left out with constraints, and in ask/tell. The parent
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
        return DMSDLPSOState.extending(
            swarm.start(state, context, self.speed_limit),
            seats=jnp.arange(self.population_size, dtype=jnp.int32),
            exemplar=None if self.write_back else state.position,
        )

    def phases(self) -> Sequence[Phase]:
        return (
            (self._propose_trials, self._accept_trials),
            (self._propose_moves, self._accept_moves),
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
        # Regrouping waits until now, so that `_refine` sees the groups of its generation.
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
        return swarm.land(state, proposal, score, context)[0]

    def _refine(self, driver: Driver, state: DMSDLPSOState) -> DMSDLPSOState:
        if driver.is_constrained:
            return state
        is_due = driver.call(_is_due, self, driver.space, state.ledger)

        def refine_leader(queue: _Queue) -> _Queue:
            course, first = driver.call(_begin_descent, self, driver.space, queue)
            return driver.call(_end_descent, queue, drive.descend(driver, course, first))

        def refine_leaders(state: DMSDLPSOState) -> DMSDLPSOState:
            first = driver.call(_line_up, self, driver.space, state, is_due)
            return driver.loop(
                lambda queue: driver.read(queue.done) < driver.read(queue.length),
                refine_leader,
                first,
            ).state

        return driver.when(is_due, refine_leaders, state)


class _Queue(NamedTuple):
    """The leaders from the best, of which the first `length` get a local search."""

    state: DMSDLPSOState
    leaders: jax.Array
    length: jax.Array
    done: jax.Array


def _is_due(algorithm: DMSDLPSO, space: Space, ledger: Ledger) -> jax.Array:
    return (ledger.nit % algorithm.refine_period == 0) & space.is_continuous().any()


def _line_up(algorithm: DMSDLPSO, space: Space, state: DMSDLPSOState, is_due: jax.Array) -> _Queue:
    context = engine.context_of(space, state)
    leaders = algorithm._leaders(state.seats, state.pbest_score, context)
    leaders = take(leaders, context.order(take(state.pbest_score, leaders)))
    # Under vmap this runs when it is not due too, and must then spend nothing.
    count = jnp.where(is_due, sampling.count_up(algorithm.refine_share, len(leaders)), 0)
    return _Queue(state, leaders, count, jnp.zeros_like(count))


def _begin_descent(
    algorithm: DMSDLPSO, space: Space, queue: _Queue
) -> tuple[drive.Course[lbfgs.Walk], drive.Progress[lbfgs.Walk]]:
    ledger = queue.state.ledger
    start = space.to_variables(take(queue.state.pbest, take(queue.leaders, queue.done)))
    limit = ledger.spent + jnp.minimum(algorithm.refine_evals, ledger.search_evals - ledger.spent)
    course = drive.Course(lbfgs.LimitedMemory(), space, limit.astype(jnp.int32), "finite")
    return course, drive.begin(course, ledger, start)


def _end_descent(queue: _Queue, last: drive.Progress[lbfgs.Walk]) -> _Queue:
    state, walk = queue.state.replace(ledger=last.ledger), last.walk
    is_member = jnp.arange(len(state.pbest), dtype=jnp.int32) == take(queue.leaders, queue.done)
    wins = is_member & compare.better(walk.score, state.pbest_score)
    state = swarm.remember(state, wins, walk.x[None], walk.score[None])
    return queue._replace(state=state, done=queue.done + 1)
