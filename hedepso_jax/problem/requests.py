"""What a search asks of a problem, and what it is told."""

import dataclasses
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.compare import Score
from hedepso_jax.core.types import Array

Autodiff = Literal["reverse", "forward"]
GradientMode = Literal["reverse", "forward", "finite"]
Coverage = Literal["all", "leading", "any"]
# Beside the scores: nothing; the objective's gradient; the constraints and their Jacobian too; the
# residuals' linear model; the gradient of a `Penalty`; or the nearest points on the equalities.
Wants = Literal["values", "gradients", "constraints", "residuals", "penalty", "projection"]

STATIC = {"static": True}  # marks a field of a dataclass that is part of a pytree's structure


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Request:
    """A batch of points, (n, D), and what is wanted at those that are `active`.

    A host function is called for the active points alone. For a traced one, `coverage` says what
    is known of them beforehand: "all" are active; or the "leading" ones are, and nothing may be
    computed for the rest; or "any" may be, and the rest are computed and discarded.

    Without a `derivative` it gets only the values from which differences can be taken. Those are
    asked for by `moved`, of shape (sides, n, D). Each of its entries stands for one of `points`
    with one variable changed, so no D×D matrix is built, and `active` has a flag for each entry.
    A noisy objective needs `keys`, with the two words of a key for each point.
    """

    points: jax.Array
    active: jax.Array
    coverage: Coverage = dataclasses.field(default="any", metadata=STATIC)
    wants: Wants = dataclasses.field(default="values", metadata=STATIC)
    derivative: Autodiff | None = dataclasses.field(default=None, metadata=STATIC)
    keys: jax.Array | None = None
    moved: jax.Array | None = None
    penalty: "Penalty | None" = None

    @property
    def reads_constraints(self) -> bool:
        return self.wants in ("constraints", "penalty")

    @property
    def inputs(self) -> "Inputs":
        return Inputs(self.points, self.keys)

    def rows(self, index: Array) -> Any:
        """The points that these entries of `active` stand for."""
        numpy = trees.numpy_for(self, index)
        points = numpy.asarray(self.points)
        if self.moved is None:
            return points[index]
        count, dim = points.shape
        moves = (index % dim)[:, None] == numpy.arange(dim, dtype=np.int32)
        moved = numpy.asarray(self.moved).ravel()[index]
        return numpy.where(moves, moved[:, None], points[index // dim % count])


class Inputs(NamedTuple):
    """What differs from one evaluation to the next, with a row for each."""

    points: jax.Array
    keys: jax.Array | None = None


class ConstraintValues(NamedTuple):
    """low <= values <= high, with the constraints along the last axis."""

    values: jax.Array
    low: jax.Array
    high: jax.Array


class Penalty(NamedTuple):
    """The augmented Lagrangian weight·f + ½·Σ stiffness·excess², for each point of a request.

    A constraint's excess is how far its value, plus `shift`, is from lying `margin` inside its
    limits. The gradient needs only one product with the constraints' Jacobian.
    """

    weight: jax.Array
    stiffness: jax.Array
    shift: jax.Array
    margin: jax.Array

    def excess(self, found: ConstraintValues) -> jax.Array:
        margin, shifted = jnp.minimum(self.margin, (found.high - found.low) / 2), found.values
        shifted += self.shift
        above, below = shifted - (found.high - margin), shifted - (found.low + margin)
        return jnp.where(above > 0, above, jnp.where(below >= 0, 0, below))

    def at(self, value: jax.Array, found: ConstraintValues) -> jax.Array:
        return self.weight * value + jnp.sum(self.stiffness * self.excess(found) ** 2, axis=-1) / 2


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

    `derivatives` has the shape (n, k, D): the gradients of the k `outputs`, or else that of the
    `Penalty`. A projection gives the `points` that were evaluated in place of those asked for.
    """

    score: Score
    answered: jax.Array
    constraints: ConstraintValues | None = None
    derivatives: jax.Array | None = None
    residuals: jax.Array | None = None
    linear: Linear | None = None
    points: jax.Array | None = None

    @property
    def outputs(self) -> jax.Array:
        """The value, and then the constraints or the residuals, if they were asked for: (n, k)."""
        value = self.score.value[:, None]
        rest = self.residuals if self.constraints is None else self.constraints.values
        return value if rest is None else jnp.concatenate([value, rest], axis=1)

    @property
    def gradients(self) -> jax.Array:
        """The first row of derivatives at each point."""
        assert self.derivatives is not None
        return self.derivatives[:, 0]
