"""The finite box of coordinates that is searched, and the variables that it stands for."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, limits, named, resolution, trees
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, Flag, PyTree
from hedepso_jax.problem.chart import Chart, Kind
from hedepso_jax.problem.layout import Layout, as_floats, is_array_like

Points = TypeVar("Points", bound=Array)

_FIXED = 1e-10  # of its size: the width of a variable that is not meant to move
_FEWEST_FLOATS = 1000


def _join(leaves: list[Array]) -> Array:
    return numpy_for(leaves).concatenate([x.ravel() for x in leaves])


def imaginary_side(side: Array) -> Array:
    """The bound of a complex variable's imaginary part. An infinite side is open in both parts."""
    numpy = numpy_for(side)
    return numpy.where(numpy.isinf(side.real), side.real, side.imag)


def _real_parts(side: Array, shape: tuple[int, ...], is_complex: bool) -> Array:
    side = side + np.zeros(shape)
    return _join([side.real, imaginary_side(side)]) if is_complex else side


class Box:
    """Lower and upper bounds, given as arrays or as matching pytrees of arrays.

    The objective receives points of that structure. A single number on one side bounds every
    variable. The attributes `lower` and `upper` are flat vectors of length `dim`, in which a
    dict's keys are in alphabetical order. Your functions get a dict in the order that you wrote.
    A side may be infinite, and `lower` and `upper` then hold the coordinates that are searched.
    Complex bounds limit the real and the imaginary parts.

    Example:
        >>> import hedepso_jax as hp
        >>> box = hp.Box({"gain": 0, "shift": -1}, {"gain": 5, "shift": 1})
        >>> result = hp.minimize(lambda p: (p["gain"] - 2) ** 2 + p["shift"] ** 2, box)
        >>> round(float(result.x["gain"]), 3)
        2.0
    """

    lower: Array
    upper: Array
    layout: Layout
    chart: Chart | None = None  # None where the coordinates are the values themselves
    integers: np.ndarray | None = None  # which coordinates its bounds declare to be whole

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        lower, upper = -math.inf if lower is None else lower, math.inf if upper is None else upper
        structure: Any
        lows, structure = jax.tree.flatten(lower, is_leaf=is_array_like)
        highs, other = jax.tree.flatten(upper, is_leaf=is_array_like)
        if isinstance(lower, numbers.Number):
            lows, structure = lows * len(highs), other
        elif isinstance(upper, numbers.Number):
            highs, other = highs * len(lows), structure
        if structure != other:
            raise ValueError(f"lower has the structure {structure}, but upper has {other}.")
        lows = [as_floats(leaf, "lower", allows_complex=True) for leaf in lows]
        highs = [as_floats(leaf, "upper", allows_complex=True) for leaf in highs]
        for low, high in zip(lows, highs, strict=True):
            if low.shape != high.shape and low.ndim and high.ndim:
                raise ValueError(f"lower has shape {low.shape} where upper has {high.shape}.")
        shapes = tuple(low.shape or high.shape for low, high in zip(lows, highs, strict=True))
        if not sum(map(math.prod, shapes)):
            raise ValueError("The bounds are empty. Give a low and a high for each variable.")
        is_complex = [any(map(np.iscomplexobj, pair)) for pair in zip(lows, highs, strict=True)]
        if structure.num_nodes > 1:
            written = named.keeping_order(upper if isinstance(lower, numbers.Number) else lower)
            structure = jax.tree.structure(written, is_leaf=is_array_like)
        self.layout = Layout(structure, shapes, tuple(np.flatnonzero(is_complex).tolist()))
        self.lower, self.upper = (
            _join(list(map(_real_parts, side, shapes, is_complex))) for side in (lows, highs)
        )
        self._lay_out(np.zeros(self.dim, int), np.zeros(self.dim), np.ones(self.dim), ())

    @classmethod
    def of_kinds(cls, layout: Layout, *columns: Array, choices: Sequence[Array]) -> "Box":
        """From each variable's kind, low, high, origin and scale, and whether it is whole."""
        box = object.__new__(cls)
        kind, box.lower, box.upper, origin, scale, is_whole = columns
        box.layout, box.integers = layout, np.asarray(is_whole) if np.any(is_whole) else None
        box._lay_out(np.asarray(kind), origin, scale, choices)
        return box

    def _lay_out(
        self, kind: np.ndarray, origin: Array, scale: Array, choices: Sequence[Array]
    ) -> None:
        """Replace the variables' own limits by those of their coordinates."""
        checks.whole(self.dim, "The number of variables", 1, limits.MAX_DIM)
        low, high = self.lower, self.upper
        numpy = numpy_for(low, high, origin, scale, choices)
        if not checks.is_traced((low, high)):
            is_bad = ~((low < np.inf) & (high > -np.inf))
            self.refuse(is_bad, "not finite. For an open side, write None, -inf or inf.")
            self.refuse(low > high, "low exceeds high. Write each as (low, high).")
            kind = np.where(
                (kind == Kind.PLAIN) & (np.isinf(low) | np.isinf(high)), Kind.OPEN, kind
            )
        if kind.any():
            is_log, wraps, is_open = kind == Kind.LOG, kind == Kind.PERIODIC, kind == Kind.OPEN
            is_far = is_open | (kind == Kind.FREE)
            first, last = (numpy.where(is_far, 0, side) for side in (low, high))
            # From a distant bound, small values would be lost to cancellation.
            origin = numpy.where(is_open, numpy.clip(0.0, low, high), origin)
            logs = [numpy.log(numpy.where(is_log, side, 1)) for side in (low, high)]
            period, half = last - first, (logs[1] - logs[0]) / 2
            counts = np.zeros(self.dim, int)
            counts[kind == Kind.CHOICE] = [len(each) for each in choices]
            # A period is searched with a margin, so that a population can sit across its ends.
            cases = [is_log, wraps, counts > 0]
            ends = np.cumsum(counts)
            self.lower = numpy.select(cases, [-half, first - period / 2, ends - counts], low)
            self.upper = numpy.select(cases, [half, last + period / 2, ends - 1], high)
            scales = [numpy.exp(logs[0] + half), numpy.maximum(1, abs(origin)), period]
            scale = numpy.select([is_log, is_open, wraps], scales, scale)
            table = numpy.concatenate([*choices, np.zeros(1)])
            self.chart = Chart(kind.astype(np.int32), low, high, origin, scale, table)
            self.lower, self.upper = self.chart.open_bounds(self.lower, self.upper)
        self._check(np.dtype(np.float64))

    def values(self, u: Points) -> Points:
        """The flat values of the variables at points of the box."""
        return (
            u if self.chart is None else cast(Points, self.chart.values(u, self.lower, self.upper))
        )

    def point(self, u: Array) -> PyTree:
        """The same in the user's structure."""
        return self.layout.unflatten(self.values(u))

    def coordinates(self, values: Array) -> Array:
        """The inverse of `values`."""
        if self.chart is None:
            return values
        return self.chart.coordinates(values, self.lower, self.upper)

    def limits(self) -> tuple[Array, Array]:
        """The variables' own bounds."""
        return (self.lower, self.upper) if self.chart is None else (self.chart.low, self.chart.high)

    def at_bounds(self, u: Array, integrality: Array | None) -> Array:
        """Which variables are on a bound, to rounding. Fixed, periodic and chosen ones are not."""
        numpy, lower, upper = numpy_for(self, u, integrality), self.lower, self.upper
        if integrality is not None:
            lower = numpy.where(integrality, numpy.ceil(lower), lower)
            upper = numpy.where(integrality, numpy.floor(upper), upper)
        near, (low, high) = np.finfo(u.dtype).eps * (upper - lower), self.limits()
        is_on = ((u - lower <= near) & (low > -np.inf)) | ((upper - u <= near) & (high < np.inf))
        if self.chart is not None:
            is_on &= ~self.chart.has(Kind.PERIODIC, Kind.CHOICE)
        return is_on & (lower < upper)

    def fitted_to(self, starts: Array) -> "Box":
        """The same, with its open sides on the scale of some points, and reaching past them all."""
        if self.chart is None:
            return self
        numpy = numpy_for(self, starts)
        chart = self.chart.around(numpy.median(starts, axis=0))
        spread = numpy.abs(starts - chart.origin).max(axis=0)
        lower, upper = chart.open_bounds(self.lower, self.upper, spread)
        return trees.changed(self, lower=lower, upper=upper, chart=chart)

    def widened(self) -> "Box":
        """The same, with open sides that reach as far as they can."""
        if self.chart is None:
            return self
        lower, upper = self.chart.open_bounds(self.lower, self.upper, math.inf)
        return trees.changed(self, lower=lower, upper=upper)

    def has_run_away(self, u: Array) -> Flag:
        """Whether any variable of each point is near the far end of an open side."""
        return self.chart is not None and self.chart.has_run_away(u, self.lower, self.upper).any(-1)

    def of_values(self) -> "Box":
        """A box whose points are the values themselves."""
        return trees.changed(self, chart=None)

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.lower.shape[-1]

    def __repr__(self) -> str:
        return "Box(lower={!r}, upper={!r})".format(*self.limits())

    def refuse(self, is_bad: Array, fault: str) -> None:
        """Raise for the first variable whose bounds are bad, naming it."""
        low, high = self.limits()
        for index in np.flatnonzero(is_bad)[:1]:
            name = self.layout.variable(index)
            raise ValueError(f"The bounds of {name} are [{low[index]}, {high[index]}]: {fault}")

    def check_resolution(self, integrality: Array | None) -> None:
        """Refuse bounds that the working precision cannot search."""
        if checks.is_traced((self, integrality)):
            return
        dtype, inner = checks.float_type(), self.in_working_precision()
        lower, upper = np.asarray(self.lower, float), np.asarray(self.upper, float)
        is_whole = np.zeros(self.dim, bool) if integrality is None else np.asarray(integrality)
        size, width = np.maximum(-lower, upper), upper - lower
        largest = resolution.largest_whole(dtype)
        advice = resolution.remedy(dtype, "Shift or rescale the variable")
        is_outside = (inner.lower < lower) | (inner.upper > upper)
        # A range that is narrower still is a way of fixing the variable.
        is_free = width > _FIXED * size
        skips = f"{dtype} skips whole numbers beyond {largest:,}. {advice}"
        self.refuse(is_whole & (size > largest) & ((width > 0) | is_outside), skips)
        is_coarse = width < _FEWEST_FLOATS * np.spacing(size.astype(dtype)).astype(float)
        is_coarse &= ~is_whole & (is_free | (is_outside & (size > largest) & (width > 0)))
        self.refuse(is_coarse, f"{dtype} has too few numbers between them. {advice}")

    def _check(self, dtype: np.dtype) -> None:
        if checks.is_traced(self):
            return
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        with np.errstate(over="ignore", invalid="ignore"):
            width = upper.astype(dtype) - lower.astype(dtype)
        self.refuse(~np.isfinite(width), f"their width overflows {dtype}. Rescale the variable.")

    def in_working_precision(self) -> "Box":
        """Round the bounds inward, so that float32 points still lie within the user's bounds."""
        dtype = checks.float_type()
        if checks.is_traced(self):
            return jax.tree.map(
                lambda x: x if x.dtype.kind == "i" else checks.as_array(x, dtype), self
            )
        self._check(dtype)
        (lower, upper), chart = _inward(self.lower, self.upper, dtype), self.chart
        if chart is not None:
            with np.errstate(over="ignore"):
                origin, scale, choices = (
                    np.asarray(part, dtype) for part in (chart.origin, chart.scale, chart.choices)
                )
                far = np.where(
                    chart.has(Kind.LOG), np.exp(upper), np.sinh(np.maximum(-lower, upper))
                )
                is_lost = chart.has(Kind.LOG, Kind.FREE, Kind.OPEN) & ~np.isfinite(
                    origin + scale * far
                )
            is_lost |= chart.has(Kind.LOG) & (chart.low < np.finfo(dtype).tiny) | (scale == 0)
            advice = resolution.remedy(dtype, "Rescale the variable")
            self.refuse(is_lost, f"its values are beyond the range of {dtype}. {advice}")
            is_choice = chart.has(Kind.CHOICE)
            low, high = (np.where(is_choice, dtype.type(side), side) for side in self.limits())
            chart = Chart(chart.kind, *_inward(low, high, dtype), origin, scale, choices)
        return trees.changed(self, lower=lower, upper=upper, chart=chart)


def _inward(lower: Array, upper: Array, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.asarray(lower), np.asarray(upper)
    near_low, near_high = lower.astype(dtype), upper.astype(dtype)
    low = np.where(near_low < lower, np.nextafter(near_low, dtype.type(np.inf)), near_low)
    high = np.where(near_high > upper, np.nextafter(near_high, dtype.type(-np.inf)), near_high)
    has_room = low <= high
    return np.where(has_room, low, near_low), np.where(has_room, high, near_low)


trees.register(Box, ("lower", "upper", "chart"), ("layout",))


def confine(points: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Clip points to the box. Unlike `jnp.clip`, this also brings NaN inside."""
    above = jnp.where(points >= lower, points, lower)
    return jnp.where(above <= upper, above, upper)
