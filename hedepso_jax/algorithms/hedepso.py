"""HeDE-PSO: a particle swarm whose personal bests are bred by differential evolution."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.core import compare, limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.kernels import computed_once
from hedepso_jax.core.random import COARSE_LEVELS
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import Tree, put, take, where
from hedepso_jax.core.types import Real, Whole
from hedepso_jax.operators import accompany, adaptation, archive, flight, indices, mutation
from hedepso_jax.operators.near_order import near_rank
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.bfgs import BFGS
from hedepso_jax.search.polish import Polish
from hedepso_jax.search.records import Context, Phase, Proposal, State


class HeDEPSOState(State):
    """The swarm. `centres` holds the adapted (F, CR), and is None when they are fixed."""

    velocity: jax.Array
    pbest: jax.Array
    pbest_score: Score
    archive: jax.Array
    archive_score: Score
    centres: tuple[jax.Array, jax.Array] | None

    def _standing(self) -> tuple[Score, Whole]:
        return self.pbest_score, len(self.pbest)


class HeDEPSO(Algorithm):
    """Heterogeneous differential evolution particle swarm optimisation with local search.

    Lin, Liu, Li, Hasanien and Shi, Complex & Intelligent Systems 9(6), 6905-6925, 2023,
    doi:10.1007/s40747-023-01082-8. The paper updates one particle at a time; here each phase
    updates all at once. docs/algorithm.md says which defaults are the paper's.

    Args:
        population_size: N, the number of particles.
        exploiter_share: the share that breeds by DE/current-to-pbest/1; the rest use DE/rand/1.
        top_share: p, the share of the best Pbests that exploiters are drawn to.
        scale_factor: F.
        crossover_rate: CR.
        adaptive: adapt F and CR as JADE does, starting from the two values above.
        adaptation_rate: JADE's c, when `adaptive`.
        inertia_start, inertia_end: w, which falls linearly over the budget.
        acceleration: c.
        speed_limit: the top speed, as a share of each variable's range.
        archive_size: the number of displaced Pbests that are kept; None means N.
        accompany: who flies: the better of each random pair ("paired"), each particle that is no
            worse than a companion of its own ("independent"), or all ("none").
        breed: False leaves differential evolution out.
        polish: the local search that ends the run, or None.

    Example:
        >>> import hedepso_jax as hp
        >>> algorithm = hp.HeDEPSO(population_size=20, polish=None)
        >>> problem = hp.suites.classic("sphere", 2)
        >>> result = hp.minimize(problem, algorithm=algorithm, max_evals=2000)
        >>> bool(result.fun < 1e-4)
        True
    """

    population_size: int = 50
    exploiter_share: float = setting(0.3, 0, 1)
    top_share: float = setting(0.2, 0, 1)
    scale_factor: float = setting(0.5, 0, 2)
    crossover_rate: float = setting(0.9, 0, 1)
    adaptive: bool = False
    adaptation_rate: float = setting(0.1, 0, 1)
    inertia_start: float = setting(0.9, 0, 2)
    inertia_end: float = setting(0.4, 0, 2)
    acceleration: float = setting(1.49445, 0, 10)
    speed_limit: float = setting(0.2, 0, 1)
    archive_size: int | None = setting(None, 0, limits.MAX_POPULATION)
    accompany: str = setting("paired", options=("paired", "independent", "none"))
    breed: bool = True
    polish: Polish | None = BFGS()
    relax_constraints: bool = True

    least_population: ClassVar[int] = 4  # a particle and three others

    def start(self, state: State, context: Context) -> HeDEPSOState:
        size = self.population_size
        archived = jnp.arange(size if self.archive_size is None else self.archive_size) % size
        return HeDEPSOState.extending(
            state,
            velocity=flight.random_velocity(context.random, self.speed_limit * context.width, size),
            pbest=state.position,
            pbest_score=state.score,
            archive=take(state.position, archived),
            archive_score=take(state.score, archived),
            centres=(self.scale_factor, self.crossover_rate) if self.adaptive else None,
        )

    def phases(self) -> Sequence[Phase]:
        flying = Phase(self._propose_moves, self._accept_moves)
        return (
            (Phase(self._propose_trials, self._accept_trials), flying) if self.breed else (flying,)
        )

    def _propose_trials(self, state: HeDEPSOState, context: Context) -> Proposal:
        """Eqs. 7 and 10-13."""
        random, size, pbest = context.random, self.population_size, state.pbest
        (*draws, certain_draw), crossing = random.packed((5, size), pbest.shape)
        base, top, plus, minus = self._choose_donors(state, context, draws)

        scale: Real = self.scale_factor
        rate: Real = self.crossover_rate
        used = None
        if state.centres is not None:
            used = scale, rate = (
                adaptation.sample_scale_factors(random, state.centres[0], size),
                adaptation.sample_crossover_rates(random, state.centres[1], size),
            )
        mutant = mutation.current_to_pbest(
            take(pbest, base),
            take(pbest, top),
            take(pbest, plus),
            archive.take_with(pbest, state.archive, minus),
            scale,
        )
        certain = computed_once(indices.pick(certain_draw, context.dim))
        threshold = jnp.round(rate * COARSE_LEVELS).astype(jnp.int32)
        trial = jnp.where(mutation.crosses(certain, crossing, threshold), mutant, pbest)
        repaired = mutation.midpoint_repair(trial, pbest, context.lower, context.upper)
        return Proposal(repaired, memo=used)

    def _choose_donors(
        self, state: HeDEPSOState, context: Context, draws: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """The four members of each mutation. The first particles are the exploiters.

        With its base in the place of `top`, an explorer's Eq. 10 is a case of Eq. 11.
        """
        size, pool_size = self.population_size, self.population_size + len(state.archive)
        own = jnp.arange(size, dtype=jnp.int32)
        exploits = own < indices.share_of(self.exploiter_share, size)
        top_draw, plus_draw, base_draw, minus_draw = draws

        order = compare.invert(near_rank(state.pbest_score, context.epsilon))
        top_count = indices.share_of(self.top_share, size, least=1)
        top = take(order, indices.pick(top_draw, top_count))
        plus = indices.pick(plus_draw, size, own)
        base = indices.pick(base_draw, size, own, plus)
        # An exploiter has no random base, so it leaves out an index past the pool's end instead.
        left_out = jnp.where(exploits, pool_size, base)
        minus = computed_once(indices.pick(minus_draw, pool_size + exploits, own, plus, left_out))
        return jnp.where(exploits, own, base), jnp.where(exploits, top, base), plus, minus

    def _accept_trials(
        self, state: HeDEPSOState, proposal: Proposal, score: Score, context: Context
    ) -> HeDEPSOState:
        wins = context.better(score, state.pbest_score)
        displaced = state.pbest_score.masked(wins)
        kept, kept_score = archive.keep_best(
            state.archive, state.archive_score, state.pbest, displaced, context.epsilon
        )
        centres = state.centres
        if centres is not None:
            centres = adaptation.adapt_centres(centres, proposal.memo, wins, self.adaptation_rate)
        return state.replace(
            pbest=where(wins, proposal.points, state.pbest),
            pbest_score=where(wins, score, state.pbest_score),
            archive=kept,
            archive_score=kept_score,
            centres=centres,
        )

    def _propose_moves(self, state: HeDEPSOState, context: Context) -> Proposal:
        """The accompany rule, and Eq. 14: velocity = w·velocity + c·r·(Pbest - position)."""
        size, score = self.population_size, state.pbest_score
        position, velocity, pbest = state.position, state.velocity, state.pbest
        active, movers = None, None
        if self.accompany == "paired":
            draw, strength = context.random.packed((), (size // 2, context.dim))
            pairs = accompany.pairs(size, indices.pick(draw, accompany.round_count(size)))
            movers = compare.better_of(score, *pairs, context.epsilon)
            position, velocity, pbest = take((position, velocity, pbest), movers)
        else:
            draw, strength = context.random.packed((size,), position.shape)
        if self.accompany == "independent":
            companion = indices.pick(draw, size, jnp.arange(size, dtype=jnp.int32))
            active = ~context.better(take(score, companion), score)

        inertia = flight.linear(self.inertia_start, self.inertia_end, context.progress)
        pull = self.acceleration / COARSE_LEVELS * strength * (pbest - position)
        velocity = flight.limit_speed(inertia * velocity + pull, self.speed_limit * context.width)
        velocity = computed_once(velocity)  # the new position and the state both need it
        return Proposal(position + velocity, active, memo=(velocity, movers))

    def _accept_moves(
        self, state: HeDEPSOState, proposal: Proposal, score: Score, context: Context
    ) -> HeDEPSOState:
        position, moved, (velocity, movers) = proposal

        def update(mask: jax.Array, new: Tree, old: Tree) -> Tree:
            return where(mask, new, old) if movers is None else put(old, movers, new, mask)

        record = state.pbest_score if movers is None else take(state.pbest_score, movers)
        wins = context.better(score, record)
        pbest, pbest_score = update(wins, (position, score), (state.pbest, state.pbest_score))
        before = (state.position, state.velocity, state.score)
        position, velocity, score = update(moved, (position, velocity, score), before)
        return state.replace(
            position=position, velocity=velocity, score=score, pbest=pbest, pbest_score=pbest_score
        )
