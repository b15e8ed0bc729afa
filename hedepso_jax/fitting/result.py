"""What a fit returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from hedepso_jax.core import checks, notices, result_frame, result_rows, result_text, trees
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree
from hedepso_jax.fitting import data, plot, profiles, propagation, report
from hedepso_jax.fitting.fields import FitFields
from hedepso_jax.fitting.source import Source, computed

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MOST_PROFILED = 20  # parameters, in a report
_UNSAVED = ("_source", "_kept_profiles")


@trees.register_in_order
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(FitFields, Result):
    """The outcome of `fit`, `least_squares` or `maximum_likelihood`: a `Result` with errors.

    Print it for a report. See docs/fitting.md.

    Attributes:
        stderr: the standard error of each parameter, in the structure of `x`. It is infinite if
            the data cannot see the parameter, NaN for one that is on a bound, whole or `stepwise`,
            and 0 for one that is fixed.
        covariance: a matrix, with the parameters in the order of the bounds.
        undetermined: in the structure of `x`, whether the error is wider than the bounds.
        stepwise: likewise, whether the data fix a parameter although its derivatives give no
            error, as at the edge of a step.
        lopsided: likewise, whether it needs `interval`: its error passes a bound, or is missing.
        reduced_chi2: `fun` for each degree of freedom.
        dof: the degrees of freedom: the samples, less the parameters that they determine.
        aic, bic: Akaike's and the Bayesian information criterion. Of two models for the same
            data, the lower is the better.
        rivals: for each of `minima`, whether it lies elsewhere and fits about as well.

    Example:
        >>> import hedepso_jax as hp
        >>> found = hp.fit(lambda p, t: p[0] * t, [1, 2, 3, 4], [2.1, 3.9, 6.2, 7.8], [(0, 9)])
        >>> print(f"{found.x[0]:.2f} ± {found.stderr[0]:.2f}", bool(found.in_doubt))
        1.99 ± 0.03 False
    """

    def plot(self, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw the data and the fit, over a panel of the residuals. It needs matplotlib.

        The band is one standard error of the curve. Without `absolute_sigma`, sigma is scaled to
        the scatter of the residuals, as it is for the errors of the parameters.
        Of several runs it draws the best. After `least_squares` it draws the residuals alone.
        `hp.Result.plot(found)` draws the history of the search.

        Args:
            ax: the matplotlib Axes to draw on. By default, that of a new figure.
            **style: matplotlib's properties of the fitted curve, such as `label` and `color`.

        Returns:
            The Axes of the data.
        """
        source = self._source_of_residuals()
        if self.fun.size == 0 or len(np.unique(source.rows)) > 1:
            raise ValueError("Choose one row to plot, as in found[0].plot().")
        if self.fun.ndim:
            return self.best().plot(ax, **style)
        return plot.draw(source, self, ax, style)

    @property
    def residuals(self) -> PyTree:
        """(y - model)/sigma, in the structure of y, with NaN at its gaps.

        A matrix of sigma is left out. Under the Poisson loss they are the signed roots of each
        count's deviance. After `least_squares` they are your function's own.
        """
        source, params = self._source_of_residuals(), propagation.in_a_row(self.x, self.fun.ndim)
        found = source.at_each(source.residuals, params, self.fun.dtype)
        return propagation.shaped(found, self.fun.shape)

    def predict(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The fitted model at new values of the predictor, and its standard errors.

        These are the errors of the curve, without the scatter of new data around it.

        Args:
            x: in any form that `fit` takes. Many fits all get the same.
        """
        source, predictors = self._needed_source(), data.read_predictors(x)
        if source.model is None:
            raise ValueError("Only hp.fit has a model to predict with. Use found.derive.")
        if predictors.has_rows:
            raise ValueError("predict takes one x for all fits. For one fit, use found[i].predict.")
        return propagation.predict(self, source, predictors.tree)

    def derive(self, function: Callable[[PyTree], PyTree]) -> tuple[PyTree, PyTree]:
        """The value of `function(params)`, which is written with JAX, and its standard error."""

        def at_each(of_one: Callable[..., PyTree], values: np.ndarray) -> PyTree:
            return computed(lambda: jax.vmap(of_one)(values), self.fun.dtype)

        return propagation.propagate(self, function, at_each, is_host=False)

    def interval(self, level: float = profiles.ONE_SIGMA) -> tuple[PyTree, PyTree]:
        """The low and the high end of each parameter's profile interval, in the structure of `x`.

        A side that the data do not limit is the bound. This warns if it finds a lower minimum.

        Args:
            level: the confidence, such as 0.95. By default it is that of one standard error.
        """
        if not 0 < checks.within(level, "level") < 1:
            raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level!r}.")
        found, layout = self._profiles(float(level)), self._needed_source().problem.box.layout
        if found.lower is not None:
            notices.warn(report.of_lower(self, found))
        ends = found.ends[..., np.argsort(layout.written_order)]
        low, high = (propagation.shaped(layout.unflatten(end), self.fun.shape) for end in ends)
        return low, high

    def _profiles(self, level: float) -> profiles.Profiles:
        source, kept = self._needed_source(), vars(self).setdefault("_kept_profiles", {})
        if self.stderr is None:
            raise ValueError("This fit was too large to have errors, so it has no intervals.")
        if level not in kept:
            kept[level] = profiles.profile(self, source, level)
        return kept[level]

    def _source_of_residuals(self) -> Source:
        if (source := self._needed_source()).problem.loss is None:
            raise ValueError("A likelihood has no residuals, and so no plot of them.")
        return source

    def _needed_source(self) -> Source:
        if (source := vars(self).get("_source")) is None:
            raise ValueError(
                "This fit does not hold its model and data: saving, pickling and JAX's "
                "transformations leave them behind. Use the result of the call itself."
            )
        return source

    def to_frame(self) -> "pd.DataFrame":
        """A pandas table. Of one fit it has a row for each parameter, with "value" and "stderr".

        Of many it has a row for each, in which a parameter "size" has its error as "size_stderr".
        """
        import pandas as pd

        values, errors = (result_frame.columns(t, self.fun.ndim) for t in (self.x, self.stderr))
        if not self.fun.ndim:
            rows = {name: (values[name][0], errors.get(name, [np.nan])[0]) for name in values}
            return pd.DataFrame.from_dict(rows, "index", columns=["value", "stderr"])
        variables = values | {f"{name}_stderr": error for name, error in errors.items()}
        names = "fun", "reduced_chi2", "success", "in_doubt"
        figures = {name: each for name in names if (each := getattr(self, name)) is not None}
        return result_frame.of_runs(self.fun.shape, variables, figures)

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
        return {name: value for name, value in vars(self).items() if name not in _UNSAVED}

    def _summary(self) -> result_text.Summary | None:
        summary, source = super()._summary(), vars(self).get("_source")
        if summary is None or self.stderr is None or self.fun.size == 0:
            return summary
        if source is None or len(np.unique(source.rows)) > 1:
            return report.summarise(self, summary, None, None)
        place = result_rows.best_index(np.ravel(self.fun), np.ravel(self.violation))
        best = self[np.unravel_index(place, self.fun.shape)] if self.fun.ndim else self
        is_wanted = any(map(np.any, jax.tree.leaves(best.lopsided)))
        is_wanted &= source.is_cheap and source.problem.dim <= _MOST_PROFILED
        found = best._profiles(profiles.ONE_SIGMA) if is_wanted else None
        return report.summarise(self, summary, best, found)
