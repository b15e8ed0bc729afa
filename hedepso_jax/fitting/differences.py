"""The slopes at the answers of a fit by finite differences, where autodiff gives none."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hedepso_jax.core import checks
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array
from hedepso_jax.problem.box import Box
from hedepso_jax.problem.chart import Kind

STEPS = 3  # lengths of a difference, of which the best is kept
_SMOOTH, _ROUGH = 1e-3, 0.5  # by how much the slopes on two sides differ


def usual_sizes(box: Box, values: Array) -> Array:
    """That of each variable near these values, which may be 0 by chance."""
    numpy, (low, high), chart = numpy_for(box, values), box.limits(), box.chart
    least = numpy.minimum((high - low) / 100, 1)
    if chart is not None:
        least = numpy.where(chart.has(Kind.FREE, Kind.OPEN), chart.scale / 100, least)
        least = numpy.where(chart.has(Kind.LOG), 0, least)
    return numpy.clip(numpy.abs(values), least, high - low)


def slope_along(
    at: Callable[[Array], Array], box: Box, values: Array, centre: Array, variable: Any
) -> Array:
    """The slope of the parabola through three points within the bounds.

    No one step suits every scale, so the longest is kept at which both sides agree. If they never
    do, as at a jump, the slope is 0.
    """
    numpy, dtype = numpy_for(values, centre, variable), values.dtype
    moves, eps = numpy.arange(box.dim) == variable, float(np.finfo(dtype).eps)
    low, high = (numpy.asarray(side)[variable] for side in box.limits())
    here, size = values[:, variable, None], usual_sizes(box, values)[:, variable, None]
    best, least = numpy.zeros_like(centre), numpy.full((len(centre), 1), _ROUGH)
    for shortening in range(STEPS):
        step = size * eps ** (1 / 3 + shortening / 8)
        first = numpy.where(here + step <= high, here + step, here - 2 * step).astype(dtype)
        second = numpy.where(here - step >= low, here - step, here + 2 * step).astype(dtype)
        one, other = (
            (at(numpy.where(moves[None], moved, values)) - centre) / (moved - here)
            for moved in (first, second)
        )
        if not checks.is_traced(one) and not (one.any() or other.any()):
            break  # nor would a shorter step change anything
        slope = (one * (second - here) - other * (first - here)) / (second - first)
        gap, length = (numpy.linalg.norm(a, axis=1, keepdims=True) for a in (one - other, slope))
        roughness = numpy.maximum(gap / length, _SMOOTH)
        best, least = numpy.where(roughness < least, slope, best), numpy.fmin(roughness, least)
    return best
