"""Whether something fits in a device's memory."""

import math

import jax

from hedepso_jax.core import machine
from hedepso_jax.core.types import PyTree


def memory_of(device: jax.Device) -> float:
    """The bytes of memory that a device has, or infinity if that is unknown."""
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    return machine.memory()


def bytes_of(tree: PyTree) -> int:
    """The size of a pytree of arrays or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


class TooLarge(MemoryError):
    """Only a `share` of it would fit."""

    def __init__(self, message: str, share: float = 0.25) -> None:
        super().__init__(message)
        self.share = share


def refuse_if_too_large(needed: float, device: jax.Device, remedy: str, room: float = 1) -> None:
    """Raise if `needed` bytes exceed the share `room` of the device's memory."""
    if needed > room * memory_of(device):
        raise TooLarge(
            f"This needs about {needed / 1e9:,.1f} GB, but the {device.platform} has "
            f"{memory_of(device) / 1e9:,.1f} GB. {remedy}",
            room * memory_of(device) / needed,
        )


def is_out_of_memory(error: Exception) -> bool:
    """Whether we, a compiler or a device found too little memory."""
    is_from_xla = isinstance(error, jax.errors.JaxRuntimeError)
    return isinstance(error, MemoryError) or (is_from_xla and "RESOURCE_EXHAUSTED" in str(error))
