"""Random numbers from Threefry-2x32, a counter-based generator.

Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (SC11). JAX uses the
same cipher with 20 rounds. Here it has the 13 that its authors found to pass TestU01's BigCrush,
and is written out so that XLA fuses it with whatever uses the numbers.
"""

import copy
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from hedepso_jax.core import checks, forms, kernels
from hedepso_jax.core.types import Array, Real, Whole

Shape = int | tuple[int, ...]
Words = np.uint32 | jax.Array

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)
_BITS = 24  # all that a float32 holds, so both precisions draw the same numbers
COARSE_LEVELS = 2**16
_VECTOR = 8  # counters that a CPU encrypts at once; any left over would go one by one


def threefry(key: Array, first: Words, second: Words, rounds: int) -> tuple[jax.Array, jax.Array]:
    """Encrypt the two-word counter (first, second) under a two-word key."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    first, second = first + schedule[0], second + schedule[1]
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        first = first + second
        second = ((second << np.uint32(turn)) | (second >> np.uint32(32 - turn))) ^ first
        if index % 4 == 3:
            count = index // 4 + 1
            first = first + schedule[count % 3]
            second = second + (schedule[(count + 1) % 3] + np.uint32(count))
    return first, second


def key_words(seed: Any) -> Array:
    """Two 32-bit words from an int or a JAX key. `s` and `jax.random.key(s)` give the same."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        if seed.shape != ():
            raise ValueError("seed must be one key. Ask for several runs with `runs`, or use vmap.")
        seed = jax.random.key_data(seed)
    if getattr(seed, "dtype", None) == np.uint32 and seed.shape in ((2,), (4,)):
        words = checks.as_array(seed, np.uint32)
        return words if len(words) == 2 else words[:2] * np.uint32(3) + words[2:] * np.uint32(2)
    if checks.is_traced(seed) and seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
        return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    if not isinstance(seed, numbers.Real) and getattr(seed, "shape", None) != ():
        raise TypeError(f"seed must be an int or a JAX key, but is {seed!r}.")
    return np.array(divmod(checks.whole(seed, "seed", 0, 2**64 - 1), 2**32), np.uint32)


def fold_in(words: Array, index: Whole) -> jax.Array:
    """The key of run `index`: the words that `jax.random.fold_in` gives."""
    return jnp.stack(threefry(words, np.uint32(0), jnp.asarray(index, jnp.uint32), rounds=20))


class Random:
    """The random numbers of one phase of one run.

    Each call takes the next unused counters, while the program is traced. So every call gives new
    numbers, but a call in the body of a `lax` loop or under `vmap` gives the same ones each time:
    draw whole arrays beforehand.
    """

    def __init__(self, key: jax.Array, tick: Whole, planned: int = 0) -> None:
        """`planned` numbers are drawn at once, which changes their speed but not their values."""
        self._key, self._tick = key, jnp.asarray(tick, jnp.uint32)
        self.used = 0
        self._top = 2**32  # `packed` takes counters downward from here, and is never planned
        self._block = self._draw(0, planned) if planned else np.empty(0)

    def _encrypt(self, start: int, size: int) -> tuple[jax.Array, jax.Array]:
        if max(self.used, size) >= self._top:
            raise ValueError("One phase drew over 2**32 random numbers. Use a smaller population.")
        return self._cipher(lax.iota(jnp.uint32, size) + np.uint32(start))

    def _cipher(self, counter: jax.Array) -> tuple[jax.Array, jax.Array]:
        return threefry(self._key, counter, self._tick, rounds=13)

    def _draw(self, start: int, size: int) -> jax.Array:
        bits, _ = self._encrypt(start, size)
        top = (bits >> np.uint32(32 - _BITS)).astype(jnp.int32)
        # XLA would repeat the cipher in every kernel that uses a number, but it never repeats a
        # division. `top` is never negative, so this is a constant that XLA cannot simplify.
        return top.astype(jnp.float32) / jnp.where(top < 0, np.float32(1), np.float32(2**_BITS))

    def _set_aside(self, count: int) -> Callable[[], "Random"]:
        """Keep the next numbers for code that may be traced twice. Each call gives them afresh."""
        before = copy.copy(self)
        self.used += count
        return lambda: copy.copy(before)

    def uniform(self, shape: Shape = ()) -> jax.Array:
        """Uniform numbers in [0, 1), with 24 random bits each."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        start, self.used = self.used, self.used + math.prod(shape)
        if self.used <= len(self._block):
            drawn = self._block[start : self.used]
        else:
            drawn = self._draw(start, self.used - start)
        return jnp.asarray(drawn, checks.float_type()).reshape(shape)

    def between(self, low: Real, high: Real, shape: Shape = ()) -> jax.Array:
        """Uniform numbers between `low` and `high`."""
        return jnp.asarray(low + self.uniform(shape) * (high - low))

    def integers(self, count: Whole, shape: Shape = ()) -> jax.Array:
        """Uniform whole numbers from 0 to `count` - 1."""
        return (self.uniform(shape) * count).astype(jnp.int32)

    def normal(self, shape: Shape = ()) -> jax.Array:
        """Standard normal numbers, by inverting the distribution function."""
        # Single precision holds all the bits that were drawn, and its inverse is far cheaper.
        centred = (2 * self.uniform(shape) - 1 + 2.0**-_BITS).astype(jnp.float32)
        return math.sqrt(2) * lax.erf_inv(centred).astype(checks.float_type())

    def packed(self, fine: tuple[int, ...], coarse: tuple[int, ...]) -> tuple[jax.Array, jax.Array]:
        """Two arrays from one pass of the cipher, at a half and a quarter of the cost of `uniform`.

        Args:
            fine: the shape of uniform float32 numbers in [0, 1), which take 32 bits each.
            coarse: (rows, columns) of uniform whole numbers below `COARSE_LEVELS`, which take 16.
        """
        (rows, columns), count = coarse, math.prod(fine)
        upper_rows = -(-rows // 2)  # which take the upper halves of their words
        end = count + upper_rows * columns
        size = -(-end // (2 * _VECTOR)) * _VECTOR
        self._top -= size

        def from_store() -> tuple[jax.Array, jax.Array]:
            first, second = self._encrypt(self._top, size)
            # Stacking the two words would run the cipher once for each.
            is_first = np.array([True, False])
            words = jnp.where(is_first, first[:, None], second[:, None])
            words = kernels.computed_once(words).ravel()
            # Whole rows take the same half of their words, so that a row is read as vectors.
            rest = words[count:end].reshape(-1, columns)
            halves = jnp.where(is_first[:, None, None], rest >> 16, rest & 0xFFFF)
            return words[:count].reshape(fine), halves.reshape(-1, columns)[:rows]

        def word_at(place: jax.Array) -> jax.Array:
            first, second = self._cipher((place >> 1) + np.uint32(self._top))
            return jnp.where(place & 1 == 0, first, second)

        def each_in_place() -> tuple[jax.Array, jax.Array]:
            row, column = (lax.broadcasted_iota(jnp.uint32, coarse, axis) for axis in (0, 1))
            is_upper = row < upper_rows
            rest = word_at(count + jnp.where(is_upper, row, row - upper_rows) * columns + column)
            whole = word_at(lax.iota(jnp.uint32, count).reshape(fine))
            return whole, jnp.where(is_upper, rest >> 16, rest & 0xFFFF)

        words, halves = forms.pick("stores", from_store, each_in_place)
        top = (words >> (32 - _BITS)).astype(jnp.int32)
        return top.astype(jnp.float32) * 2.0**-_BITS, halves.astype(jnp.int32)
