"""An algorithm's settings as a flat table, with dotted names such as "polish.gradient"."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hedepso_jax.core import checks
from hedepso_jax.core.settings import Configured, Settings
from hedepso_jax.search.bfgs import BFGS
from hedepso_jax.search.polish import LBFGS
from hedepso_jax.studies.defining import spelling

POLISHES = {"bfgs": BFGS(), "lbfgs": LBFGS(), "none": None}


def flatten(given: object, prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted names. An inner table's `name` is the value of the table itself."""
    if not isinstance(given, Mapping):
        raise TypeError(f"Give settings as a table, such as {{scale_factor = 0.7}}, not {given!r}.")
    flat: dict[str, Any] = {}
    for name, value in given.items():
        path = f"{prefix}{name}"
        if isinstance(value, Mapping):
            flat |= flatten(value, f"{path}.")
        else:
            flat[path.rpartition(".")[0] if path.lower().endswith(".name") else path] = value
    return flat


def _fields(settings: Settings) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(settings)}


def _read(field: dataclasses.Field, value: object) -> object:
    """TOML has no None and no objects, so text stands for them."""
    if not isinstance(value, str) or isinstance(field.default, str):
        return value
    if field.name == "polish" and field.type is not object:  # as an outside optimiser's is
        return POLISHES[checks.choose(value.replace("-", ""), POLISHES, "polish")]
    words = {"none": None, "true": True, "false": False}
    return words.get(spelling.key(value), spelling.number(value))


def apply(settings: Configured, flat: Mapping[str, Any]) -> Configured:
    """A copy of `settings` with other values, checked."""
    fields, own = _fields(settings), {}
    inner: dict[str, dict[str, Any]] = {}
    for path, value in flat.items():
        first, _, rest = path.partition(".")
        name = spelling.choose_key(first, fields, f"{type(settings).__name__} setting")
        if rest:
            inner.setdefault(name, {})[rest] = value
        else:
            own[name] = _read(fields[name], value)
    for name, values in inner.items():
        part = own.get(name, getattr(settings, name))
        if isinstance(part, Mapping):  # an outside optimiser's own table of options
            own[name] = {**part, **values}
            continue
        if not isinstance(part, Settings):
            raise ValueError(
                f"{name} is {show(_plain(part))}, so it has no {next(iter(values))}. Leave that "
                'out, or name what has it, as in polish = {name = "lbfgs"}.'
            )
        own[name] = apply(part, values)
    return dataclasses.replace(settings, **own)


def _plain(value: object) -> object:
    if isinstance(value, Settings):
        return type(value).__name__.lower()
    value = np.asarray(value).item() if getattr(value, "shape", None) == () else value
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float | str | None) else _label(value)


def _parts(value: object) -> Iterator[bytes | None]:
    """Those of nested data, with None for anything that is not data."""
    if isinstance(value, int | float | complex | str | None):
        yield str(value).encode()
    elif isinstance(value, Mapping | list | tuple):
        for member in value.items() if isinstance(value, Mapping) else value:
            yield from _parts(member)
    elif hasattr(type(value), "__array__") and (array := np.asarray(value)).dtype != object:
        yield from (f"{array.dtype}{array.shape}".encode(), array.tobytes())
    else:
        yield None


def _label(value: Any) -> str:
    """A digest of data, which labels hold and so must never change; or else a name in brackets."""
    parts = list(_parts(value))
    if None in parts:
        return f"<{getattr(value, '__name__', type(value).__name__).strip('<>')}>"
    text = b"".join(part + b"\0" for part in parts if part is not None)
    return hashlib.sha256(text).hexdigest()[:16]


def are_code(*described: object) -> bool:
    """Whether any stands for a function or an object, which only behaviour can tell apart."""
    return any(
        are_code(*each) if isinstance(each, list) else re.fullmatch(r"<\w+>", str(each))
        for each in described
    )


def describe(settings: Settings, prefix: str = "", defaults: bool = False) -> dict[str, Any]:
    """Every setting, or else its default, as a value that JSON can hold."""
    flat = {}
    for name, field in _fields(settings).items():
        value = getattr(settings, name)
        has_default = field.default is not dataclasses.MISSING
        flat[prefix + name] = _plain(field.default if defaults and has_default else value)
        if isinstance(value, Settings):
            flat |= describe(value, f"{prefix}{name}.", defaults)
    return flat


def show(value: object) -> str:
    """A plain value, much as a study file has it."""
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value).lower() if isinstance(value, bool | None) else str(value)
