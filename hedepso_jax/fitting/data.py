"""The data of a fit: checked, and with a weight of 0 at each gap."""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from hedepso_jax.core import checks, resolution, trees
from hedepso_jax.core.named import Named
from hedepso_jax.core.trees import numpy_for
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.fitting import verdict
from hedepso_jax.problem import rows
from hedepso_jax.problem.outputs import flat_residuals

_MOST_PREDICTORS = 32  # in which a misfit is looked for


class Samples(NamedTuple):
    """One of x, y and sigma. If it `has_rows`, each array has an axis for those first."""

    tree: PyTree
    has_rows: bool

    def of_row(self, row: int) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[row], self.tree) if self.has_rows else self.tree

    def as_argument(self) -> PyTree:
        return rows.Each(self.tree) if self.has_rows else self.tree

    def own_shape(self, leaf: Array) -> tuple[int, ...]:
        return np.shape(leaf)[self.has_rows :]


class Data(NamedTuple):
    """`weights` are 1/sigma, in the structure of y.

    `arrangement` is L⁻¹, if sigma is a matrix LLᵀ; or else the order of an unsorted predictor, in
    which a pattern in the residuals can be seen.
    `omitted` counts the residuals that are left out, for each row if the gaps differ.
    """

    x: Samples
    y: Samples
    weights: Samples
    arrangement: Samples
    omitted: Array


def stacked(node: PyTree) -> PyTree:
    """Make one array of each list of numbers, or of arrays of one shape."""
    if isinstance(node, dict):
        return {key: stacked(part) for key, part in node.items()}
    if type(node) not in (list, tuple, range):
        return node
    if not checks.is_traced(node) and all(item is None or np.isscalar(item) for item in node):
        return np.asarray(node)
    parts = [stacked(part) for part in node]
    shapes = {np.shape(part) if _is_array(part) else place for place, part in enumerate(parts)}
    if len(shapes) > 1 or not _is_array(parts[0]):
        return tuple(parts)
    numpy = numpy_for(parts)
    return numpy.stack(parts if numpy is not np else list(map(checks.unmasked, parts)))


def _is_array(leaf: object) -> bool:
    return trees.is_numeric(leaf) or hasattr(leaf, "__array__")


def _as_array(leaf: Any) -> Any:
    """What is masked or missing becomes NaN. Anything but an array stays as it is."""
    if checks.is_traced(leaf) or not hasattr(leaf, "__array__"):
        return leaf
    array = checks.unmasked(leaf)
    if array.dtype == object and hasattr(leaf, "isna"):  # a nullable column of pandas
        array = np.where(np.asarray(leaf.isna()), np.nan, array)
    if array.dtype == object:
        try:
            return array.astype(float)
        except (TypeError, ValueError):
            return array
    return array


def _as_floats(leaf: Any, name: str) -> Array:
    array = leaf if checks.is_traced(leaf) else np.asarray(leaf)
    if not trees.is_numeric(array):
        remedy = " For dates, subtract an origin and divide by a unit." * (array.dtype.kind in "mM")
        raise TypeError(f"{name} must hold numbers, but holds {array.dtype}.{remedy}")
    return array if array.dtype.kind not in "biu" else array.astype(float)


def _read_numbers(given: PyTree, name: str) -> Samples:
    has_rows = rows.is_each(given)
    if any(map(rows.is_each, jax.tree.leaves(given, rows.is_each))) and not has_rows:
        raise ValueError(f"Put hp.each around the whole of {name}, as in hp.each({{'a': rows}}).")
    tree = stacked(given.rows if has_rows else given)
    return Samples(jax.tree.map(lambda leaf: _as_floats(_as_array(leaf), name), tree), has_rows)


def read_predictors(given: PyTree) -> Samples:
    """Whole numbers become floats, since their powers would overflow without a word."""
    has_rows = rows.is_each(given)
    x = given.rows if has_rows else given
    if hasattr(x, "columns"):
        x = Named((name, x[name]) for name in x.columns)
    elif isinstance(x, dict):
        x = Named((name, stacked(part)) for name, part in x.items())
    elif type(x) in (list, tuple, range) or _is_array(x):
        return _read_numbers(given, "x")

    def converted(leaf: Any) -> Any:
        array = _as_array(leaf)
        is_whole = trees.is_numeric(array) and np.ndim(array) > 0 and array.dtype.kind in "iu"
        return array.astype(float) if is_whole else array

    return Samples(jax.tree.map(converted, x), has_rows)


def _read_sigma(sigma: PyTree, y: Samples) -> tuple[Samples, Array | None]:
    """Sigma for each array of y, and the matrix that it may be instead."""
    found, shapes = _read_numbers(1.0 if sigma is None else sigma, "sigma"), _shapes(y)
    if _shapes(found) == [()] and not isinstance(found.tree, dict):
        return found._replace(tree=jax.tree.map(lambda _: found.tree, y.tree)), None
    if len(shapes) == len(shapes[0]) == 1 and _shapes(found) == [2 * shapes[0]]:
        if found.has_rows or checks.is_traced(found):
            raise ValueError("A matrix of sigma must be one for all rows, and made outside jit.")
        return Samples(jax.tree.map(lambda _: np.ones(()), y.tree), False), found.tree
    is_alike = trees.same_structure(found.tree, y.tree)
    if not is_alike or any(a not in ((), b) for a, b in zip(_shapes(found), shapes, strict=True)):
        hint = " For a sigma in each row, use hp.each(sigma)." * (y.has_rows > found.has_rows)
        raise ValueError(
            f"sigma has the shape {describe(found.tree, found.has_rows)}, but y has "
            f"{describe(y.tree, y.has_rows)}. Give one number, or one for each value of y.{hint}"
        )
    return found, None


def _shapes(samples: Samples) -> list[tuple[int, ...]]:
    return [samples.own_shape(leaf) for leaf in jax.tree.leaves(samples.tree)]


def describe(tree: PyTree, has_rows: bool = False) -> str:
    """The shapes of some arrays, in their structure."""
    shapes = jax.tree.map(lambda leaf: str(np.shape(leaf)[has_rows:]), tree)
    return shapes if isinstance(shapes, str) else str(shapes).replace("'(", "(").replace(")'", ")")


def _gaps(leaf: Any) -> Any:
    is_float = trees.is_numeric(leaf) and hasattr(leaf, "dtype") and leaf.dtype.kind in "fc"
    return ~numpy_for(leaf).isfinite(leaf) if is_float else np.False_


def _refuse_gaps(name: str, samples: Samples) -> None:
    gaps = [_gaps(leaf) for leaf in jax.tree.leaves(samples.tree) if not checks.is_traced(leaf)]
    if count := int(sum(map(np.count_nonzero, gaps))):
        raise ValueError(
            f"{name} has {count:,} NaN, infinite or masked value{'s' * (count > 1)}. "
            "Pass nan_policy='omit' to leave those points out."
        )


def _by_row(samples: Samples, leaf: Array, shape: tuple[int, ...]) -> Array:
    """With an axis for rows, and one number spread over the axes of `shape`."""
    leaf = leaf if samples.has_rows else leaf[None]
    return leaf.reshape(-1, *(1 for _ in shape)) if leaf.ndim == 1 else leaf


def _lined_up(gaps: Array, shape: tuple[int, ...]) -> Array:
    """The samples of y at which a predictor has a gap. `gaps` has an axis for rows."""
    own = gaps.shape[1:]
    if own == shape:
        return gaps
    for axis, other in ((0, 0), (-1, 0), (-1, -1), (0, -1)):
        if own and shape and own[axis] == shape[other]:
            along = numpy_for(gaps).moveaxis(gaps, axis % len(own) + 1, 1)
            found = along.reshape(len(gaps), own[axis], -1).any(axis=-1)
            spare = (1,) * (len(shape) - 1)
            return found.reshape(-1, *((*spare, own[axis]) if other else (own[axis], *spare)))
    raise ValueError(
        f"x has gaps in an array of shape {own}, which does not line up with y's {shape}. "
        "Fill them, or remove those points from both."
    )


def _filled(leaf: Any) -> Any:
    """A usual value at each gap, where NaN would spoil a gradient or a whole solution."""
    gaps = _gaps(leaf)
    if not checks.is_traced(gaps) and not gaps.any():
        return leaf
    numpy = numpy_for(leaf)
    usual = numpy.where(gaps, 0, leaf).sum() / numpy.maximum((~gaps).sum(), 1)
    return numpy.where(gaps, usual, leaf)


def _weights(x: Samples, y: Samples, sigma: Samples, omits: bool) -> Samples:
    """Without gaps, one sigma stays one number."""
    in_x = [_gaps(leaf) for leaf in jax.tree.leaves(x.tree)] if omits else []
    # A traced predictor that is no list of samples cannot be told from one with gaps.
    lengths = {length for shape in _shapes(y) for length in shape}
    in_x = [g for g in in_x if (lengths & set(g.shape) if checks.is_traced(g) else g.any())]
    has_rows = sigma.has_rows or (omits and (y.has_rows or (x.has_rows and bool(in_x))))

    def of_leaf(values: Array, deviations: Array) -> Array:
        numpy, shape = numpy_for(values, deviations, in_x), y.own_shape(values)
        if not checks.is_traced(deviations) and (
            np.iscomplexobj(deviations) or np.any(deviations <= 0)
        ):
            raise ValueError(
                "sigma must be real and above 0. For counts, give loss='poisson' and no sigma: "
                "empty bins are data too. To leave a point out, make it NaN and pass "
                "nan_policy='omit'."
            )
        if not omits:
            return 1 / deviations
        deviations = _by_row(sigma, deviations, shape)
        gaps = _by_row(y, _gaps(values), shape) | _gaps(deviations)
        for each in in_x:
            gaps = gaps | _lined_up(each if x.has_rows else each[None], shape)
        weights = numpy.where(gaps, 0, 1 / deviations)
        return weights if has_rows else weights[0]

    return Samples(jax.tree.map(of_leaf, y.tree, sigma.tree), has_rows)


def _whitening(matrix: Array, weights: Samples) -> Array:
    is_kept = jax.tree.leaves(weights.tree)[0] > 0
    if checks.is_traced(is_kept) or (weights.has_rows and np.any(is_kept != is_kept[0])):
        raise ValueError("With a matrix of sigma, all rows need the same gaps, known outside jit.")
    is_kept = np.broadcast_to(is_kept[0] if weights.has_rows else is_kept, len(matrix))
    matrix = np.where(np.outer(is_kept, is_kept), matrix, np.eye(len(matrix)))
    try:
        if not np.allclose(matrix, matrix.T, 0, 1e-6 * np.abs(matrix).max()):
            raise ValueError
        factor = scipy.linalg.cholesky(matrix, lower=True)
    except ValueError:
        raise ValueError(
            "A matrix of sigma is the covariance of y, so it must be finite, symmetric and "
            "positive definite. For separate errors, give a vector of standard deviations."
        ) from None
    return scipy.linalg.solve_triangular(factor, np.eye(len(matrix)), lower=True)


def _order(x: Samples, y: Samples) -> Samples:
    """That of a single predictor, if it is not sorted already."""
    line, *others = jax.tree.leaves(x.tree) or [None]
    if others or not isinstance(line, np.ndarray) or line.dtype.kind != "f":
        return Samples(None, False)
    if any(shape[:1] != x.own_shape(line) for shape in _shapes(y)) or not x.own_shape(line):
        return Samples(None, False)
    if not (np.any(np.diff(line) > 0) and np.any(np.diff(line) < 0)):
        return Samples(None, False)
    return Samples(np.argsort(line, kind="stable").astype(np.int32), x.has_rows)


def predictors_of_samples(measured: Data) -> np.ndarray | None:
    """A row for each predictor, in the order of the residuals, if all fits have the same."""
    x, (y, *others), order = measured.x, jax.tree.leaves(measured.y.tree), measured.arrangement.tree
    if x.has_rows or others or np.iscomplexobj(y):
        return None
    shape, found = measured.y.own_shape(y), []
    for leaf in jax.tree.leaves(x.tree):
        if isinstance(leaf, np.ndarray) and leaf.dtype.kind in "fb" and shape:
            stack = np.moveaxis(leaf, -1, 0) if leaf.shape[:-1] == shape != leaf.shape[1:] else leaf
            if shape in (stack.shape, stack.shape[1:]):
                found += list(stack.reshape(-1, *shape)[:_MOST_PREDICTORS])
    is_sorted = order is None or order.ndim > 1
    lines = [flat_residuals(1.0 * (each if is_sorted else each[order]), np) for each in found]
    return np.stack(lines[:_MOST_PREDICTORS]) if lines else None


def check_counts(measured: Data, sigma: PyTree) -> None:
    """Refuse what the Poisson loss cannot take."""
    if sigma is not None:
        raise ValueError("loss='poisson' takes no sigma, since the counts give their own errors.")
    for leaf in jax.tree.leaves(measured.y.tree):
        if np.iscomplexobj(leaf) or (not checks.is_traced(leaf) and leaf.min(initial=0) < 0):
            raise ValueError(
                "loss='poisson' needs counts, which are real and at least 0. If a background was "
                "subtracted, give the raw counts and add the background to the model."
            )


def check_size(measured: Data) -> None:
    """Refuse data whose residuals the working precision cannot square."""
    y, weights = measured.y, measured.weights
    if checks.is_traced((y, weights)):
        return

    def size_of(values: Array, weights: Array) -> float:
        ends = values.min(initial=0), values.max(initial=0)  # `abs` would copy a whole map
        return float(np.abs(ends).max()) * float(weights.max(initial=0))

    sizes = jax.tree.map(size_of, y.tree, weights.tree)
    size, (least, most) = max(jax.tree.leaves(sizes)), verdict.squarable()
    if size > most or 0 < size < least:
        advice = resolution.remedy(checks.float_type(), "Give a sigma of the size of y's errors")
        raise ValueError(
            f"y/sigma reaches {size:.2g}, so {checks.float_type()} cannot hold the squares of its "
            f"residuals. {advice}"
        )


def read(x: PyTree, y: PyTree, sigma: PyTree, nan_policy: str) -> Data:
    """Check the arguments of `fit`."""
    omits = checks.choose(nan_policy, ("raise", "omit"), "nan_policy") == "omit"
    predictors, values = read_predictors(x), _read_numbers(y, "y")
    if not any(np.prod(shape) for shape in _shapes(values)):
        raise ValueError("y is empty. Give the measured values as the third argument of hp.fit.")
    deviations, matrix = _read_sigma(sigma, values)
    named = {"x": predictors, "y": values, "sigma": deviations}
    if with_rows := [each.tree for each in named.values() if each.has_rows]:
        rows.count(jax.tree.leaves(with_rows))
    for name, samples in () if omits else named.items():
        _refuse_gaps(name, samples)
    weights = _weights(predictors, values, deviations, omits)
    arrangement = (
        _order(predictors, values)
        if matrix is None
        else Samples(_whitening(matrix, weights), False)
    )
    if not omits:
        return Data(predictors, values, weights, arrangement, np.zeros((), int))

    def count_omitted(value: Array, weight: Array) -> Array:
        axes = tuple(range(weights.has_rows, weight.ndim))
        return (weight == 0).sum(axes) * (1 + np.iscomplexobj(value))

    omitted: Any = sum(jax.tree.leaves(jax.tree.map(count_omitted, values.tree, weights.tree)))
    if not checks.is_traced(weights) and not any(map(np.any, jax.tree.leaves(weights.tree))):
        raise ValueError("Every point is NaN or masked, so nothing is left to fit.")
    predictors, values = (
        s._replace(tree=jax.tree.map(_filled, s.tree)) for s in (predictors, values)
    )
    return Data(predictors, values, weights, arrangement, omitted)
