"""The kinds of variable that can stand in the place of a (low, high) pair.

Their numbers may be arrays, which makes an array of such variables.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hedepso_jax.core import checks


@dataclasses.dataclass(frozen=True, eq=False)
class Variable:
    """The base of the kinds."""

    def _require(self, holds: Callable[..., Any], rule: str, kinds: str = "iuf") -> None:
        given = list(vars(self).values())
        if checks.is_traced(given):
            return
        try:
            parts = np.broadcast_arrays(*map(checks.unmasked, given))
        except ValueError:
            raise ValueError(f"The parts of {self} have shapes that do not fit.") from None
        is_finite = all(part.dtype.kind in kinds and np.isfinite(part).all() for part in parts)
        if not (is_finite and np.all(holds(*parts))):
            raise ValueError(f"hp.{self} needs {rule}.")


@dataclasses.dataclass(frozen=True, eq=False)
class Log(Variable):
    """A positive variable that spans decades. It is searched evenly in its logarithm.

    Example:
        >>> import jax.numpy as jnp
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: jnp.log(x[0] / 3e-7) ** 2, [hp.Log(1e-9, 1)])
        >>> f"{result.x[0]:.1e}"
        '3.0e-07'
    """

    low: ArrayLike
    high: ArrayLike

    def __post_init__(self) -> None:
        rule = "finite numbers with 0 < low <= high. In place of 0, give the least that matters"
        self._require(lambda low, high: (low > 0) & (low <= high), rule)


@dataclasses.dataclass(frozen=True, eq=False)
class Free(Variable):
    """A variable without bounds. The search starts within about `scale` of `centre`.

    It can go a million times as far. A complex `centre` makes a complex variable.

    Example:
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: (x[0] - 2500) ** 2, [hp.Free(0, 10)])
        >>> round(float(result.x[0]))
        2500
    """

    centre: ArrayLike = 0.0
    scale: ArrayLike = 1.0

    def __post_init__(self) -> None:
        rule = "a finite centre and a positive, finite scale"
        self._require(lambda _, scale: np.isreal(scale) & (np.real(scale) > 0), rule, "iufc")


@dataclasses.dataclass(frozen=True, eq=False)
class Periodic(Variable):
    """A variable that wraps round, as an angle does. `low` and `high` are the same point.

    Example:
        >>> import jax.numpy as jnp
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: -jnp.cos(x[0] - 4), [hp.Periodic(-jnp.pi, jnp.pi)])
        >>> round(float(result.x[0]), 2)
        -2.28
    """

    low: ArrayLike
    high: ArrayLike

    def __post_init__(self) -> None:
        self._require(np.less, "finite numbers with low < high")


@dataclasses.dataclass(frozen=True, eq=False)
class Integer(Variable):
    """A whole number from `low` to `high`, both included. Your functions get it as a float.

    Example:
        >>> import hedepso_jax as hp
        >>> float(hp.minimize(lambda x: (x[0] - 2.4) ** 2, [hp.Integer(1, 5)]).x[0])
        2.0
    """

    low: ArrayLike
    high: ArrayLike

    def __post_init__(self) -> None:
        rule = "finite numbers with a whole number between them"
        self._require(lambda low, high: np.ceil(low) <= high, rule)


@dataclasses.dataclass(frozen=True, eq=False)
class Choice(Variable):
    """One of some numbers, such as the sizes in a catalogue. Your functions get the number itself.

    Example:
        >>> import hedepso_jax as hp
        >>> float(hp.minimize(lambda x: (x[0] - 11) ** 2, [hp.Choice([6.3, 8, 12.5])]).x[0])
        12.5
    """

    values: ArrayLike

    def __post_init__(self) -> None:
        rule = "a list of one or more finite numbers. To choose among other things, use hp.Integer"
        self._require(lambda values: values.ndim == 1 and len(values) > 0, rule)
