"""Digests of single values: numbers, text, paths, dates, arrays and tables."""

import array
import datetime
import decimal
import enum
import fractions
import hashlib
import os
import pathlib
import re
import tempfile
import uuid
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.problem import digests

ARRAY = "an array"
PLAIN = (int, float, complex, bool, type(None))

_PRINTABLE = (
    *(datetime.date, datetime.time, datetime.timedelta, datetime.tzinfo, decimal.Decimal),
    *(fractions.Fraction, range, slice, uuid.UUID, np.dtype, np.datetime64, np.timedelta64),
)
_MOST_BYTES_FROM_DISK = 2**30


class Entry(NamedTuple):
    """One value. A change in `core` is clearly one of the problem; one in `whole` may be innocent.

    `core` is empty if no change is clear. `shown` never holds text, which may be a secret.
    `is_given` tells an argument from something that a function holds.
    """

    whole: str
    core: str
    shown: str = ""
    is_given: bool = False


def digest(*parts: object) -> str:
    """Of things whose `repr` is complete, and the same in every process."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[: digests.LENGTH]


def exact(*parts: object, shown: str = "") -> Entry:
    """An entry in which every change is clear."""
    return Entry(found := digest(*parts), found, shown)


def library_of(kind: object) -> str:
    """The top package of a class or function."""
    return str(getattr(kind, "__module__", "")).partition(".")[0]


def _text(text: str) -> Entry:
    """The random name that `tempfile` gives to a folder is no part of the core."""
    slash, folder = r"[/\\]", re.escape(os.path.join(tempfile.gettempdir(), ""))
    random = rf"(?<={slash})tmp[a-z0-9_]{{8}}\b|(?<={folder})[\w.-]*[a-z0-9_]{{8}}(?![\w.-])"
    return Entry(digest(text), digest(re.sub(random, "*", text) if os.sep in text else text))


def scalar(thing: object) -> Entry | None:
    """The entry of a value that has no parts, or None for anything else."""
    if isinstance(thing, enum.Enum):
        value = scalar(thing.value)
        return exact(type(thing).__name__, thing.name, value and value.whole, shown=str(thing.name))
    if isinstance(thing, np.number | np.bool_) and not isinstance(thing, np.timedelta64):
        thing = thing.item()
    if isinstance(thing, int) and thing.bit_length() > 1024:  # Python refuses to print the longest
        return exact(hex(thing))
    if isinstance(thing, PLAIN):
        number = int(thing) if isinstance(thing, float) and thing.is_integer() else thing
        return exact(number, shown=f"{thing!r:.30}")
    if isinstance(thing, str | pathlib.PurePath):
        return _text(str(thing))
    if isinstance(thing, bytes | bytearray | memoryview | array.array):
        return exact(hashlib.sha256(bytes(thing)).hexdigest())
    if isinstance(thing, re.Pattern):
        return exact(thing.pattern, thing.flags)
    if isinstance(thing, _PRINTABLE):
        return exact(type(thing).__name__, re.sub(" at 0x[0-9a-fA-F]+", "", str(thing)))
    return None


def is_array(thing: object) -> bool:
    """Whether `array_parts` can read it."""
    return hasattr(type(thing), "__array__") or hasattr(type(thing), "tocsr")


def array_parts(data: Any) -> Iterator[object]:
    """What defines an array or a table: digests, labels, and lists of any objects that it holds."""
    if library_of(type(data)) == "pandas" and hasattr(data, "iloc"):
        columns = data.items() if data.ndim == 2 else [(data.name, data)]
        for name, column in (("index", data.index), *columns):
            yield name
            yield from array_parts(np.asarray(column))
    elif hasattr(data, "tocsr"):
        rows = data.tocsr(copy=True)
        rows.sum_duplicates()
        yield data.shape
        for part in (rows.data, rows.indices.astype(np.int64), rows.indptr.astype(np.int64)):
            yield from array_parts(part)
    elif isinstance(data, np.ma.MaskedArray):
        yield from array_parts(data.data)
        yield from array_parts(np.ma.getmaskarray(data))
    elif _is_too_large_to_fetch(data):
        yield from (tuple(data.shape), getattr(data, "filename", None))
    else:
        yield str(getattr(data, "unit", getattr(data, "units", "")))
        yield from _dense_parts(
            np.asarray(jax.random.key_data(data) if trees.is_key(data) else data)
        )


def _is_too_large_to_fetch(data: object) -> bool:
    is_in_memory = isinstance(data, np.ndarray | jax.Array) and not isinstance(data, np.memmap)
    return not is_in_memory and getattr(data, "nbytes", 0) > _MOST_BYTES_FROM_DISK


def _dense_parts(data: np.ndarray) -> Iterator[object]:
    yield f"{data.dtype}{data.shape}"
    if data.dtype.names:  # the padding between its fields holds anything
        for name in data.dtype.names:
            yield from _dense_parts(data[name])
    elif data.dtype.hasobject:
        yield data.ravel().tolist()
    else:
        yield hashlib.sha256(data.ravel().view(np.uint8).data).hexdigest()
