"""JADE: differential evolution that learns F and CR from its successes."""

from typing import ClassVar

import jax
import jax.numpy as jnp

from hedepso_jax.core import limits
from hedepso_jax.core.compare import Score
from hedepso_jax.core.settings import setting
from hedepso_jax.core.trees import take, where
from hedepso_jax.operators import adaptation, breeding, indices
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State


class JADEState(State):
    """The population, its replaced parents, and the centres of (F, CR)."""

    archive: breeding.Archive
    centres: tuple[jax.Array, jax.Array]


class JADE(Algorithm):
    """Adaptive differential evolution with an external archive.

    Zhang and Sanderson, IEEE Transactions on Evolutionary Computation 13(5), 945-958, 2009,
    doi:10.1109/TEVC.2009.2014613. It follows the authors' MATLAB code.

    Departures: duplicates stay in the archive. The authors give N for D ≤ 10, D = 30 and D = 100
    only; the steps between them are ours.

    Args:
        population_size: N; None means 30 up to 10 variables, 100 below 100, and 400 from there on.
        top_share: p, the share of the best members that trials are drawn to; at least two.
        adaptation_rate: c.
        scale_factor: the first centre of F.
        crossover_rate: the first centre of CR.
        archive_size: the number of replaced parents that are kept; None means N.
    """

    population_size: int | None = None
    top_share: float = setting(0.05, 0, 1)
    adaptation_rate: float = setting(0.1, 0, 1)
    scale_factor: float = setting(0.5, 0, 1)
    crossover_rate: float = setting(0.5, 0, 1)
    archive_size: int | None = setting(None, 0, limits.MAX_POPULATION)

    least_population: ClassVar[int] = 3  # a member and two others

    def size(self, dim: int) -> int:
        return self.population_size or (30 if dim <= 10 else 100 if dim < 100 else 400)

    def start(self, state: State, context: Context) -> JADEState:
        capacity = len(state.position) if self.archive_size is None else self.archive_size
        return JADEState.extending(
            state,
            archive=breeding.empty_archive(capacity, state.position),
            centres=(self.scale_factor, self.crossover_rate),
        )

    def propose(self, state: JADEState, context: Context) -> Proposal:
        random, size = context.random, len(state.position)
        scale = adaptation.sample_scale_factors(random, state.centres[0], size)
        rate = adaptation.sample_crossover_rates(random, state.centres[1], size)
        top_count = indices.share_of(self.top_share, size, least=2)
        trials = breeding.pbest_trials(
            random,
            state.position,
            size,
            state.archive,
            own=jnp.arange(size, dtype=jnp.int32),
            top=take(context.order(state.score), random.integers(top_count, size)),
            scale=scale,
            rate=rate,
            bounds=(context.lower, context.upper),
        )
        return Proposal(trials, memo=(scale, rate))

    def accept(
        self, state: JADEState, proposal: Proposal, score: Score, context: Context
    ) -> JADEState:
        wins = context.better(score, state.score)
        centres = adaptation.adapt_centres(state.centres, proposal.memo, wins, self.adaptation_rate)
        return state.replace(
            position=where(wins, proposal.points, state.position),
            score=where(wins, score, state.score),
            archive=breeding.add_and_thin(context.random, state.archive, state.position, wins),
            centres=centres,
        )
