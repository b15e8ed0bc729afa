"""What a search asks of a problem, and what it is told."""

import dataclasses
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from hedepso_jax.core.compare import Score

Autodiff = Literal["reverse", "forward"]
GradientMode = Literal["reverse", "forward", "finite"]
Coverage = Literal["all", "leading", "any"]

STATIC = {"static": True}  # marks a field of a dataclass that is part of a pytree's structure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """A batch of points, (n, D), and what is wanted at those that are `active`.

    A host function is called for the active points alone. For a traced one, `coverage` says what
    is known of them beforehand: "all" are active; or the "leading" ones are, and nothing may be
    computed for the rest; or "any" may be, and the rest are computed and discarded.
    A noisy objective needs `keys`, with the two words of a key for each point. A request that
    `reads_residuals` gets them whole, or with a `derivative` in their `Linear` form.
    """

    points: jax.Array
    active: jax.Array
    coverage: Coverage = dataclasses.field(default="any", metadata=STATIC)
    derivative: Autodiff | None = dataclasses.field(default=None, metadata=STATIC)
    reads_constraints: bool = dataclasses.field(default=False, metadata=STATIC)
    keys: jax.Array | None = None
    reads_residuals: bool = dataclasses.field(default=False, metadata=STATIC)

    @property
    def kind(self) -> tuple[Autodiff | None, bool, bool]:
        """What it wants at each point."""
        return self.derivative, self.reads_constraints, self.reads_residuals

    @property
    def inputs(self) -> "Inputs":
        return Inputs(self.points, self.keys)


class Inputs(NamedTuple):
    """What differs from one evaluation to the next, with a row for each."""

    points: jax.Array
    keys: jax.Array | None = None


class ConstraintValues(NamedTuple):
    """low <= values <= high, with the constraints along the last axis."""

    values: jax.Array
    low: jax.Array
    high: jax.Array


class Linear(NamedTuple):
    """The linear model of `count` residuals: |r + J·s| is |`factor`·(s, 1)| for every step s.

    `factor` is the triangle R of [J r] = QR, of size D + 1. `pattern` is how far they are
    from noise.
    """

    factor: jax.Array
    pattern: jax.Array
    count: jax.Array  # type: ignore[assignment]


class Answer(NamedTuple):
    """A row for each point of a `Request`. Only those that were `answered` have a meaning.

    `derivatives` has the shape (n, k, D): the gradients of the k `outputs`.
    """

    score: Score
    answered: jax.Array
    constraints: ConstraintValues | None = None
    derivatives: jax.Array | None = None
    residuals: jax.Array | None = None
    linear: Linear | None = None

    @property
    def outputs(self) -> jax.Array:
        """The value, and then the constraints or the residuals, if they were asked for: (n, k)."""
        value = self.score.value[:, None]
        rest = self.residuals if self.constraints is None else self.constraints.values
        return value if rest is None else jnp.concatenate([value, rest], axis=1)

    @property
    def gradients(self) -> jax.Array:
        """The objective's gradient at each point."""
        assert self.derivatives is not None
        return self.derivatives[:, 0]
