"""How residuals become one value: Σ C²·ρ(z), where z = (r/C)². The ρ are SciPy's.

Under the Poisson loss a function returns the expected counts and then the observed ones, and the
value is their deviance.
"""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, Real
from hedepso_jax.problem.requests import STATIC

_SMALL = 1e-6  # a z below which a quotient is taken from its series
_STEEP = 1e6  # more than all the other counts can gain from a negative mean


def _over_z(function: Callable[[jax.Array], jax.Array], z: jax.Array, series: Real) -> jax.Array:
    safe = jnp.maximum(z, _SMALL)
    return jnp.where(z > _SMALL, function(safe) / safe, series)


class _Shape(NamedTuple):
    """ρ(z)/z, and the curvature ρ' + 2z·ρ'' (Triggs et al. 2000), in operators alone."""

    ratio: Callable[[jax.Array], jax.Array]
    curvature: Callable[[Any], Any]


_SHAPES = {
    "soft_l1": _Shape(lambda z: 2 / (jnp.sqrt(1 + z) + 1), lambda z: (1 + z) ** -1.5),
    "huber": _Shape(
        lambda z: (2 * jnp.sqrt(jnp.maximum(z, 1)) - 1) / jnp.maximum(z, 1),
        lambda z: (z <= 1).astype(z.dtype),
    ),
    "cauchy": _Shape(lambda z: _over_z(jnp.log1p, z, 1 - z / 2), lambda z: (1 - z) / (1 + z) ** 2),
    "arctan": _Shape(
        lambda z: _over_z(jnp.arctan, z, 1), lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2
    ),
}
NAMES, POISSON = ("linear", *_SHAPES), "poisson"


def halves(outputs: Array) -> tuple[Array, Array]:
    """The expected counts and the observed ones, along the last axis."""
    return outputs[..., : outputs.shape[-1] // 2], outputs[..., outputs.shape[-1] // 2 :]


@np.errstate(all="ignore")
def deviance_residuals(means: Array, counts: Array) -> Array:
    """±√(2·(m - y + y·ln(y/m))), with finite slopes at m = y and at m = 0.

    A mean below 0 is impossible. It costs a steep slope, down which a descent finds its way back.
    """
    numpy, info = numpy_for(means, counts), np.finfo(means.dtype)
    unit, tiny = numpy.where(counts > 0, counts, 1), float(info.tiny) ** 0.5
    u = (means - counts) / unit
    is_near = numpy.abs(u) < float(info.eps) ** 0.125
    near, series = numpy.where(is_near, u, 0), 0 * counts
    for order in range(8, 1, -1):  # of 2·(u - ln(1 + u))/u²
        series = 2 / order - near * series
    is_far = ~is_near & (counts > 0)
    ratio = numpy.maximum(numpy.where(is_far, means / unit, 2), tiny)
    penalty = _STEEP * numpy.maximum(-means, 0)
    far = numpy.sign(u) * numpy.sqrt(2 * (ratio - 1 - numpy.log(ratio) + penalty))
    found = numpy.sqrt(unit) * numpy.where(is_near, near * numpy.sqrt(series), far)
    size = numpy.maximum(means, penalty)
    empty = numpy.where(size <= tiny, 0, numpy.sign(u) * numpy.sqrt(2 * numpy.maximum(size, tiny)))
    return numpy.where(counts > 0, found, empty)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """`scale` is C. `size` counts a host function's residuals, since it cannot be traced."""

    name: str = dataclasses.field(metadata=STATIC)
    scale: Real
    size: int | None = dataclasses.field(default=None, metadata=STATIC)

    def softened(self, residuals: Array) -> Array:
        """r·√(ρ(z)/z), whose squares add up to the value. So every loss is least squares."""
        if self.name == "linear":
            return residuals
        if self.name == POISSON:
            return deviance_residuals(*halves(residuals))
        return residuals * jnp.sqrt(_SHAPES[self.name].ratio(jnp.square(residuals / self.scale)))

    def weights(self, residuals: Array, numpy: ModuleType) -> Array:
        """How much each residual counts towards the curvature of the value, as in SciPy."""
        if self.name == "linear":
            return numpy.ones_like(residuals)
        return numpy.fmax(_SHAPES[self.name].curvature((residuals / self.scale) ** 2), 0)


def sum_of_squares(residuals: Array) -> Array:
    """Along the last axis."""
    return (residuals**2).sum(axis=-1)
