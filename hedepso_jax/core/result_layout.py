"""A pytree as a layout, which JSON can hold, and named arrays; and the way back.

A layout is a dict whose "kind" is one of these:

    array                     "entry" names it among the arrays; it has a "dtype" and a "shape"
    value                     "value" is None, a number, a flag or text
    function                  nothing: code is never stored
    list, tuple               "items" holds their layouts
    dict, named               "keys" and "items"
    object                    any other node: its "class", and its leaves as "items" under their
                              paths as "keys"
"""

import re
from typing import Any, TypeAlias

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.named import Named
from hedepso_jax.core.types import PyTree

Layout: TypeAlias = dict[str, Any]
Arrays: TypeAlias = dict[str, np.ndarray]

_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple}
_MAPPINGS: dict[str, type] = {"dict": dict, "named": Named}
_KINDS = {kind: name for name, kind in (_SEQUENCES | _MAPPINGS).items()}


class Mismatch(ValueError):
    """A template does not have the structure that was stored."""


def describe(tree: PyTree, name: str, arrays: Arrays) -> Layout:
    """The layout of `tree`. Its arrays are added to `arrays`, under names that extend `name`."""
    kind = _KINDS.get(type(tree))
    if kind in _SEQUENCES:
        items = [describe(item, f"{name}.{place}", arrays) for place, item in enumerate(tree)]
        return {"kind": kind, "items": items}
    if kind in _MAPPINGS and all(isinstance(key, str | int) for key in tree):
        words = (re.sub(r"\W", "_", str(key)) for key in tree)
        items = [
            describe(v, f"{name}.{w}", arrays) for w, v in zip(words, tree.values(), strict=True)
        ]
        return {"kind": kind, "keys": list(tree), "items": items}
    if tree is None or jax.tree_util.all_leaves([tree]):
        return _describe_leaf(tree, name, arrays)
    leaves = {path: leaf for path, leaf in _by_path(tree).items() if not callable(leaf)}
    return describe(leaves, name, arrays) | {"kind": "object", "class": type(tree).__name__}


def rebuild(layout: Layout, arrays: Arrays, like: PyTree = None, skipped_axes: int = 0) -> PyTree:
    """Undo `describe`. An object becomes a dict by path, unless `like` has one in its place.

    The first `skipped_axes` of the arrays in `like` count runs, so their lengths are free.
    """
    kind = layout["kind"]
    if kind == "function":
        return like
    if kind == "value":
        return layout["value"]
    if kind == "array":
        if like is not None and not jax.tree_util.all_leaves([like]):
            raise Mismatch(f"it has a {type(like).__name__} where the file has an array")
        return _array(layout, arrays)
    items = layout["items"]
    keys: Any = range(len(items)) if kind in _SEQUENCES else layout["keys"]
    templates = [None] * len(items)
    if like is not None and kind != "object":
        templates = _parts(like, kind, list(keys))
    parts = [rebuild(i, arrays, t, skipped_axes) for i, t in zip(items, templates, strict=True)]
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](parts)
    stored = dict(zip(keys, parts, strict=True))
    if kind == "object":
        return stored if like is None else _filled(like, stored, layout["class"], skipped_axes)
    return _MAPPINGS[kind](stored)


def outline(layout: Layout) -> object:
    """What two layouts share if their pytrees differ in their leaves alone."""
    if "items" not in layout:
        return None
    keys = layout.get("keys", range(len(layout["items"])))
    return layout.get("class"), dict(zip(keys, map(outline, layout["items"]), strict=True))


def _describe_leaf(leaf: Any, name: str, arrays: Arrays) -> Layout:
    if leaf is None or type(leaf) in (bool, int, float, str):
        return {"kind": "value", "value": leaf}
    if callable(leaf):
        return {"kind": "function"}
    if trees.is_key(leaf):
        raise TypeError(f"{name} is a random key, which cannot be saved. Use jax.random.key_data.")
    array = np.asarray(leaf)
    if array.dtype.hasobject:
        raise TypeError(
            f"{name} holds Python objects ({type(leaf).__name__}), which only pickle could save. "
            "Replace them with numbers or text, by dataclasses.replace."
        )
    entry = name[:200]
    while entry in arrays:
        entry += "_"
    # NumPy's files cannot name the types that JAX adds, such as bfloat16, but can hold their bits.
    is_added = array.dtype.isbuiltin == 2
    arrays[entry] = array.view(f"u{array.itemsize}") if is_added else array
    dtype = array.dtype.name if is_added else array.dtype.str
    return {"kind": "array", "entry": entry, "dtype": dtype, "shape": list(array.shape)}


def _array(layout: Layout, arrays: Arrays) -> np.ndarray:
    array, dtype = arrays[layout["entry"]], np.dtype(layout["dtype"])
    if dtype.isbuiltin == 2:
        array = array.view(dtype)
    if array.dtype != dtype or list(array.shape) != layout["shape"]:
        raise ValueError(f"{layout['entry']} has lost its shape or its type")
    return array


def _by_path(tree: PyTree) -> dict[str, Any]:
    """The leaves under paths such as "layers.0.weight", or under their places if two are alike."""
    leaves = jax.tree.leaves_with_path(tree)
    named = {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
    if len(named) == len(leaves):
        return named
    return {str(place): leaf for place, (_, leaf) in enumerate(leaves)}


def _parts(like: PyTree, kind: str, keys: list[Any]) -> list[PyTree]:
    if kind in _SEQUENCES and type(like) in (list, tuple) and len(like) == len(keys):
        return list(like)
    if kind in _MAPPINGS and isinstance(like, dict) and set(like) == set(keys):
        return [like[key] for key in keys]
    stored = f"a {kind} of {len(keys)}" if kind in _SEQUENCES else f"a dict of {keys}"
    raise Mismatch(f"it has {jax.tree.structure(like)} where the file has {stored}")


def _filled(like: PyTree, stored: dict[str, Any], class_name: str, skipped_axes: int) -> PyTree:
    """`like` around the stored leaves. It keeps those of its own that are not numbers."""
    leaves = _by_path(like)
    for path in stored:
        if path not in leaves:
            raise Mismatch(f"it lacks {path!r}, which the saved {class_name} has")
    for path, leaf in leaves.items():
        if path not in stored and trees.is_numeric(leaf):
            raise Mismatch(f"it has {path!r}, which the saved {class_name} lacks")
        wanted, found = getattr(leaf, "shape", ())[skipped_axes:], np.shape(stored.get(path, 0))
        if wanted and found[-len(wanted) :] != wanted:
            raise Mismatch(f"its {path!r} has shape {wanted}, and the saved one has {found}")
    return jax.tree.unflatten(jax.tree.structure(like), (leaves | stored).values())
