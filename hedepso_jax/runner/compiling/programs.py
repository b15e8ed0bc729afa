"""Compiled programs: made in the background, and kept in memory."""

import dataclasses
import functools
import os
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, forms, trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.runner.compiling import xla_options
from hedepso_jax.runner.compiling.xla_options import Options
from hedepso_jax.runner.devices.memory import TooLarge, is_out_of_memory, refuse_if_too_large

Kept = TypeVar("Kept")

_SHRINK = (
    "The objective is evaluated for a whole population at once: use a smaller population_size, or "
    "less data in args."
)


class Shelf(Generic[Kept]):
    """Keeps the things that were used last, so that a loop over new objectives does not grow."""

    def __init__(self, size: int) -> None:
        self._slot: Any = functools.lru_cache(size)(lambda _: [])
        self.clear = self._slot.cache_clear

    def __len__(self) -> int:
        return self._slot.cache_info().currsize

    def get(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        if not (slot := self._slot(key)):
            slot.append(make())
        return slot[0]


def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """That of an array, of a number or of a shape."""
    if hasattr(leaf, "dtype"):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
    return jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(np.result_type(leaf)))


@dataclasses.dataclass(frozen=True)
class Signature:
    """What a program depends on: the structure and shapes of its inputs, and JAX's modes."""

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    precision: np.dtype
    forms: str | None

    @classmethod
    def of(cls, inputs: PyTree) -> "Signature":
        leaves, structure = jax.tree.flatten(inputs)
        return cls(structure, tuple(map(shape_of, leaves)), checks.float_type(), forms.platform())

    def zeros(self) -> PyTree:
        """NumPy arrays of these shapes, in this structure."""
        return self.structure.unflatten(
            (jnp if trees.is_key(leaf) else np).zeros(leaf.shape, leaf.dtype)
            for leaf in self.leaves
        )

    def shapes(self) -> PyTree:
        return self.structure.unflatten(self.leaves)


@functools.cache
def _threads(process: int) -> ThreadPoolExecutor:
    """A pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(4, thread_name_prefix="hedepso-compile")


class Program(NamedTuple):
    """A function of flat arrays, whose outputs' structure and shapes are known before it is ready.

    JAX never sees the structure of its inputs, since JAX's own caches would keep that alive.
    Each array that it returns takes time, so it leaves out those that it was given: `sources` are
    the places of the outputs' leaves among its inputs and then its results.
    """

    compiled: Future[jax.stages.Compiled]
    outputs: Signature
    sources: list[int]

    def __call__(self, leaves: list[Any]) -> list[Any]:
        """The leaves of its outputs, once it is compiled."""
        pool = leaves + self.compiled.result()(*leaves)
        return [pool[place] for place in self.sources]


def compile_program(
    function: Callable[..., PyTree],
    inputs: Signature,
    device: jax.Device,
    options: Options,
    shardings: tuple[Sequence[jax.sharding.Sharding], jax.sharding.Sharding] | None = None,
    donated: Sequence[int] = (),
    room: float = 1,
) -> Program:
    """Trace `function(*inputs)` now, so that any fault shows, and compile it in the background.

    `shardings` are those of each input and of all outputs; by default all are on `device`.
    A program that has them returns every output itself. It may use the share `room` of the memory.
    """
    outputs, sources = [], []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        found = function(*inputs.structure.unflatten(leaves))
        outputs.append(Signature.of(found))
        places = {} if shardings else {id(leaf): place for place, leaf in enumerate(leaves)}
        results: list[jax.Array] = []
        for leaf in jax.tree.leaves(found):
            sources.append(places.get(id(leaf), len(leaves) + len(results)))
            results += [] if id(leaf) in places else [leaf]
        return results

    flat.__name__ = getattr(getattr(function, "func", function), "__name__", "program")
    here = jax.sharding.make_single_device_sharding(device)
    of_inputs, of_outputs = shardings or ([here] * len(inputs.leaves), here)
    jitted = jax.jit(
        flat, in_shardings=tuple(of_inputs), out_shardings=of_outputs, donate_argnums=tuple(donated)
    )
    with forms.tracing_for(device.platform):
        lowered = jitted.lower(*inputs.leaves)

    def finish() -> jax.stages.Compiled:
        try:
            compiled = xla_options.compile_with(lowered, options)
        except jax.errors.JaxRuntimeError as error:
            if not is_out_of_memory(error):  # which a TPU's compiler finds by itself
                raise
            raise TooLarge(f"The {device.platform} has too little memory. {_SHRINK}") from error
        needed = getattr(compiled.memory_analysis(), "temp_size_in_bytes", 0)
        refuse_if_too_large(needed, device, _SHRINK, room)
        return compiled

    return Program(_threads(os.getpid()).submit(finish), outputs[0], sources)


_PARTS: Shelf[Program] = Shelf(256)
WITH_OBJECTIVES: Shelf[Program] = Shelf(192)
FACTS: Shelf[Any] = Shelf(192)  # about objectives, which it takes a trace to learn


def kept(
    function: Callable[..., PyTree],
    inputs: PyTree,
    device: jax.Device,
    options: Options,
    has_objective: bool = False,
    **static: Hashable,
) -> Program:
    """The program of `function(*inputs, **static)`, which closes over nothing, for one device."""
    signature, whole = Signature.of(inputs), functools.partial(function, **static)
    return (WITH_OBJECTIVES if has_objective else _PARTS).get(
        (function, *static.items(), signature, device, *options.items()),
        lambda: compile_program(whole, signature, device, options),
    )
