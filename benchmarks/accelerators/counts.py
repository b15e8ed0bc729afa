"""The kernels, memory and traffic of a compiled program, read from its text.

The body of a loop and each side of a branch count once, however often they run.
"""

import math
import re
from typing import NamedTuple

# These compute nothing, or only steer.
FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}
STEERING = {"while", "conditional", "call"}
CALLED = r"(?:body|condition|to_apply|\w+_computation)=(%[\w.-]+)|branch_computations=\{(.*?)\}"
INSTRUCTION = r"\s*(?:ROOT )?(%[\w.-]+) = (.*?) ([a-z][a-z-]*)\((.*?)\)(?:, (.*))?$"


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list
    attributes: str


class Counts(NamedTuple):
    """`waits` are the loops and branches within a loop, and that loop, for which a GPU stops."""

    kernels: int
    waits: int
    memory: int
    traffic: float


def computations(text):
    """The instructions of each computation, by its name. The program's own is "ENTRY"."""
    found = {}
    for line in text.splitlines():
        if line.endswith("{") and not line.startswith(" "):
            body = found.setdefault(line.split()[0], [])
        elif match := re.match(INSTRUCTION, line):
            name, shape, kind, operands, attributes = match.groups("")
            operands = re.findall(r"%[\w.-]+", operands)
            body.append(Instruction(name, shape, kind, operands, attributes))
    return found


def size_of(shape):
    """In bytes, without any padding."""
    return sum(
        int(bits or 8) // 8 * math.prod(int(length) for length in lengths.split(",") if length)
        for bits, lengths in re.findall(r"\b[a-z]+(\d*)\[([\d,]*)\]", shape)
    )


def executed(parts, name="ENTRY", depth=0):
    """Each instruction that is run, the bytes of its operands and results, and its loops' depth."""
    sizes = {each.name: size_of(each.shape) for each in parts[name]}
    for each in parts[name]:
        yield each, sum(sizes[array] for array in {each.name, *each.operands}), depth
        if each.kind in STEERING:
            called = " ".join(map("".join, re.findall(CALLED, each.attributes)))
            for inner in re.findall(r"%[\w.-]+", called):
                yield from executed(parts, inner, depth + (each.kind == "while"))


def is_kernel(instruction):
    return instruction.kind not in FREE | STEERING and not instruction.kind.endswith("-done")


def is_wait(instruction, depth):
    """XLA's GPU runtime copies a predicate to the host, unless it knows a loop's length."""
    if instruction.kind == "while":
        return "known_trip_count" not in instruction.attributes
    return instruction.kind == "conditional" and depth > 0


def of(compiled, platform):
    """A TPU's compiler reports the traffic. For a GPU it is each kernel's operands and results."""
    steps = list(executed(computations(compiled.as_text())))
    moved = [size for each, size, _ in steps if is_kernel(each)]
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return Counts(
        kernels=len(moved),
        waits=sum(is_wait(each, depth) for each, _, depth in steps),
        memory=held + memory.temp_size_in_bytes,
        traffic=compiled.cost_analysis()["bytes accessed"] if platform == "tpu" else sum(moved),
    )
