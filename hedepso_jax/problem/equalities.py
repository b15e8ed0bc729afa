"""When an equality without a tolerance is met: if rounding the variables explains its miss.

That is |h - target| ≤ Σ |∂h/∂x|·blur(x), which depends on neither the units nor the box. Whoever
knows fewer slopes allows less, and so may overlook a feasible point but never admits a wrong one.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr
from jax.typing import DTypeLike

from hedepso_jax.core import checks, resolution, tracing
from hedepso_jax.core.types import Array, Real
from hedepso_jax.problem.chart import Kind
from hedepso_jax.problem.space import Space

Function = Callable[[jax.Array], jax.Array]

_BLOCK = 128  # differences at a time, so that no D×D matrix is built


def _share(dtype: DTypeLike | None = None) -> float:
    """This is 2e-14 in float64 and 9e-7 in float32, which leaves room for a long formula."""
    return float(np.finfo(dtype or checks.float_type()).eps) ** (7 / 8)


def leeway_of(jaxpr: Jaxpr, inputs: Sequence[object]) -> float:
    """A factor on the reach of equalities whose data float32 has rounded, as it does 0.1.

    Such parts no longer add up to their total. `inputs` are the first values that the trace takes.
    """
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    pairs = zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=False)
    data = [array for variable, array in pairs if id(variable) in needed]
    for array in data + [each for inner in tracing.with_constants(jaxpr) for each in inner.consts]:
        if getattr(array, "dtype", None) == np.float32 and not checks.is_traced(array):
            values = resolution.sample(np.asarray(array))
            if not np.array_equal(values.astype(str).astype(float), values, equal_nan=True):
                return _share(np.float32) / _share()
    return 1.0


def blur(space: Space, values: jax.Array) -> jax.Array:
    """How far rounding may move each variable's value. Near 0 its coordinate sets the limit."""
    eps, chart = float(np.finfo(values.dtype).eps), space.chart
    grain = eps * (space.upper - space.lower)
    if chart is not None:
        kinds = [chart.has(Kind.PLAIN), chart.has(Kind.FREE, Kind.OPEN), chart.has(Kind.PERIODIC)]
        grains = [grain, 2 * jnp.abs(chart.origin) + eps * chart.scale, 2 * chart.scale]
        grain = jnp.select(kinds, grains)
    return _share() * jnp.abs(values) + eps * jnp.asarray(grain, values.dtype)


def _finite(numbers: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(numbers), jnp.abs(numbers), 0)


def snapped(found: jax.Array, low: Array, high: Array, reach: Real, leeway: float) -> jax.Array:
    """Put on its target each equality that is within `reach` of it, or within its rounding."""
    is_met = jnp.abs(found - low) <= leeway * jnp.maximum(reach, _share() * jnp.abs(low))
    return jnp.where(is_met & (low == high), low, found)


def reach_by_slopes(space: Space, point: jax.Array, slopes: jax.Array) -> jax.Array:
    """How far rounding may move each constraint, given its slopes along the coordinates."""
    values, stretch = point, jnp.ones_like(point)
    if (chart := space.chart) is not None:
        values, stretch = jax.jvp(
            lambda u: chart.values(u, space.lower, space.upper), (point,), (stretch,)
        )
    return jnp.sum(_finite(slopes * (blur(space, values) / stretch)[None]), axis=1)


def with_reach(function: Function, space: Space, values: jax.Array) -> tuple[jax.Array, Real]:
    """A function's result, and a lower bound on that reach, at the cost of two directions.

    The signs of the second are irregular, so that the terms of a difference do not cancel.
    """
    values, places = lax.stop_gradient(values), np.arange(space.dim)
    signs = np.stack([np.ones(space.dim), np.cos(2.4 * places**2)]).astype(values.dtype)
    try:
        found, changes = jax.vmap(
            lambda step: jax.jvp(function, (values,), (step,)), out_axes=(None, 0)
        )(signs * blur(space, values)[None])
    except (ValueError, TypeError, NotImplementedError):  # it has no forward mode
        return function(values), 0.0
    return found, _finite(changes).max(axis=0)


def reach_by_differences(
    function: Function, space: Space, values: jax.Array, found: jax.Array, is_host: bool
) -> jax.Array:
    """The same for any function, from one more call for each variable, within its bounds."""
    sides = space.chart
    low, high = (space.lower, space.upper) if sides is None else (sides.low, sides.high)
    growth = float(np.finfo(values.dtype).eps) ** 0.5 / _share()
    step = jnp.where(space.is_continuous(), growth * blur(space, values), 0)
    moved = jnp.where(values + step <= high, values + step, jnp.maximum(values - step, low))
    places = jnp.arange(space.dim)

    def change(place: jax.Array) -> jax.Array:
        return function(jnp.where(places == place, moved.astype(values.dtype), values)) - found

    if is_host:
        return sum(_finite(change(place)) for place in places[step > 0]) / jnp.asarray(growth)
    return _finite(lax.map(change, places, batch_size=_BLOCK)).sum(axis=0) / growth
