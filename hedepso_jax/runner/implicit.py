"""Derivatives of the answer, from the condition that its gradient is zero.

At a minimum x(θ) of f(x, θ), the free variables satisfy ∇f = 0. So dx = -H⁻¹·∂(∇f)/∂θ·dθ by the
implicit function theorem, and df = ∂f/∂θ·dθ by the envelope theorem. A variable at a bound follows
that bound, and an integer one stays.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.sparse.linalg

from hedepso_jax.core import flags
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.problem import Problem

_LARGEST_DENSE = 1000
# An answer counts as stationary if Newton's step from it is below this share of the box.
_STATIONARY = 1e-3


def _check_supported(problem: Problem) -> None:
    if problem.conditions:
        raise NotImplementedError(
            "The answer of a problem with constraints cannot be differentiated. Move them into "
            "the objective as a smooth penalty, or put jax.lax.stop_gradient around args."
        )
    if problem.is_noisy:
        raise NotImplementedError(
            "The answer of a noisy objective cannot be differentiated. Minimise its mean over "
            "fixed keys instead, or put jax.lax.stop_gradient around args."
        )
    if Evaluator(problem).gradient_mode("auto") != "reverse":
        raise NotImplementedError(
            "Differentiating the answer needs an objective that jax.grad can differentiate, which "
            "a host function, a callback or a while_loop is not. Rewrite it (lax.scan for a "
            "loop), or put jax.lax.stop_gradient around args."
        )


class _Local:
    """The objective around an answer, as a function of the free variables in units of the box."""

    def __init__(self, problem: Problem, x: jax.Array) -> None:
        lower, upper = problem.space.walls(x)
        near = jnp.sqrt(jnp.finfo(x.dtype).eps) * (upper - lower)
        is_real = True if problem.integrality is None else ~problem.integrality
        is_low, is_high = is_real & (x - lower <= near), is_real & (upper - x <= near)
        # A bound holds a variable only if the objective still falls outward on the bound itself.
        gradient = jax.grad(problem.value)(jnp.where(is_low, lower, jnp.where(is_high, upper, x)))
        self.at_lower = is_low & ((gradient > 0) | (lower == upper))
        self.at_upper = is_high & (gradient < 0) & ~self.at_lower
        self.is_free = problem.space.is_continuous() & ~self.at_lower & ~self.at_upper
        self.problem, self.x, self.origin = problem, x, jnp.zeros_like(x)
        self.scale = jnp.where(self.is_free, upper - lower, 0)

    def point(self, problem: Problem, u: jax.Array) -> jax.Array:
        moved, fixed = problem.space, self.problem.space
        held = jnp.where(self.at_upper, moved.upper - fixed.upper, 0)
        held = jnp.where(self.at_lower, moved.lower - fixed.lower, held)
        return self.x + jnp.where(self.is_free, self.scale * u, held)

    def value(self, problem: Problem, u: jax.Array) -> jax.Array:
        return problem.value(self.point(problem, u)) + problem.offset

    def slope(self, problem: Problem, u: jax.Array) -> jax.Array:
        return jax.grad(self.value, argnums=1)(problem, u)

    def curvature(self, direction: jax.Array) -> jax.Array:
        """H·direction, with the identity for the variables that are not free."""
        product = jax.jvp(lambda u: self.slope(self.problem, u), (self.origin,), (direction,))[1]
        return jnp.where(self.is_free, product, direction)

    def trust(self) -> jax.Array:
        """1 at a smooth minimum, and NaN at a kink or short of one, where the theorems fail."""
        slope = self.slope(self.problem, self.origin)
        size = jnp.max(jnp.abs(slope))
        direction = slope / jnp.where(size == 0, 1, size)
        bend = jnp.sum(direction * self.curvature(direction))
        length, value = size * jnp.sum(direction**2), self.value(self.problem, self.origin)
        step, eps = jnp.where(size == 0, 0, length / bend), jnp.finfo(size.dtype).eps
        # Newton's step removes a smooth slope, but not that of a kink. A slope that is only
        # rounding noise stays too, but its step is tiny.
        remaining = jnp.sum(direction * self.slope(self.problem, -step * direction))
        is_noise = (step <= min(eps**0.5, 1e-5)) | (step * length <= 10 * eps * jnp.abs(value))
        is_smooth = is_noise | (jnp.abs(remaining) <= length / 2)
        is_stationary = (step >= 0) & (step <= _STATIONARY) & is_smooth
        is_finite = jnp.isfinite(value)
        return jax.lax.stop_gradient(jnp.where(is_stationary & is_finite, 1, jnp.nan))

    def solve(self, right_side: jax.Array) -> jax.Array:
        """H⁻¹·right_side."""
        if len(self.x) > _LARGEST_DENSE:
            tolerance = 100 * jnp.finfo(self.x.dtype).eps

            def by_conjugate_gradients(
                product: Callable[[jax.Array], jax.Array], vector: jax.Array
            ) -> jax.Array:
                return jax.scipy.sparse.linalg.cg(product, vector, tol=tolerance)[0]

            return jax.lax.custom_linear_solve(
                self.curvature, right_side, by_conjugate_gradients, symmetric=True
            )
        hessian = jax.vmap(self.curvature)(jnp.eye(len(self.x), dtype=self.x.dtype))
        fixed = jax.lax.stop_gradient(hessian)
        unit = jax.lax.rsqrt(jnp.diag(fixed))
        spectrum = jnp.linalg.eigvalsh(unit[:, None] * fixed * unit)
        is_regular = spectrum[0] > 10 * jnp.finfo(unit.dtype).eps * spectrum[-1]
        return jnp.linalg.solve(hessian, right_side) * jnp.where(is_regular, 1, jnp.nan)


@jax.custom_jvp
def minimiser(problem: Problem, x: jax.Array) -> jax.Array:
    """`x`, which minimises `problem`, with the derivative that this gives it."""
    return x


@minimiser.defjvp
@flags.turned_off()
def _minimiser_jvp(
    primals: tuple[Problem, jax.Array], tangents: tuple[Problem, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    problem = primals[0]
    _check_supported(problem)
    x = minimiser(*primals)  # so that this rule can be differentiated in its turn
    with flags.in_precision(x.dtype):  # JAX may call a rule after the call has returned
        local = _Local(problem, x)
        _, push = jax.jvp(lambda p: local.slope(p, local.origin), (problem,), (tangents[0],))
        shift = -local.solve(jnp.where(local.is_free, push, 0)) * local.trust()
        return x, jax.jvp(local.point, (problem, local.origin), (tangents[0], shift))[1]


@jax.custom_jvp
def minimum(problem: Problem, x: jax.Array, fun: jax.Array) -> jax.Array:
    """`fun`, the value of `problem` at its minimiser `x`, with its derivative."""
    return fun


@minimum.defjvp
@flags.turned_off()
def _minimum_jvp(
    primals: tuple[Problem, jax.Array, jax.Array], tangents: tuple[Problem, jax.Array, jax.Array]
) -> tuple[jax.Array, jax.Array]:
    problem, x, _ = primals
    _check_supported(problem)
    with flags.in_precision(x.dtype):
        local = _Local(problem, minimiser(problem, x))
        _, change = jax.jvp(lambda p: local.value(p, local.origin), (problem,), (tangents[0],))
        return minimum(*primals), change * local.trust()
