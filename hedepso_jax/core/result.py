"""What a search returns."""

import dataclasses
import os
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from hedepso_jax.core import (
    checks,
    result_file,
    result_frame,
    result_plot,
    result_text,
    trees,
)
from hedepso_jax.core.result_fields import History, ResultFields, Status
from hedepso_jax.core.types import PyTree

__all__ = ["History", "Result", "Status"]

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@trees.register_in_order
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result(ResultFields):
    """The outcome of `minimize`. With `runs`, every field has a leading axis of that length.

    With `each`, the axis of the rows comes before that. Such a result has a `len`, and can be
    indexed and iterated over. Outside a JAX transformation it holds NumPy's arrays and numbers.
    See docs/results.md.

    Attributes:
        x: the best point, in the structure of the bounds.
        fun: its value.
        violation: the sum of the amounts by which it breaks the constraints.
        nfev: the points at which the objective was evaluated.
        njev: how many of those also gave an autodiff gradient.
        nit: the generations, or for "auto" the steps.
        status: a `Status` code.
        history: a `History`, or None if none was asked for.
        at_bounds: in the structure of `x`, whether each variable lies on one of its bounds.
        aux: with `has_aux`, the extras that the objective returns at `x`.
        minima: the `Minima`, if they were asked for.
        algorithm: the name of the algorithm that ran.

    Example:
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: (x[0] - 0.5) ** 2, [(-1, 1)], runs=4)
        >>> result.x.shape, bool(result.success.all())
        ((4, 1), True)
        >>> round(float(result.best().x[0]), 3)
        0.5
    """

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to an .npz file, with every digit and without pickle.

        Args:
            path: the file's name, to which nothing is added. An older file is replaced in one
                step, and missing folders are made.
        """
        result_file.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], like: PyTree = None) -> Self:
        """Read what `save` wrote.

        Lists, tuples and dicts come back as they were. Any other class, such as a NamedTuple or
        an Equinox model, comes back as a dict of its leaves by path, unless `like` is given.

        Args:
            path: the file.
            like: a pytree with the structure of x, or a whole result, whose classes to restore.

        Raises:
            ValueError: if the file is damaged, is no result or has a newer format, or if `like`
                does not fit it.
        """
        return trees.as_numpy(result_file.load(cls, path, like))

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the best feasible value against the evaluations. It needs `history` and matplotlib.

        Several runs are drawn as their median, over a faint line for each. More than 30 get a
        band from the best to the worst in place of those lines.

        Args:
            ax: the matplotlib Axes to draw on. By default, that of a new figure.
            **style: matplotlib's properties of the main line, such as `label` and `color`.

        Returns:
            The Axes.
        """
        if checks.is_traced(self):
            raise TypeError(
                "A result has no values inside jit or vmap. Return it, and plot it outside."
            )
        if self.history is None:
            raise ValueError("This result has no history to plot. Pass history=100 to minimize.")
        if self.fun.size == 0:
            raise ValueError("This result holds no runs to plot.")
        return result_plot.draw(self.history, ax, style)

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table with a row for each run, and a column for each variable and figure."""
        names = "fun", "violation", "success", "nfev"
        figures = {name: getattr(self, name) for name in names}
        variables = result_frame.columns(self.x, self.fun.ndim)
        return result_frame.of_runs(self.fun.shape, variables, figures)

    def __repr__(self) -> str:
        if summary := self._summary():
            return result_text.as_text(summary)
        return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"

    def _repr_html_(self) -> str | None:
        summary = self._summary()
        return result_text.as_html(summary) if summary else None

    def _summary(self) -> result_text.Summary | None:
        """None if the leaves are placeholders, as in a trace."""
        if checks.is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return None
        return result_text.summarise(self)
