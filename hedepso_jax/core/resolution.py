"""Whether a precision can tell the numbers of an array apart.

Rounding is harmless unless the numbers lie far from zero and close together, as timestamps do.
Large arrays are judged by a sample, so nothing is copied.
"""

from typing import Any

import numpy as np

_SAMPLE = 512
_WIDEST_TABLE = 64  # columns that are judged one by one
# Rounding does harm above this share of the span. Large numbers are often times, which need more.
_HARMFUL, _HARMFUL_IF_LARGE = 1e-3, 1e-5
_HARMFUL_IN_GAP = 5e-3  # of the distance between neighbours on an axis of large numbers
# A smaller span, as a share of the size, may be the rounding noise of a constant.
_NOISE, _NOISE_IF_LARGE = 1e-9, 1e-13

TURN_ON = "begin your program with jax.config.update('jax_enable_x64', True)"
WIDEN = f"use float64: leave dtype out, and if the call is still in float32, {TURN_ON}"


def remedy(dtype: np.dtype, change: str) -> str:
    """The advice to make this change, or else to use float64 if that is still to be had."""
    return f"{change}." if dtype == np.float64 else f"{change}, or {WIDEN}."


def largest_whole(dtype: np.dtype) -> int:
    """Up to here, a float holds every whole number."""
    return 2 ** (np.finfo(dtype).nmant + 1)


def is_large(size: Any, dtype: np.dtype) -> Any:
    """Whether a float of this size has hardly any digits after the point."""
    return size >= largest_whole(dtype) / 16


def overflows(array: np.ndarray, dtype: np.dtype) -> bool:
    """Whether these are whole numbers that would wrap round in as few bits as `dtype` has."""
    if array.dtype.kind not in "iu" or array.itemsize <= dtype.itemsize or not array.size:
        return False
    limits = np.iinfo(f"{array.dtype.kind}{dtype.itemsize}")
    return not limits.min <= array.min() <= array.max() <= limits.max


def sample(array: np.ndarray) -> np.ndarray:
    """Some of the entries, in their order, with a column for each quantity that a table holds."""
    array = array.squeeze()
    if array.ndim < 2 and array.size <= 2 * _SAMPLE:
        return array.reshape(-1, 1)
    if array.ndim == 2 and 0 < min(array.shape) <= _WIDEST_TABLE < 16 * max(array.shape):
        table = array if len(array) >= array.shape[1] else array.T
        return table[_places(len(table))]
    return array.flat[_places(array.size)][:, None]


def _places(count: int) -> np.ndarray:
    """The first few, which show how close neighbours are, and then some at even distances."""
    if count <= 2 * _SAMPLE:
        return np.arange(count)
    rest = np.arange(1, _SAMPLE + 1) * (count - _SAMPLE) // _SAMPLE + _SAMPLE - 1
    return np.concatenate([np.arange(_SAMPLE), rest])


def is_lost(array: np.ndarray, dtype: np.dtype) -> bool:
    """Whether the floats of `dtype` spoil these numbers, or have already."""
    if array.dtype.kind == "f" and array.dtype.itemsize < dtype.itemsize:
        dtype = array.dtype
    if array.dtype.kind not in "iuf" or dtype.itemsize < 4 or not array.size:
        return False
    table = sample(array)
    if table.shape[1] == 1 and _is_ordinary(float(table.min()), float(table.max())):
        return False
    with np.errstate(all="ignore"):
        if table.dtype.kind == "f":
            table = np.where(np.isinf(table), np.nan, table)
        low, high = np.fmin.reduce(table).astype(float), np.fmax.reduce(table).astype(float)
        size, limits = np.maximum(-low, high), np.finfo(dtype)
        if array.dtype != dtype and not float(limits.tiny) <= size.max() <= float(limits.max):
            return bool(size.max() > 0)
        is_offset = high - low < size / 2
        return any(_is_blurred(column, dtype) for column in table.T[is_offset])


def _is_ordinary(low: float, high: float) -> bool:
    """A quick look, which most arrays pass."""
    size = max(-low, high)
    return (size == 0 or 1e-30 < size < 1e30) and (low == high or high - low >= size / 2)


def _is_blurred(column: np.ndarray, dtype: np.dtype) -> bool:
    column = column[~np.isnan(column)]
    size, span = float(np.abs(column).max()), float(column.max() - column.min())
    step, is_far = float(np.spacing(dtype.type(size))), is_large(size, dtype)
    is_coarse = step > span * (_HARMFUL_IF_LARGE if is_far else _HARMFUL)
    if not span or not (is_coarse or is_far):
        return False
    gaps = np.diff(column.astype(float))
    gaps = gaps[gaps != 0]
    is_axis = len(gaps) >= 2 and (np.all(gaps > 0) or np.all(gaps < 0))
    # A long axis may be resolved as a whole, and still lose the distances between its neighbours.
    is_coarse |= bool(is_axis and step > _HARMFUL_IN_GAP * np.quantile(np.abs(gaps), 0.25))
    if column.dtype == dtype:  # rounded before it came here, unless it holds small whole numbers
        is_exact = size <= largest_whole(dtype) and not np.any(column % 1)
        return bool(is_coarse and not is_exact and (is_far or is_axis))
    if np.array_equal(column.astype(dtype).astype(column.dtype), column):
        return False
    return bool(is_coarse and (is_axis or span > size * (_NOISE_IF_LARGE if is_far else _NOISE)))
