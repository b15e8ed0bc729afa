"""PPSO: a swarm without inertia, whose coefficients come from a phase angle."""

import jax
import jax.numpy as jnp

from hedepso_jax.algorithms.rivals.swarms import swarm
from hedepso_jax.core.compare import Score
from hedepso_jax.search.algorithm import Algorithm
from hedepso_jax.search.records import Context, Proposal, State

_FIRST_SPEED_LIMIT = 0.5


class PPSOState(swarm.SwarmState):
    """`angle` is each particle's θ. `velocity` is its last step, which the next does not use."""

    angle: jax.Array


class PPSO(Algorithm):
    """Phasor PSO: v = |cos θ|^(2 sin θ)·(own best - x) + |sin θ|^(2 cos θ)·(global best - x).

    Ghasemi, Akbari, Rahimnejad, Razavi, Ghavidel and Li, Soft Computing 23(19), 9701-9718, 2019,
    doi:10.1007/s00500-018-3536-8, as in the authors' code. There one speed limit is handed on, so
    a particle's is cos² of the angle that the particle before it has just reached.

    Departures: all particles move at once, not in turn. Angles are reduced modulo 2π, since large
    ones merge in single precision. The bases of the powers are at least the machine epsilon.

    Args:
        population_size: N.
    """

    population_size: int = 40

    def start(self, state: State, context: Context) -> PPSOState:
        angle = context.random.between(0, 2 * jnp.pi, self.population_size)
        return PPSOState.extending(swarm.start(state, context, 0.0), angle=angle)

    def propose(self, state: PPSOState, context: Context) -> Proposal:
        sine, cosine = jnp.sin(state.angle)[:, None], jnp.cos(state.angle)[:, None]
        velocity = _power(cosine, sine) * (state.pbest - state.position)
        velocity += _power(sine, cosine) * (swarm.global_best(state, context) - state.position)
        first = jnp.where(state.ledger.nit == 0, _FIRST_SPEED_LIMIT, cosine[-1:] ** 2)
        limit = jnp.concatenate([first, jnp.cos(_turn(state.angle))[:-1, None] ** 2])
        return swarm.propose_all(*swarm.fly(state, velocity, limit, context))

    def accept(
        self, state: PPSOState, proposal: Proposal, score: Score, context: Context
    ) -> PPSOState:
        return swarm.land(state, proposal, score, context)[0].replace(angle=_turn(state.angle))


def _power(base: jax.Array, half_exponent: jax.Array) -> jax.Array:
    return jnp.maximum(jnp.abs(base), jnp.finfo(base.dtype).eps) ** (2 * half_exponent)


def _turn(angle: jax.Array) -> jax.Array:
    return (angle + 4 * jnp.pi * jnp.abs(jnp.sin(angle) + jnp.cos(angle))) % (2 * jnp.pi)
