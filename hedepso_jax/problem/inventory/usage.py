"""Which names the user's code reads, and which it writes, as its bytecode shows."""

import dis
import functools
import inspect
from collections.abc import Iterable
from types import CodeType
from typing import NamedTuple

from hedepso_jax.problem import user_code

# An expression such as `self.calls["f"]`, as ("self", "calls", "'f'"). Other subscripts drop out.
Chain = tuple[str, ...]

_MUTATORS = {"append", "appendleft", "extend", "add", "update", "write", "setdefault", "clear"}
_LOADS = ("LOAD_FAST", "LOAD_GLOBAL", "LOAD_DEREF", "STORE_FAST_LOAD_FAST")


class Usage(NamedTuple):
    """Of one function. `names` has its attributes, globals and text, which `getattr` may use."""

    names: frozenset[str]
    globals: frozenset[str]
    reads: frozenset[Chain]
    writes: frozenset[Chain]
    written_variables: frozenset[str]


def _key(before: list[dis.Instruction]) -> Chain:
    """The text by which a subscript looks up, if it is a constant."""
    step = next(step for step in reversed(before) if step.opname != "COPY")
    is_text = step.opname == "LOAD_CONST" and isinstance(step.argval, str)
    return (repr(step.argval),) if is_text else ()


def _chains(steps: list[dis.Instruction]) -> tuple[set[Chain], set[Chain]]:
    """What is read and what is written. The parts of one expression begin at the same place."""
    reads: set[Chain] = set()
    writes: set[Chain] = set()
    begun: dict[object, Chain] = {}
    loaded: dict[object, Chain] = {}  # `a.b += 1` stores to the very span that it loaded
    chain: Chain = ("",)
    for index, step in enumerate(steps):
        name, span = step.opname, step.positions
        start = span and (span.lineno, span.col_offset)
        owner, before = begun.get(start, chain), steps[max(index - 3, 0) : index]
        if name.startswith(_LOADS):
            chain = (step.argval if isinstance(step.argval, str) else step.argval[-1],)
        elif name in ("LOAD_ATTR", "LOAD_METHOD"):
            chain = (*owner, step.argval)
            if step.argval in _MUTATORS:
                writes.add(owner)
        elif name == "BINARY_SUBSCR" or (name == "BINARY_OP" and step.argrepr == "[]"):
            chain = owner + _key(before)
        else:
            if name in ("STORE_ATTR", "STORE_SUBSCR"):
                last = (step.argval,) if name == "STORE_ATTR" else _key(before)
                writes.add(loaded.get(span, owner + last))
            elif name in ("STORE_GLOBAL", "STORE_DEREF"):
                writes.add((step.argval,))
            continue
        begun[start] = loaded[span] = chain
        reads.add(chain)
    return reads, writes


@functools.lru_cache(maxsize=1024)
def of(code: CodeType) -> Usage:
    """What a function and those inside it use."""
    steps = list(user_code.instructions(code))
    reads, writes = _chains(steps)
    arguments = inspect.getargs(code).args
    rebound = {s.argval for s in steps if s.opname in ("STORE_FAST", "STORE_DEREF")}
    local = {*code.co_varnames, *code.co_cellvars} - (set(arguments) - rebound)
    # The `self` of one class is not that of another.
    home = code.co_qualname.rpartition(".")[0]

    def placed(chains: set[Chain]) -> frozenset[Chain]:
        return frozenset((home if c[0] == "self" else "", *c) for c in chains if len(c) > 1)

    texts = (
        part
        for step in steps
        if not step.opname.startswith(("STORE", "LOAD_FAST"))
        for part in (step.argval if isinstance(step.argval, tuple) else (step.argval,))
    )
    return Usage(
        names=frozenset(text for text in texts if isinstance(text, str)),
        globals=frozenset(step.argval for step in steps if step.opname == "LOAD_GLOBAL"),
        reads=placed(reads),
        writes=placed(writes),
        written_variables=frozenset(chain[0] for chain in writes if len(chain) == 1) - local,
    )


def written_members(usages: Iterable[Usage]) -> set[str]:
    """The attributes and keys that are written. `model.c = config.c` does not make `c` one."""
    reads: set[Chain] = set()
    writes: set[Chain] = set()
    for usage in usages:
        reads |= usage.reads
        writes |= usage.writes
    return {chain[-1] for chain in writes} - {chain[-1] for chain in reads - writes}
