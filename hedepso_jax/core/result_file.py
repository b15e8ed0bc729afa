"""Saved results: one .npz file with a JSON header and each array, and no pickle.

Nothing here lists a result's fields. A field that has a default may be added without a new
version: files that lack it get the default, and readers that lack it leave it out.
"""

import dataclasses
import json
import os
import typing
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from hedepso_jax.core import checks, files, notices, result_layout
from hedepso_jax.core.result_fields import ResultFields
from hedepso_jax.core.result_layout import Arrays, Layout
from hedepso_jax.core.types import PyTree

FORMAT = "hedepso-jax result"
VERSION = 1
_RETIRED = ("distinct", "since_new")  # internal counts of "auto", which its first revision stored

Loaded = TypeVar("Loaded", bound=ResultFields)


def save(result: ResultFields, path: str | os.PathLike[str]) -> None:
    """Replace the file in one step, so that a kill leaves a whole one."""
    if checks.is_traced(result):
        raise TypeError(
            "A result has no values inside jit or vmap. Return it, and save it outside."
        )
    found = files.read_path(path, "path")
    arrays: dict[str, Any] = {}
    fields = _describe_fields(result, "", arrays)
    header = json.dumps({"format": FORMAT, "version": VERSION, "fields": fields})
    try:
        found.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomically(found, lambda file: np.savez(file, header=header, **arrays))
    except OSError as error:
        raise type(error)(f"The result cannot be saved as {found} ({error}).") from error


def load(cls: type[Loaded], path: str | os.PathLike[str], like: PyTree) -> Loaded:
    """The result in a file. `like` is None, a template of x, or a whole result."""
    found = files.read_path(path, "path")
    (header, arrays), base = _read(found), cls
    try:
        cls = _widened(cls, header["fields"])
        reader = _Reader(arrays, header["fields"]["x"], like, isinstance(like, base))
        result = reader.record(cls, header["fields"], like if reader.is_whole else None)
    except result_layout.Mismatch as error:
        raise ValueError(f"like does not fit the result in {found}: {error}.") from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _damaged(found, error) from error
    if reader.unknown:
        notices.warn(
            f"{found} also holds {', '.join(reader.unknown)}, which {cls.__name__} lacks in this "
            "version of hedepso-jax. The rest was loaded. Upgrade to load it all."
        )
    return result


def _widened(cls: type[Loaded], names: Iterable[str]) -> type[Loaded]:
    """The package's own subclass, if the file has its fields, as that of a fit does."""
    ours = (each for each in cls.__subclasses__() if each.__module__.startswith("hedepso_jax."))
    return max(
        (cls, *ours), key=lambda each: sum(f.name in names for f in dataclasses.fields(each))
    )


def _record_class(field: dataclasses.Field[Any]) -> Any:
    """The dataclass that a field's annotation names, such as History, or None.

    Classes come from here and never from the file, so loading one runs no code of its choosing.
    """
    options = typing.get_args(field.type) or (field.type,)
    return next(filter(dataclasses.is_dataclass, options), None)


def _describe_fields(record: Any, prefix: str, arrays: Arrays) -> dict[str, Layout]:
    layouts: dict[str, Layout] = {}
    for field in dataclasses.fields(record):
        name, value = prefix + field.name, getattr(record, field.name)
        if type(value) is _record_class(field):
            fields = _describe_fields(value, f"{name}.", arrays)
            layouts[field.name] = {"kind": "record", "fields": fields}
        elif value is not None or field.default is not None:
            layouts[field.name] = result_layout.describe(value, name, arrays)
    return layouts


def _read(path: Path) -> tuple[dict[str, Any], Arrays]:
    foreign = f"{path} is not a result that Result.save wrote"
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{foreign}: it is {'no .npz file' if file.tell() else 'empty'}.")
        file.seek(0)
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = _as_dict(archive.get("header"))
                is_known = header.get("format") == FORMAT and header["version"] <= VERSION
                arrays = {name: archive[name] for name in archive.files if is_known}
        except Exception as error:  # a damaged archive fails in many ways
            raise _damaged(path, error) from error
    if header.get("format") == "hedepso-jax checkpoint":
        raise ValueError(f"{foreign}: it is a checkpoint. Give it to minimize as `checkpoint`.")
    if header.get("format") != FORMAT:
        raise ValueError(f"{foreign}: it is an archive without a result's header.")
    if not is_known:
        raise ValueError(
            f"{path} has format version {header['version']}, and this hedepso-jax reads up to "
            f"{VERSION}. Upgrade it."
        )
    return header, arrays


def _as_dict(header: object) -> dict[str, Any]:
    """Another program's archive may have no header, or one that is no JSON."""
    try:
        parsed = json.loads(str(header))
    except ValueError:
        return {}
    return parsed if isinstance(parsed, dict) else {}


def _damaged(path: Path, error: Exception) -> ValueError:
    return ValueError(
        f"{path} is damaged ({type(error).__name__}: {error}). Copy it or save it again."
    )


@dataclasses.dataclass
class _Reader:
    """Rebuilds records from their layouts, and notes the fields that their classes lack."""

    arrays: Arrays
    x_layout: Layout
    like: PyTree
    is_whole: bool  # whether `like` is a result, and not a template of x
    unknown: list[str] = dataclasses.field(default_factory=list)

    def record(self, cls: Any, layouts: dict[str, Layout], like: object) -> Any:
        fields = {field.name: field for field in dataclasses.fields(cls)}
        self.unknown += [name for name in layouts if name not in (*fields, *_RETIRED)]
        return cls(
            **{
                name: self._field(fields[name], layout, getattr(like, name, None))
                for name, layout in layouts.items()
                if name in fields
            }
        )

    def _field(self, field: dataclasses.Field[Any], layout: Layout, like: PyTree) -> PyTree:
        if layout["kind"] == "record":
            return self.record(_record_class(field), layout["fields"], like)
        # The template of x also serves all that has its structure, such as flags for the variables.
        if like is None and result_layout.outline(layout) == result_layout.outline(self.x_layout):
            like = self.like.x if self.is_whole else self.like
        skipped_axes = np.ndim(self.like.fun) if self.is_whole else 0
        return result_layout.rebuild(layout, self.arrays, like, skipped_axes)
