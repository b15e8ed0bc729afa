"""Digests by which stored work recognises code and data.

Studies store `of`. Checkpoints store `of_leaves` and `name_of`. None of them may change for
anything that an earlier release could digest, or what that release stored would be refused.

An object of this package that is not an array, such as a marker in bounds, enters every digest by
having a method `__digest_parts__`, which returns the numbers and text that define it.
"""

import functools
import hashlib
from collections.abc import Iterable, Iterator, Mapping
from types import FunctionType, MethodType

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree
from hedepso_jax.problem import user_code
from hedepso_jax.problem.problem import Problem

LENGTH = 16

# Stored digests of a Problem hold these parts, in this order, whatever else it has or lacks today.
_PROBLEM_LEAVES = ("function", "box", "data", "conditions", "integrality", "offset", "optimum")
_PROBLEM_ATTRIBUTES = (  # of a user's subclass, which is no pytree
    *("box", "offset", "optimum", "name", "integrality", "function", "data", "_given_args"),
    *("ticket", "mesh", "conditions"),
)
_RESULT_LEAVES = ("x", "fun", "violation", "nfev", "njev", "nit", "status", "history")
_PROBLEM_CONSTANTS = {"ticket": np.int32(0), "mesh": None}


def of(*things: object) -> str:
    """A digest of data, and of functions and classes with whatever of the user's they refer to.

    Comments, docstrings and layout do not count.
    """
    return _hash(part + b"\0" for part in _parts(things, {}))


def of_leaves(tree: PyTree) -> str:
    """A digest of the arrays, numbers, text and markers in a pytree. Code does not count."""
    return _hash(
        part
        for leaf in leaves(tree)
        if isinstance(leaf, str | bytes) or trees.is_numeric(leaf) or hasattr(leaf, "__array__")
        for part in _array_parts(leaf)
    )


class Adapter(functools.partial[object]):
    """One of our functions around a user's, which is its first argument and stands for it."""


def name_of(function: object) -> str:
    """What stands for a function that may be mended: its name. A lambda has only its code."""
    if isinstance(function, Adapter):
        return name_of(function.args[0])
    if isinstance(function, functools.partial):
        return f"{name_of(function.func)} with {of_leaves((function.args, function.keywords))}"
    if _name(function) != "<lambda>":
        return _name(function)
    code, defaults = function.__code__, function.__defaults__  # type: ignore[attr-defined]
    return f"lambda {of_leaves((code.co_names, code.co_consts, code.co_code, defaults))}"


def leaves(tree: PyTree) -> list[object]:
    """The leaves of a pytree, with each Problem and each marker spelt out as digests hold it."""
    found: list[object] = []
    for leaf in jax.tree.leaves(
        tree, is_leaf=lambda x: type(x) in (Problem, Result) or _is_marker(x)
    ):
        if type(leaf) is Problem:
            found += leaves([getattr(leaf, name) for name in _PROBLEM_LEAVES])
            found.append(_PROBLEM_CONSTANTS["ticket"])
        elif type(leaf) is Result:
            found += leaves([getattr(leaf, name) for name in _RESULT_LEAVES])
        elif _is_marker(leaf):
            found += [type(leaf).__name__, *leaves(leaf.__digest_parts__())]
        else:
            found.append(leaf)
    return found


def _is_marker(thing: object) -> bool:
    return hasattr(type(thing), "__digest_parts__")


def _name(thing: object) -> str:
    return getattr(thing, "__name__", type(thing).__name__)


def _hash(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()[:LENGTH]


def _array_parts(data: object) -> tuple[bytes, bytes]:
    """An array's type and shape, and its contents."""
    if trees.is_key(data):
        data = jax.random.key_data(data)
    array = np.asarray(data)
    contents = repr(array.tolist()).encode() if array.dtype == object else array.tobytes()
    return f"{array.dtype}{array.shape}".encode(), contents


def _parts(thing: object, seen: dict[int, object]) -> Iterator[bytes]:
    if _is_marker(thing):
        yield from _parts(tuple(leaves(thing)), seen)
    elif isinstance(thing, int | float | complex | str | bytes | None):
        yield str(thing.hex() if isinstance(thing, bytes) else thing).encode()
    elif isinstance(thing, jax.Array) or (
        hasattr(thing, "__array__") and not isinstance(thing, type)
    ):
        yield from _array_parts(thing)
    elif id(thing) not in seen or isinstance(thing, tuple):
        seen[id(thing)] = thing  # kept alive, so that no other object gets its id
        for member in _members(thing):
            yield from _parts(member, seen)


def _instance_attributes(thing: object) -> dict[str, object] | None:
    found = getattr(thing, "__dict__", None)
    if found is None or not isinstance(thing, Problem):
        return found
    present = found | _PROBLEM_CONSTANTS
    ours = vars(Problem(abs, [(0, 1)])) | _PROBLEM_CONSTANTS
    released = {name: present[name] for name in _PROBLEM_ATTRIBUTES if name in present}
    return released | {name: value for name, value in found.items() if name not in ours}


def _members(thing: object) -> list[object]:
    if isinstance(thing, list | tuple):
        return list(thing)
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, set | frozenset):
        return [*sorted(map(of, thing))]
    if isinstance(thing, trees.Static):
        return [thing.content]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, property):
        return [thing.fget]
    if isinstance(thing, type):
        return [user_code.attributes(kind) for kind in thing.__mro__ if user_code.is_own(kind)]
    if isinstance(thing, FunctionType) and user_code.is_own_file(thing.__code__.co_filename):
        defaults = thing.__defaults__, thing.__kwdefaults__
        return [user_code.source(thing), *defaults, *user_code.references(thing)]
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    if user_code.is_own(type(thing)):
        return [type(thing), _instance_attributes(thing)]
    return [leaf for leaf in leaves(thing) if leaf is not thing] or [_name(thing)]
