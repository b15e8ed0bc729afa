"""Profile intervals: how far each parameter can go, while the others adapt, before the fit suffers.

All sides of all parameters advance together, so a round of the root finder is one call of
`minimize`. Distances are in the search's coordinates, which suit every kind of variable.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from hedepso_jax.core.types import Array
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.holding import Paths
from hedepso_jax.fitting.propagation import in_a_row
from hedepso_jax.fitting.source import Source
from hedepso_jax.problem.chart import Kind

ONE_SIGMA = float(scipy.special.erf(0.5**0.5))
_MOST_ROUNDS, _SECANT_ROUNDS = 200, 8
_PRECISION, _NARROW = 1e-5, 1e-4  # of the distance: at a root, and at a jump
_LOWER = 0.01  # of the variance: a fall that is more than an unfinished descent


class Profiles(NamedTuple):
    """`ends` and `are_bounds` have the shape (2, fits, D), with the low ends first.

    If a profile went below a fit, `lower` has that fit's number, the value and the point.
    Parameters are in the order of the bounds, as in the covariance.
    """

    ends: np.ndarray
    are_bounds: np.ndarray
    lower: tuple[int, float, np.ndarray] | None


def _farthest(
    excess_at: Callable[[np.ndarray, np.ndarray], np.ndarray],
    first: np.ndarray,
    reach: np.ndarray,
    grain: np.ndarray,
    noise: np.ndarray,
    origin: np.ndarray,
) -> np.ndarray:
    """For each row, the distance up to `reach` at which the excess rises from -1 through 0.

    It is the secant method within a bracket, down to the `grain` of the distances, which is 1 for
    whole numbers. A descent from far away may have stopped short, so before a jump is believed
    its outer side is tried again from the inner one. The coordinate is 0 at the distance
    `origin`, near which a jump is located more finely. A row that never ends gets NaN.
    """
    inner, outer = np.zeros_like(reach), np.full_like(reach, np.inf)
    last, excess_of_last = np.zeros_like(reach), np.full_like(reach, -1)
    trial, is_active = first, reach > 0
    for count in range(_MOST_ROUNDS):
        if not is_active.any():
            break
        trial = np.maximum(np.where(grain == 1, np.round(trial), trial), inner + grain)
        trial, excess = np.minimum(trial, np.minimum(outer, reach)), np.full_like(reach, np.nan)
        excess[is_active] = excess_at(np.flatnonzero(is_active), trial[is_active])
        is_root = np.abs(excess) < noise
        inner = np.where((excess < 0) | is_root, trial, inner)
        outer = np.where(excess > 0, trial, np.where(inner < outer, outer, np.inf))
        is_narrow = outer - inner <= np.maximum(
            1.5 * grain, _NARROW * np.minimum(inner, np.abs(inner - origin))
        )
        is_active &= ~is_root & (inner < reach) & ~(is_narrow & (excess > 0))
        secant = trial - excess * (trial - last) / (excess - excess_of_last)
        is_sound = (inner < secant) & (secant < np.where(outer < np.inf, outer, 4 * inner))
        is_sound &= count < _SECANT_ROUNDS or count % 2 == 0
        halfway = np.where(inner > 0, (inner + outer) / 2, outer / 8)
        last, excess_of_last = trial, excess
        trial = np.where(is_sound, secant, np.where(outer < np.inf, halfway, 4 * inner))
        trial = np.where(is_narrow, outer, trial)
    return np.where(is_active, np.nan, inner)


def _allowance(found: FitFields, source: Source, level: float) -> tuple[Array, Array]:
    """The rise in `fun` at one standard error, and the number of errors that `level` spans."""
    ones, upper = np.ones(found.fun.size), (1 + level) / 2
    if source.is_absolute:
        return ones / (1 + (source.problem.loss is None)), ones * scipy.special.ndtri(upper)
    # A variance that was estimated makes this an F-test.
    return np.ravel(found.reduced_chi2), scipy.special.stdtrit(np.ravel(found.dof), upper)  # type: ignore[arg-type]


@np.errstate(all="ignore")
def profile(found: FitFields, source: Source, level: float) -> Profiles:
    """Those of every parameter of every fit."""
    problem, layout, dtype = source.problem, source.problem.box.layout, found.fun.dtype
    values, errors = (
        np.asarray(layout.flatten(in_a_row(tree, found.fun.ndim), "x"))
        for tree in (found.x, found.stderr)
    )
    funs, eps = np.ravel(found.fun).astype(float), float(np.finfo(dtype).eps)
    variances, spans = _allowance(found, source, level)
    rises = np.maximum(variances * spans**2, np.finfo(float).tiny)
    is_valid = np.isfinite(funs + rises) & (np.ravel(found.violation) == 0)
    box = jax.device_get(problem.box)
    box = box.widened() if dtype == np.float64 else box.fitted_to(np.nan_to_num(values))
    signs, centres = np.array([-1, 1])[:, None, None], box.coordinates(np.nan_to_num(values))
    is_whole = np.zeros(box.dim, bool) | (problem.integrality is not None and problem.integrality)
    wraps = box.chart is not None and box.chart.has(Kind.PERIODIC)

    reach = np.stack([centres - box.lower, box.upper - centres])
    reach = np.where(wraps, (box.upper - box.lower) / 4, np.where(is_whole, np.floor(reach), reach))
    shifted = np.clip(values + signs * spans[:, None] * errors, *box.limits())
    first = np.where(wraps, spans[:, None] * errors, np.abs(box.coordinates(shifted) - centres))
    first = np.where(is_whole, 1, np.fmin(first, reach / 16))
    grain = np.where(is_whole, 1, np.minimum(4 * eps * (np.abs(centres) + eps * reach), 0.5))
    side, fit, variable = np.indices(reach.shape).reshape(3, -1)
    paths = Paths(found, source, values, fit, variable)

    def excess_at(active: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The root of the profile's rise, as a share of that which is allowed, less 1."""
        own, moves = fit[active], ((2 * side[active] - 1) * distances)[:, None]
        held = box.values(centres[own] + moves * paths.is_held[active]).astype(dtype)
        fun, points = paths.to(active, held, funs[own] + rises[own])
        rise = fun - funs[own]
        for n in np.flatnonzero(-rise > _LOWER * variances[own] + 100 * eps * np.abs(fun)):
            point = np.asarray(points[n, layout.written_order])
            lowest.append((rise[n] / variances[own[n]], (int(own[n]), float(fun[n]), point)))
        return np.sqrt(np.maximum(rise, 0) / rises[own]) - 1

    lowest: list[tuple[float, tuple[int, float, np.ndarray]]] = []
    noise = np.clip(4 * eps * np.abs(funs) / rises, _PRECISION, 0.1)[fit]
    usable = np.where(is_valid[:, None], reach, 0)
    distances = _farthest(
        excess_at, *map(np.ravel, (first, usable, grain, noise, -signs * centres))
    )
    moves = signs * distances.reshape(reach.shape)
    are_bounds = (np.abs(moves) >= reach) & is_valid[:, None]
    ends = np.where(
        wraps | (moves == 0), values + moves, box.values(centres + np.nan_to_num(moves))
    )
    ends = np.where(np.isnan(moves), np.nan, ends)
    ends = np.where(are_bounds & ~is_whole, np.stack(box.limits())[:, None], ends)
    lower = min(lowest, key=lambda each: each[0])[1] if lowest else None
    ends = np.where(is_valid[:, None], ends, np.nan).astype(dtype)
    return Profiles(ends[..., layout.written_order], are_bounds[..., layout.written_order], lower)
