"""What a fit returns."""

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from hedepso_jax.core import checks, result_rows, result_text, trees
from hedepso_jax.core.result import Result
from hedepso_jax.fitting import plot, report
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.plot import Source

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@trees.register_in_order
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FitFields, Result):
    """The outcome of `fit` or `least_squares`: a `Result` whose `fun` is the sum of squares.

    Print it for a report. See docs/fitting.md.

    Attributes:
        stderr: the standard error of each parameter, in the structure of `x`. It is infinite if
            the data cannot see the parameter, NaN for one on a bound or a whole number, and 0 for
            one that is fixed.
        covariance: a matrix, with the parameters in the order of the bounds.
        undetermined: in the structure of `x`, whether the error is wider than the bounds.
        reduced_chi2: `fun` for each degree of freedom.
        rivals: for each of `minima`, whether it lies elsewhere and fits about as well.

    Example:
        >>> import hedepso_jax as hp
        >>> found = hp.fit(lambda p, t: p[0] * t, [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], [(0, 9)])
        >>> print(f"{found.x[0]:.2f} ± {found.stderr[0]:.2f}", bool(found.in_doubt))
        1.99 ± 0.03 False
    """

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the data and the fit, over a panel of the residuals. It needs matplotlib.

        Of several runs it draws the best. After `least_squares` it draws the residuals alone.
        `hp.Result.plot(found)` draws the history of the search.

        Args:
            ax: the matplotlib Axes to draw on. By default, that of a new figure.
            **style: matplotlib's properties of the fitted curve, such as `label` and `color`.

        Returns:
            The Axes of the data.
        """
        source: Source | None = vars(self).get("_source")
        if source is None:
            raise ValueError(
                "This fit does not hold its model and data: saving, pickling and JAX's "
                "transformations leave them behind. Plot the result of the call itself."
            )
        if self.fun.size == 0 or len(np.unique(source.rows)) > 1:
            raise ValueError("Choose one row to plot, as in found[0].plot().")
        if self.fun.ndim:
            return self.best().plot(ax, **style)
        return plot.draw(source, self.x, self.fun.dtype, ax, style)

    def _from(self, source: Source | None) -> Self:
        """The source is no part of the pytree, so it never reaches a trace or a file."""
        if source is not None and not checks.is_traced(self):
            vars(self)["_source"] = source
        return self

    def __getitem__(self, index: Any) -> Self:
        found, source = super().__getitem__(index), vars(self).get("_source")
        if source is not None:
            source = source._replace(rows=result_rows.select(source.rows, self.fun.shape, index))
        return found._from(source)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def _summary(self) -> result_text.Summary | None:
        summary, source = super()._summary(), vars(self).get("_source")
        if summary is None or self.stderr is None or self.fun.size == 0:
            return summary
        is_one_row = source is not None and len(np.unique(source.rows)) == 1
        return report.summarise(self, summary, is_one_row)
