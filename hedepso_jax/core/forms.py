"""The one place that knows what each kind of device is good at.

An operation whose best form differs by device is written both ways, and `pick` takes one. The two
give the same result on any device, which lets a CPU test them all.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
from jax import lax

Returned = TypeVar("Returned")
Trait = Literal["gathers", "scatters", "reads 64 bits", "loops", "stores", "factors"]

MAP = "cpu, for thousands of small fits"
_PLATFORMS_WITH: dict[Trait, tuple[str, ...]] = {
    # A TPU fetches one row at a time, and rearranges the whole array before and after.
    "gathers": ("cpu", MAP, "gpu"),
    "scatters": ("cpu", MAP),
    # A TPU holds a float64 as the sum of two float32 numbers, so it has no such bits to read.
    "reads 64 bits": ("cpu", MAP, "gpu"),
    # A GPU waits for the host at each loop and branch, and under vmap all runs go through them.
    "loops": ("cpu", MAP),
    # A swarm stays in a CPU's cache. For an accelerator, computing again is cheaper than storing.
    "stores": ("cpu", MAP),
    # No library has a quick QR for a large batch of small matrices. Ours is slower to compile.
    "factors": ("cpu",),
}
_LOWERED_AS = {"cpu": ("cpu",), MAP: (), "gpu": ("cuda", "rocm")}

_platform = jax.make_user_context(None)  # JAX keeps the traces for each of its values apart


def platform() -> str | None:
    """The one that is being traced for, if that is known."""
    return _platform.value


def tracing_for(name: str) -> contextlib.AbstractContextManager[object]:
    """Trace only the forms of the platform "cpu", "gpu", "tpu" or `MAP`. An outer choice stands."""
    return _platform(platform() or name)


def pick(
    trait: Trait, having: Callable[..., Returned], lacking: Callable[..., Returned], *operands: Any
) -> Returned:
    """`having(*operands)` on a device that has the trait, and `lacking(*operands)` on any other.

    In a user's own `jit` the device is not known yet. Then both are traced, and one is compiled.
    So neither may draw from a `Random` that is used again.
    """
    platforms = _PLATFORMS_WITH[trait]
    if platform() is not None:
        return (having if platform() in platforms else lacking)(*operands)
    ways = {name: having for each in platforms for name in _LOWERED_AS[each]}
    return lax.platform_dependent(*operands, default=lacking, **ways)
