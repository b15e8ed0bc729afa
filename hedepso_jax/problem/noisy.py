"""Objectives whose value is random."""

import contextlib
import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hedepso_jax.core.types import Array, PyTree

NO_KEY = np.zeros(2, np.uint32)  # the words of an evaluation that is no part of a search


@dataclasses.dataclass(frozen=True)
class Noisy:
    """What `noisy` returns. A `Problem` takes the function out of it."""

    fun: Callable[..., Any]

    def __call__(self, x: PyTree, key: jax.Array, *args: PyTree) -> Any:
        """One draw at one point."""
        return self.fun(x, key, *args)

    def taking(self, count: int) -> Callable[..., Any]:
        """The function, unless it clearly has no place for a key before so many args."""
        with contextlib.suppress(ValueError):  # it has no signature
            try:
                inspect.signature(self.fun, follow_wrapped=False).bind(*[None] * (2 + count))
            except TypeError as error:
                raise TypeError(
                    f"A noisy objective is called as fun(x, key, *args), here with {count} args, "
                    f"which yours cannot take: {error}."
                ) from None
        return self.fun


def noisy(fun: Callable[..., Any]) -> Noisy:
    """Mark an objective `fun(x, key, *args)` that draws random numbers from a JAX key.

    Each evaluation gets a new key. The search minimises the mean, and the result's `fun` is a mean
    of fresh draws at `x`. `fun` may be a `host` function.

    Example:
        >>> import jax
        >>> import hedepso_jax as hp
        >>> def simulate(x, key):
        ...     return (x[0] - 2) ** 2 + 0.1 * jax.random.normal(key)
        >>> result = hp.minimize(hp.noisy(simulate), [(-5, 5)])
        >>> round(float(result.x[0]), 1)
        2.0
    """
    if not callable(fun):
        raise TypeError(f"hp.noisy needs a function of x and a key, but got {fun!r}.")
    return fun if isinstance(fun, Noisy) else Noisy(fun)


def as_key(words: Array) -> jax.Array:
    """The JAX key of two words, or the keys of rows of them."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")  # type: ignore[arg-type]
