"""The finite box of coordinates, as a search sees it."""

import dataclasses

import jax
import jax.numpy as jnp

from hedepso_jax.core import checks
from hedepso_jax.core.types import Array, Real
from hedepso_jax.problem.box import confine
from hedepso_jax.problem.chart import Chart


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """All that a search knows of the variables. It holds no objective and no data.

    `first` bounds the first population, a coordinate that `wraps` has no walls, and `opens` marks
    those with an open side. All are None for plain bounds. A problem that `has_exact_rows`, which
    are equalities to be met to rounding, also gives its `chart` and their `leeway`.
    `Box.values` maps the coordinates to the user's variables.
    """

    lower: Array
    upper: Array
    integrality: Array | None
    first: tuple[Array, Array] | None = None
    wraps: Array | None = None
    opens: Array | None = None
    chart: Chart | None = None
    has_exact_rows: bool = dataclasses.field(default=False, metadata={"static": True})
    leeway: float = dataclasses.field(default=1.0, metadata={"static": True})

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.lower.shape[-1]

    def bounds(self) -> tuple[jax.Array, jax.Array]:
        """The box that is searched. Each whole number owns an interval of width 1 in it."""
        lower, upper = (jnp.asarray(side, checks.float_type()) for side in (self.lower, self.upper))
        if self.integrality is None:
            return lower, upper
        return (
            jnp.where(self.integrality, jnp.ceil(lower) - 0.5, lower),
            jnp.where(self.integrality, jnp.floor(upper) + 0.5, upper),
        )

    def first_bounds(self) -> tuple[jax.Array, jax.Array]:
        """The box in which new points are drawn."""
        if self.first is None:
            return self.bounds()
        return Space(*self.first, self.integrality).bounds()

    def widths(self) -> jax.Array:
        """The units in which a descent measures its steps: the box's widths, or else 1."""
        lower, upper = self.bounds()
        return jnp.where(self.is_continuous(), upper - lower, 1)

    def neighbours(self, x: jax.Array, fineness: Real = 1.0) -> jax.Array:
        """Where each continuous variable goes for a finite difference: √eps of its scale away.

        Near 0 that scale is a hundredth of the box, or less if the box looks merely generous.
        """
        lower, upper = self.bounds()
        least = jnp.minimum((upper - lower) / 100, jnp.sqrt((upper - lower) / 100))
        scale = jnp.maximum(jnp.minimum(jnp.abs(x), upper - lower), least)
        step = fineness * float(jnp.finfo(x.dtype).eps) ** 0.5 * scale
        step = jnp.maximum(step, 4 * jnp.abs(jnp.spacing(x)))
        moved = self.confine(jnp.where(x + step <= upper, x + step, x - step))
        return jnp.where(self.is_continuous(), moved, x)

    def distances(self, x: jax.Array, others: jax.Array) -> jax.Array:
        """The largest gap between two points' variables, as a share of their scale.

        That scale is the range in which points are drawn, or less if the range looks generous.
        """
        low, high = self.first_bounds()
        gaps, width = jnp.abs(x - others), jnp.where(high > low, high - low, 1)
        if self.wraps is not None:
            gaps = jnp.where(self.wraps, jnp.abs((gaps + width / 2) % width - width / 2), gaps)
        return jnp.max(gaps / jnp.minimum(width, 1 + 10 * jnp.abs(others)), axis=-1)

    def walls(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The bounds of a step from `x`. Those of a coordinate that wraps move with it."""
        lower, upper = self.bounds()
        if self.wraps is None:
            return lower, upper
        moves, width = self.wraps & jnp.isfinite(x), upper - lower
        return jnp.where(moves, x - width, lower), jnp.where(moves, x + width, upper)

    def confine(self, points: jax.Array) -> jax.Array:
        """Bring points within the walls."""
        return confine(points, *self.walls(points))

    def fold(self, points: jax.Array) -> jax.Array:
        """Bring points into the box. A coordinate that wraps comes back by whole periods."""
        lower, upper = self.bounds()
        if self.wraps is not None:
            low, high = self.first_bounds()
            is_out = self.wraps & ((points < lower) | (points > upper))
            points = jnp.where(is_out, low + (points - low) % (high - low), points)
        return confine(points, lower, upper)

    def to_variables(self, points: jax.Array) -> jax.Array:
        """The points that are evaluated for these: whole where they must be."""
        if self.integrality is None:
            return points
        whole = confine(jnp.round(points), jnp.ceil(self.lower), jnp.floor(self.upper))
        return jnp.where(self.integrality, jnp.where(whole == 0, 0, whole), points)  # never -0

    def is_continuous(self) -> jax.Array:
        """Which coordinates have a gradient to follow: those that are neither whole nor fixed."""
        is_free = jnp.less(self.lower, self.upper)
        return is_free if self.integrality is None else is_free & ~self.integrality

    def is_at_bound(self, x: jax.Array) -> jax.Array:
        """Which coordinates of a point lie on a wall of the box."""
        is_on = (x <= self.lower) | (x >= self.upper)
        return is_on if self.wraps is None else is_on & ~self.wraps

    def usable(self, x: jax.Array, gradient: jax.Array) -> jax.Array:
        """The gradient, with zeros where it is not finite or `x` cannot move downhill."""
        is_blocked = jnp.where(gradient > 0, x <= self.lower, x >= self.upper)
        if self.wraps is not None:
            is_blocked &= ~self.wraps
        return jnp.where(self.is_continuous() & jnp.isfinite(gradient) & ~is_blocked, gradient, 0)
