"""The normal distribution of CMA-ES, and its update.

Equations and constants are those of Hansen, "The CMA Evolution Strategy: A Tutorial" (2016). The
covariance is factored by Cholesky's method, as by Krause, Arbonès and Igel (2016). Past
`LARGEST_FULL` variables only its diagonal is kept (Ros and Hansen 2008).
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.elementary import dot
from hedepso_jax.core.types import Real, Whole

LARGEST_FULL = 100
_PENALTY = 0.3


class Distribution(NamedTuple):
    """N(mean, step²·C), where C = factor·factorᵀ. The paths remember the mean's recent moves."""

    mean: jax.Array
    step: jax.Array
    covariance: jax.Array
    factor: jax.Array
    covariance_path: jax.Array
    step_path: jax.Array
    age: jax.Array

    @property
    def deviations(self) -> jax.Array:
        """The standard deviation of each variable."""
        variances = self.covariance if self.factor.ndim == 1 else jnp.diagonal(self.covariance)
        return self.step * jnp.sqrt(variances)


def usual_size(dim: int) -> int:
    """λ = 4 + ⌊3 ln D⌋."""
    return 4 + int(3 * math.log(dim))


def around(mean: jax.Array, step: Real) -> Distribution:
    """An even spread of `step` in every direction."""
    dim, zeros = len(mean), jnp.zeros_like(mean)
    identity = jnp.eye(dim, dtype=mean.dtype) if dim <= LARGEST_FULL else zeros + 1
    size, age = jnp.asarray(step, mean.dtype), jnp.zeros((), mean.dtype)
    return Distribution(mean, size, identity, identity, zeros, zeros, age)


def _shaped(distribution: Distribution, normal: jax.Array) -> jax.Array:
    factor = distribution.factor
    return normal * factor if factor.ndim == 1 else dot(normal, factor.T)


def sample(distribution: Distribution, normal: jax.Array) -> jax.Array:
    """x = mean + step·factor·z, for each row z of standard normal numbers."""
    return distribution.mean + distribution.step * _shaped(distribution, normal)


def penalised(score: Score, excess: jax.Array, spread: jax.Array) -> Score:
    """f + 0.3·spread·Σ excess², where `excess` counts the deviations by which a point left the box.

    It was evaluated on the wall, which without a penalty is a plateau. `spread` is that of the
    generation's values.
    """
    weight = jnp.where(jnp.isfinite(spread), _PENALTY * spread, 0)
    return trees.changed(score, value=score.value + weight * jnp.sum(excess**2, axis=1))


class _Rates(NamedTuple):
    weights: jax.Array  # of each point; those of the worse half are negative
    mass: jax.Array  # μ_eff
    path: jax.Array  # c_c
    step_path: jax.Array  # c_σ
    damping: jax.Array  # d_σ
    rank_one: jax.Array  # c_1
    rank_many: jax.Array  # c_μ


def _rates(ranks: jax.Array, count: Whole, dim: int, like: jax.Array) -> _Rates:
    """The default constants, for a generation of the `count` best ranks."""
    raw = jnp.log((jnp.asarray(count, like.dtype) + 1) / 2) - jnp.log1p(ranks.astype(like.dtype))
    good, bad = jnp.maximum(raw, 0), jnp.where(ranks < count, jnp.minimum(raw, 0), 0)
    mass, bad_mass = (part.sum() ** 2 / jnp.sum(part**2) for part in (good, bad))
    haste = 1 if dim <= LARGEST_FULL else (dim + 2) / 3  # a diagonal is quicker to learn
    rank_one = haste * 2 / ((dim + 1.3) ** 2 + mass)
    rank_many = haste * 2 * (mass - 1.75 + 1 / mass) / ((dim + 2.0) ** 2 + mass)
    rank_many = jnp.minimum(1 - rank_one, rank_many)
    most_negative = jnp.minimum(1 + rank_one / rank_many, 1 + 2 * bad_mass / (mass + 2))
    most_negative = jnp.minimum(most_negative, (1 - rank_one - rank_many) / (dim * rank_many))
    step_path = (mass + 2) / (dim + mass + 5)
    return _Rates(
        weights=good / good.sum() - most_negative * bad / bad.sum(),
        mass=mass,
        path=(4 + mass / dim) / (dim + 4 + 2 * mass / dim),
        step_path=step_path,
        damping=1 + 2 * jnp.maximum(0, jnp.sqrt((mass - 1) / (dim + 1)) - 1) + step_path,
        rank_one=rank_one,
        rank_many=rank_many,
    )


def adapt(old: Distribution, normal: jax.Array, ranks: jax.Array, count: Whole) -> Distribution:
    """The distribution after the `sample` of `normal` got these ranks.

    Rows whose rank is `count` or more are no part of the generation.
    """
    dim, steps = len(old.mean), _shaped(old, normal)
    rates = _rates(ranks, count, dim, old.mean)
    good = jnp.maximum(rates.weights, 0)

    def cumulated(path: jax.Array, rate: jax.Array, move: jax.Array) -> jax.Array:
        return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.mass) * move

    step_path = cumulated(old.step_path, rates.step_path, dot(good, normal))
    usual = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))  # E‖N(0, I)‖
    length = jnp.linalg.norm(step_path) / usual
    is_steady = length < (1.4 + 2 / (dim + 1)) * jnp.sqrt(
        1 - (1 - rates.step_path) ** (2 * old.age + 2)
    )
    move = dot(good, steps)
    path = cumulated(old.covariance_path, rates.path, jnp.where(is_steady, move, 0))

    lost = jnp.where(is_steady, 0, rates.path * (2 - rates.path))
    kept = 1 + rates.rank_one * (lost - 1) - rates.rank_many * rates.weights.sum()
    shrunk = rates.weights * dim / jnp.maximum(jnp.sum(normal**2, axis=1), 1e-30)
    weights = rates.rank_many * jnp.where(rates.weights < 0, shrunk, rates.weights)
    if old.factor.ndim == 1:
        covariance = kept * old.covariance + rates.rank_one * path**2 + dot(weights, steps**2)
        factor = jnp.sqrt(covariance)
    else:
        covariance = kept * old.covariance + rates.rank_one * jnp.outer(path, path)
        covariance += dot(steps.T * weights[None], steps)
        factor = jnp.linalg.cholesky(covariance)
    # Rounding can spoil a very thin distribution, which then keeps its shape.
    shape = trees.where(
        jnp.isfinite(factor).all(), (covariance, factor), (old.covariance, old.factor)
    )
    growth = jnp.exp(jnp.minimum(1, rates.step_path / rates.damping * (length - 1)))
    return Distribution(
        old.mean + old.step * move, old.step * growth, *shape, path, step_path, old.age + 1
    )
