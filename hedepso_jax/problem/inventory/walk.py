"""Finding every value that some functions and their arguments lead to, each under its path."""

import collections
import contextlib
import functools
import inspect
import json
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from types import CodeType, FunctionType, MappingProxyType, MethodType
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.problem import digests, user_code
from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.inventory import reflection, usage, values
from hedepso_jax.problem.inventory.values import Entry
from hedepso_jax.problem.problem import Problem

_MOST_LISTED = 40  # a container with more members gets one entry for them all
_MOST_VISITS = 4  # to one object, so that a dense graph of them takes linear time
_MOST_DEPTH = 60
_MOST_LIBRARY_DEPTH = 3

_OURS = __name__.partition(".")[0]
# The rest of the standard library's objects are locks, files, pools, loggers and the like.
_STANDARD_DATA = {"types", "argparse", "collections", "configparser", "string"}
_READS_ANY_ATTRIBUTE = {"getattr", "vars", "__dict__", "asdict", "astuple", "dump", "dumps"}
_CONSTRUCTORS = {"__init__", "__post_init__", "__new__"}
_CALLED_UNNAMED = re.compile(
    "__(call|getitem|getattr|iter|next|len|contains|enter|exit|array|r?(add|sub|mul|matmul))__"
)
_SEQUENCES = (list, tuple, collections.deque)
_MAPPINGS = (dict, MappingProxyType, np.lib.npyio.NpzFile)


class Place(NamedTuple):
    """Where a value lies, and what a change in it means.

    `is_given`: it is an argument, or part of one. `is_sure`: the code reads it and leaves it as it
    is. `is_called`: it is the objective or a constraint itself, which may be mended.
    """

    path: str
    is_given: bool = True
    is_sure: bool = True
    is_called: bool = False
    library_depth: int = 0

    def at(self, step: str, **changes: Any) -> "Place":
        return self._replace(path=self.path + step, is_called=False)._replace(**changes)


class Roots(NamedTuple):
    """`functions` are called as `function(x, *args)`. `given` is any other data, by its name."""

    functions: Mapping[str, object]
    args: Sequence[object] = ()
    given: Mapping[str, object] = MappingProxyType({})


def _is_blank(thing: object) -> bool:
    """Whether it looks like a counter, a log or a cache that nothing has been put in."""
    if isinstance(thing, (*_SEQUENCES, set, dict)):
        members = thing.values() if isinstance(thing, dict) else thing
        return all(isinstance(member, values.PLAIN) and not member for member in members)
    return isinstance(thing, values.PLAIN) and not thing


class Walk:
    """`entries` by their paths, and the paths that the code itself `writes`.

    With `has_code`, the text of every function counts. `is_watched` says that the caller will see
    for itself what changes while the functions run, so that less has to be guessed.
    """

    def __init__(self, roots: Roots, has_code: bool, is_watched: bool) -> None:
        self._has_code, self._is_watched = has_code, is_watched
        self._usages: dict[CodeType, usage.Usage] = {}
        self._arrays: dict[int, tuple[object, list[object]]] = {}
        # The code says which attributes matter, and they lead to more code.
        known = -1
        while known < len(self._usages):
            known = len(self._usages)
            self._walk(roots)

    def _walk(self, roots: Roots) -> None:
        self.entries: dict[str, Entry] = {}
        self.writes: set[str] = set()
        self._read = set().union(*(each.names for each in self._usages.values()))
        self._written = usage.written_members(
            each for code, each in self._usages.items() if code.co_name not in _CONSTRUCTORS
        )
        self._visits: dict[int, tuple[object, int]] = {}
        self._open: list[int] = []
        self._globals: dict[tuple[int, str], str] = {}
        written = set().union(*map(reflection.written_arguments, roots.functions.values()))
        for index, argument in enumerate(roots.args):
            self._member(argument, Place(f"args[{index}]"), index in written)
        if roots.args:
            self._note(Place("len(args)"), values.exact(len(roots.args)))
        for name, thing in roots.given.items():
            self._visit(thing, Place(name))
        for name, function in roots.functions.items():
            self._visit(function, Place(name, is_called=True))

    def _note(self, place: Place, entry: Entry) -> None:
        # A number that a function holds may be a timeout or a switch. An array is its data.
        is_clear = place.is_sure and (
            entry.shown == values.ARRAY or (place.is_given and not place.library_depth)
        )
        core = entry.core if is_clear else ""
        self.entries[place.path] = Entry(entry.whole, core, entry.shown, place.is_given)

    def _member(self, thing: object, place: Place, is_written: bool) -> None:
        if is_written and (not self._is_watched or _is_blank(thing)):
            self.writes.add(place.path)
        elif is_written and isinstance(thing, dict):  # it may gain keys, beside its constants
            self._visit(thing, place)
            if keys := self.entries.get(f"{place.path}.keys()"):
                self.entries[f"{place.path}.keys()"] = keys._replace(core="")
        else:
            self._visit(thing, place._replace(is_sure=False) if is_written else place)

    def _visit(self, thing: object, place: Place) -> None:
        self._open.append(id(thing))
        try:
            if entry := values.scalar(thing):
                self._note(place, entry)
            elif self._may_enter(thing):
                self._enter(thing, place)
            else:
                self._note_type(thing, place)
        except Exception:  # whatever cannot be read counts by its type
            self._note_type(thing, place)
        finally:
            self._open.pop()

    def _note_type(self, thing: object, place: Place) -> None:
        self._note(place, values.exact(name := type(thing).__name__, shown=f"a {name}"))

    def _may_enter(self, thing: object) -> bool:
        if len(self._open) > _MOST_DEPTH or id(thing) in self._open[:-1]:
            return False
        if isinstance(thing, tuple) or values.is_array(thing):
            return True
        count = self._visits.get(id(thing), (thing, 0))[1]
        self._visits[id(thing)] = thing, count + 1  # kept alive, so that no other gets its id
        return count < _MOST_VISITS

    def _enter(self, thing: Any, place: Place) -> None:
        kind = type(thing)
        if isinstance(thing, trees.Static | HostFunction):
            self._visit(thing.content if isinstance(thing, trees.Static) else thing.fun, place)
        elif isinstance(thing, Problem):
            self._problem(thing, place)
        elif isinstance(thing, type) or inspect.ismodule(thing):
            self._namespace(thing, place)
        elif isinstance(thing, (*_SEQUENCES, *_MAPPINGS, set, frozenset)):
            self._container(thing, place)
            if user_code.is_own(kind):
                self._object(thing, place.at(".__class__"))
        elif isinstance(thing, functools.partial):
            self._partial(thing, place)
        elif isinstance(thing, MethodType):
            self._visit(thing.__func__, place.at(".__func__", is_called=place.is_called))
            self._visit(thing.__self__, place)
        elif inspect.isbuiltin(thing) and isinstance(thing.__self__, dict | list | np.ndarray):
            self._visit((thing.__name__, thing.__self__), place)
        elif isinstance(thing, FunctionType):
            self._function(thing, place)
        elif user_code.is_own(kind) or kind.__name__ in ("SimpleNamespace", "Namespace"):
            self._object(thing, place)
        elif values.is_array(thing):
            self._array(thing, place)
        elif callable(thing) and hasattr(thing, "__wrapped__"):
            self._visit(thing.__wrapped__, place)
        elif values.library_of(kind) == _OURS:
            for name, value in sorted(reflection.attributes(thing).items()):
                is_called = place.is_called and callable(value)
                self._visit(value, place.at(f".{name}", is_called=is_called))
        else:
            self._library_object(thing, place)

    def _gathered(self, visit: Callable[[], object]) -> list[Entry]:
        """The entries that a visit finds, which are not listed."""
        listed, self.entries = (self.entries, set(self.writes)), {}
        try:
            visit()
            return list(self.entries.values())
        finally:
            self.entries, self.writes = listed

    def _summary(self, thing: object, place: Place) -> Entry:
        """One entry for a value and all its parts."""
        found = self._gathered(lambda: self._visit(thing, place))
        return found[0] if len(found) == 1 else _joined(found)

    def _array(self, thing: object, place: Place) -> None:
        if id(thing) not in self._arrays:
            self._arrays[id(thing)] = thing, list(values.array_parts(thing))
        parts = [self._summary(part, Place("")) for part in self._arrays[id(thing)][1]]
        self._note(place, _joined(parts)._replace(shown=values.ARRAY))

    def _container(self, thing: Any, place: Place) -> None:
        if isinstance(thing, _MAPPINGS):
            self._mapping(thing, place)
        elif isinstance(thing, set | frozenset):
            members = sorted(self._summary(member, place) for member in thing)
            self._note(place, _joined(members))
        else:
            fields = getattr(thing, "_fields", None)
            self._note(place, values.exact(len(thing), fields, shown=f"{len(thing)} items"))
            self._members([(f"{i}", member) for i, member in enumerate(thing)], place, ".items()")

    def _mapping(self, thing: Mapping[Any, Any], place: Place) -> None:
        def label(key: object) -> str:
            is_legible = type(key) in (str, *values.PLAIN)
            return repr(key) if is_legible else f"<{self._summary(key, Place('')).whole}>"

        members = [(label(key), value) for key, value in thing.items()]
        if not isinstance(thing, collections.OrderedDict):  # it may have been filled from a set
            members.sort(key=lambda member: member[0])
        keys = [key for key, _ in members if key not in self._written]
        self._note(place, values.exact("dict", shown="a dict"))
        self._note(place.at(".keys()"), values.exact(keys))
        self._members(members, place, ".values()")

    def _members(self, members: Collection[tuple[str, object]], place: Place, all_: str) -> None:
        def visit() -> None:
            for key, member in members:
                self._member(member, place.at(f"[{key}]"), key in self._written)

        if len(members) <= _MOST_LISTED:
            visit()
            return
        try:  # for plain data, this is many times as fast as a visit
            kept = [member for key, member in members if key not in self._written]
            self._visit(json.dumps(kept, sort_keys=True), place.at(all_))
        except (TypeError, ValueError):
            self.entries[place.path + all_] = _joined(self._gathered(visit), place.is_given)

    def _partial(self, thing: functools.partial, place: Place) -> None:
        self._visit(thing.func, place.at(".func", is_called=place.is_called))
        written = reflection.written_variables(thing.func)
        is_wrapper = place.is_called and values.library_of(thing.func) == _OURS
        names = reflection.parameters(thing.func) + [""] * len(thing.args)
        self._note(place, values.exact(len(thing.args), sorted(thing.keywords)))
        for index, argument in enumerate(thing.args):
            inner = place.at(f".args[{index}]", is_called=is_wrapper and callable(argument))
            self._member(argument, inner, names[index] in written)
        for name, argument in sorted(thing.keywords.items()):
            self._member(argument, place.at(f".keywords[{name!r}]"), name in written)

    def _problem(self, problem: Problem, place: Place) -> None:
        """How this package builds a problem may change between releases, but not this digest."""
        self._note(place, values.exact(problem.name, digests.of_leaves(problem)))
        if values.library_of(getattr(problem.fun, "func", problem.fun)) != _OURS or problem.is_host:
            self._visit(problem.fun, place.at(".fun", is_called=True))
            self._visit(problem.host_args or problem.args, place.at(".args"))

    def _function(self, function: FunctionType, place: Place) -> None:
        code = function.__code__
        cells = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not assigned yet
                cells[name] = cell.cell_contents
        if user_code.is_own_file(code.co_filename):
            self._own_function(function, cells, place)
        elif hasattr(function, "__wrapped__"):
            self._visit(function.__wrapped__, place)
        elif values.library_of(function) == _OURS:
            for name, value in cells.items():
                is_called = place.is_called and callable(value)
                self._visit(value, place.at(f".{name}", is_called=is_called))
        else:
            self._note_parts(function.__name__, cells.values(), place)

    def _own_function(self, function: FunctionType, cells: dict[str, object], place: Place) -> None:
        code, name = function.__code__, function.__name__
        used = self._usages.setdefault(code, usage.of(code))
        is_argument = place.is_given and not place.is_called
        if self._has_code or is_argument or (name == "<lambda>" and not place.is_called):
            text = values.digest(name, digests.of(user_code.source(function)))
            self._note(place, Entry(text, text if name == "<lambda>" else values.digest(name)))
            if place.is_called:
                self.entries[place.path] = Entry(text, "")
        elif not place.is_called:
            self._note(place, values.exact(name))
        defaults = zip(
            reversed(code.co_varnames[: code.co_argcount]),
            reversed(function.__defaults__ or ()),
            strict=False,
        )
        held = cells | dict(defaults) | (function.__kwdefaults__ or {})
        for key, value in sorted(held.items()):
            inner = place.at(f".{key}", is_given=is_argument)
            self._member(value, inner, key in used.written_variables)
        self._read_attributes(vars(function), place._replace(is_given=False), reads_all=False)
        for key in sorted(used.globals & function.__globals__.keys()):
            self._global(function.__globals__, key, key in used.written_variables)

    def _global(self, module: dict[str, object], name: str, is_written: bool) -> None:
        """Its path is the same whichever function reads it, so that it outlasts their mending."""
        is_new = (id(module), name) not in self._globals
        namesakes = sum(other == name for _, other in self._globals)
        path = self._globals.setdefault((id(module), name), f"global {name}" + "'" * namesakes)
        if is_new or is_written:
            self._member(module[name], Place(path, is_given=False), is_written)

    def _namespace(self, thing: Any, place: Place) -> None:
        """A class or a module."""
        name = thing.__name__
        is_own = user_code.is_own(thing)
        self._note(place, values.exact(name))
        if is_own and isinstance(thing, type):
            self._class_members(thing, self._read | _CONSTRUCTORS, place)
        elif is_own:
            self._read_attributes(vars(thing), place._replace(is_given=False), reads_all=False)

    def _object(self, thing: object, place: Place) -> None:
        kind, own = type(thing), reflection.attributes(thing)
        if place.is_called:
            place = place._replace(is_given=False)
        self._note_type(thing, place)
        has_library_code = user_code.is_own(kind) and any(
            values.library_of(base) not in sys.stdlib_module_names and not user_code.is_own(base)
            for base in kind.__mro__
        )
        is_pytree = not jax.tree_util.all_leaves([thing])
        reads_all = has_library_code or is_pytree or bool(self._read & _READS_ANY_ATTRIBUTE)
        self._read_attributes(own, place, reads_all)
        self._class_members(kind, self._read - own.keys(), place)

    def _read_attributes(self, found: Mapping[str, object], place: Place, reads_all: bool) -> None:
        for name, value in sorted(found.items()):
            is_read = name in self._read
            if not name.startswith("__") and (is_read or reads_all or place.is_given):
                is_sure = place.is_sure and (is_read or (reads_all and place.is_given))
                self._member(value, place.at(f".{name}", is_sure=is_sure), name in self._written)

    def _class_members(self, kind: type, named: Collection[str], place: Place) -> None:
        """The constants that the code reads, and the methods that it may call."""
        for depth, base in enumerate(filter(user_code.is_own, kind.__mro__)):
            for name, member in sorted(vars(base).items()):
                if name not in named and not _CALLED_UNNAMED.fullmatch(name):
                    continue
                inner = place.at(f".{name}" + "'" * depth)
                if (method := reflection.function_of(member)) is not None:
                    self._visit(method, inner._replace(is_called=True, is_given=False))
                elif not name.startswith("__") and not hasattr(type(member), "__get__"):
                    self._member(member, inner, name in self._written)

    def _library_object(self, thing: object, place: Place) -> None:
        kind = type(thing)
        library = values.library_of(kind)
        if place.is_called:
            place = place._replace(is_given=False)
        is_opaque = (library in sys.stdlib_module_names and library not in _STANDARD_DATA) or (
            place.library_depth >= _MOST_LIBRARY_DEPTH
        )
        name = getattr(thing, "__name__", None) if callable(thing) else None
        parts = {} if is_opaque else reflection.attributes(thing)
        if not place.library_depth:  # such as the user's own class, from an installed package
            named = {key: parts[key] for key in self._read & parts.keys()}
            self._read_attributes(named, place, reads_all=False)
        self._note_parts(name if isinstance(name, str) else kind.__name__, parts.values(), place)

    def _note_parts(self, name: str, parts: Iterable[object], place: Place) -> None:
        """A library's object, whose private names and order may change with its version."""
        inner = place.at("", library_depth=place.library_depth + 1)
        found = sorted(self._summary(part, inner) for part in parts)
        arrays = sorted(entry.core for entry in found if entry.core)
        is_clear = place.is_sure and place.is_given and (arrays or not place.library_depth)
        core = values.digest(name, arrays) if is_clear else ""
        whole = values.digest(name, [entry.whole for entry in found])
        self.entries[place.path] = Entry(whole, core, f"a {name}", place.is_given)


def _joined(entries: Sequence[Entry], is_given: bool = False) -> Entry:
    cores = [entry.core for entry in entries if entry.core]
    core = values.digest(cores) if cores or not entries else ""
    return Entry(values.digest([entry.whole for entry in entries]), core, "", is_given)
