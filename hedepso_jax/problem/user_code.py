"""Reading the user's own code: which it is, what it says, and what it refers to."""

import ast
import dis
import functools
import inspect
import linecache
import sysconfig
import textwrap
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

_LIBRARIES = (
    str(Path(__file__).parents[1]),
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
)
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
_CHANGES_IN_PLACE = {"append", "extend", "add", "update", "write"}


@functools.cache
def is_own_file(file: str) -> bool:
    """Whether a source file is the user's, and not a library's."""
    is_installed = file.startswith(_LIBRARIES) or _LIBRARY_FOLDERS & set(Path(file).parts)
    return not is_installed and not file.startswith("<frozen")


def last_own_frame(error: BaseException) -> traceback.FrameSummary | None:
    """The last line of the user's that an error passed through."""
    frames = reversed(traceback.extract_tb(error.__traceback__))
    return next((frame for frame in frames if is_own_file(frame.filename)), None)


def is_own(thing: object) -> bool:
    """Whether a class or module is the user's, and not a library's."""
    module = inspect.getmodule(thing)
    if module is None or module.__name__ == "__main__":
        return True
    return is_own_file(getattr(module, "__file__", None) or _LIBRARIES[0])


def attributes(kind: type) -> list[object]:
    """A class's methods and constants. The values of its settings are recorded apart."""
    fields = getattr(kind, "__dataclass_fields__", {})
    return [
        (name, value)
        for name, value in sorted(vars(kind).items())
        if name not in fields and (name == "__call__" or not name.startswith(("__", "_abc_")))
    ]


def source(function: FunctionType) -> object:
    """What a function says, without its comments, docstrings and layout."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(code)))
    except (OSError, SyntaxError):
        tree = None
    if tree is None or code.co_name == "<lambda>":  # whose line holds other things too
        return [
            (step.opname, None if isinstance(step.argval, CodeType) else step.argval)
            for step in instructions(code)
        ]
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function and of the functions inside it."""
    for step in dis.get_instructions(code):
        yield step
        if isinstance(step.argval, CodeType):
            yield from instructions(step.argval)


def _changed_in_place(steps: list[dis.Instruction]) -> set[str]:
    """The names that begin an expression such as `log.append(x)` or `calls["f"] += 1`."""

    def start(step: dis.Instruction) -> object:
        return step.positions and (step.positions.lineno, step.positions.col_offset)

    changes = {
        start(step)
        for step in steps
        if step.opname == "STORE_SUBSCR"
        or (step.opname in ("LOAD_ATTR", "LOAD_METHOD") and step.argval in _CHANGES_IN_PLACE)
    }
    loads = (step for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"))
    return {step.argval for step in loads if start(step) in changes}


def references(function: FunctionType) -> list[object]:
    """What a function reads from outside, apart from the counters and logs that it writes."""
    steps = list(instructions(function.__code__))
    names = {step.argval for step in steps if isinstance(step.argval, str)}
    written = {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    changed = _changed_in_place(steps)
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    found = {name: function.__globals__[name] for name in read & function.__globals__.keys()}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        found[name] = cell.cell_contents
    for name, module in list(found.items()):
        if isinstance(module, ModuleType) and is_own(module):
            found |= {f"{name}.{part}": vars(module)[part] for part in names & vars(module).keys()}
    return [
        value
        for name, value in sorted(found.items())
        if name not in written
        and not (name.partition(".")[0] in changed and isinstance(value, list | dict | set))
    ]
