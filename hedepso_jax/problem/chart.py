"""The map from the coordinates u that are searched to the values v of the user's variables.

| Kind | v |
| --- | --- |
| plain | u |
| logarithmic | scale·exp(u) |
| free, or with an open side | origin + scale·sinh(u), which is linear near u = 0 |
| periodic | low + (u - low) mod (high - low) |
| choice | choices[u] |
"""

import dataclasses
import enum
import math

import jax
import numpy as np

from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, Real

_REACH = 3e6  # in scales, or in units if a scale is less than 1: where an open side ends
_LARGEST_RATIO = 1e30  # of that distance to the scale, which float32 must hold
_FIRST_REACH = math.asinh(1.5)  # the coordinate of the first population


class Kind(enum.IntEnum):
    """`OPEN` is a pair with an infinite side. It has no scale of its own, so `x0` may give one."""

    PLAIN, LOG, FREE, OPEN, PERIODIC, CHOICE = range(6)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chart:
    """An entry for each variable. `low` and `high` are its own limits, which may be infinite.

    `choices` has those of all variables in turn, each sorted, and one spare number at its end.
    """

    kind: Array
    low: Array
    high: Array
    origin: Array
    scale: Array
    choices: Array

    def has(self, *kinds: Kind) -> Array:
        """Which variables are of these kinds."""
        return sum(self.kind == kind.value for kind in kinds) > 0  # type: ignore[return-value]

    def values(self, u: Array, lower: Array, upper: Array) -> Array:
        """v at points of the box between `lower` and `upper`."""
        numpy = numpy_for(self, u)
        is_log, is_open = self.has(Kind.LOG), self.has(Kind.FREE, Kind.OPEN)
        wraps, chooses = self.has(Kind.PERIODIC), self.has(Kind.CHOICE)

        def only(mask: Array, numbers: Array, other: float = 0) -> Array:
            """Others could overflow, and so spoil the gradient."""
            return numpy.where(mask, numbers, numpy.full_like(numbers, other))

        bent = numpy.where(is_log, numpy.exp(only(is_log, u)), numpy.sinh(only(is_open, u)))
        v = numpy.where(is_log | is_open, self.origin + self.scale * bent, u)
        turns = numpy.floor(only(wraps, u - only(wraps, self.low)) / self.scale)
        v = v - turns * self.scale
        v = numpy.where(chooses, numpy.asarray(self.choices)[only(chooses, u).astype(np.int32)], v)
        # Rounding must neither cross a limit nor stop short of it, and the slope must stay.
        exact = numpy.clip(v, self.low, self.high)
        for is_on, limit in ((u <= lower, self.low), (u >= upper, self.high)):
            exact = numpy.where((is_log | is_open) & is_on & numpy.isfinite(limit), limit, exact)
        return (
            exact if numpy is np else jax.lax.stop_gradient(exact) + (v - jax.lax.stop_gradient(v))
        )

    def coordinates(self, v: Array, lower: Array, upper: Array) -> Array:
        """The inverse, for rows of values. A choice goes to the nearest that there is."""
        numpy = numpy_for(self, v)
        is_log, shifted = self.has(Kind.LOG), (v - self.origin) / self.scale
        u = numpy.where(is_log, numpy.log(numpy.where(is_log, shifted, 1)), v)
        u = numpy.where(self.has(Kind.FREE, Kind.OPEN), numpy.arcsinh(shifted), u)
        wraps = self.has(Kind.PERIODIC)
        turns = numpy.floor(numpy.where(wraps, v - numpy.where(wraps, self.low, 0), 0) / self.scale)
        places = numpy.arange(len(self.choices))
        is_own = (lower[:, None] <= places) & (places <= upper[:, None])
        nearest = numpy.where(is_own, abs(v[..., None] - self.choices), np.inf).argmin(axis=-1)
        u = numpy.where(self.has(Kind.CHOICE), nearest, u - turns * self.scale)
        return numpy.clip(u, lower, upper)

    def first_bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Where new points are drawn: near an open variable's origin, and in one period."""
        numpy = numpy_for(self, lower, upper)
        is_open, wraps = self.has(Kind.FREE, Kind.OPEN), self.has(Kind.PERIODIC)

        def inner(side: Array, limit: Array) -> Array:
            near = numpy.where(is_open, numpy.clip(side, -_FIRST_REACH, _FIRST_REACH), side)
            return numpy.where(wraps, limit, near)

        return inner(lower, self.low), inner(upper, self.high)

    def has_run_away(self, u: Array, lower: Array, upper: Array) -> Array:
        """Which variables are within a factor e of the far end of an open side."""
        is_far = ((u <= lower + 1) & (self.low == -np.inf)) | (
            (u >= upper - 1) & (self.high == np.inf)
        )
        return self.has(Kind.FREE, Kind.OPEN) & is_far

    def open_bounds(self, lower: Array, upper: Array, spread: Real = 0) -> tuple[Array, Array]:
        """The box, with the ends of open variables. They reach far past starts within `spread`."""
        numpy = numpy_for(self, lower, upper, spread)
        is_open = self.has(Kind.FREE, Kind.OPEN)
        scale = numpy.where(is_open, self.scale, 1)
        ratio = numpy.maximum(numpy.maximum(scale, spread), 1) / scale
        far = numpy.minimum(_REACH * ratio, _LARGEST_RATIO)

        def end(side: Array, limit: Array, sign: int) -> Array:
            is_closed = is_open & numpy.isfinite(limit)
            distance = (numpy.where(is_closed, limit, 0) - self.origin) / scale
            return numpy.where(
                is_open, numpy.arcsinh(numpy.where(is_closed, distance, sign * far)), side
            )

        return end(lower, self.low, -1), end(upper, self.high, 1)

    def around(self, start: Array) -> "Chart":
        """The same, with open sides on the scale of a starting point."""
        numpy = numpy_for(self, start)
        is_open = self.has(Kind.OPEN)
        is_free = is_open & numpy.isinf(self.low) & numpy.isinf(self.high)
        scale = numpy.where(
            is_open, numpy.maximum(self.scale, abs(start - self.origin)), self.scale
        )
        return dataclasses.replace(
            self, origin=numpy.where(is_free, start, self.origin), scale=scale
        )
