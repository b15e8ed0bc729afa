"""The model and the data of a fit, and how to evaluate a function at its answers."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import flags, named, tracing, trees
from hedepso_jax.core.types import PyTree
from hedepso_jax.fitting import data, misfit
from hedepso_jax.problem import losses, rows
from hedepso_jax.problem.host import HostFunction
from hedepso_jax.problem.outputs import value_and_extras
from hedepso_jax.problem.problem import Problem


def computed(compute: Callable[[], PyTree], dtype: np.dtype) -> PyTree:
    """Run JAX code in the precision of a fit, and return NumPy's arrays."""
    structures = []

    def leaves() -> list[Any]:
        found, rebuild = trees.flatten(compute())
        structures.append(rebuild)
        return found

    with flags.turned_off(), flags.in_precision(dtype), jax.default_matmul_precision("highest"):
        traced = tracing.trace(leaves)
        return structures[0](jax.device_get(jax.core.eval_jaxpr(traced.jaxpr, traced.consts)))


class Source(NamedTuple):
    """What a fit was made from. `rows` has the row of each of its runs."""

    problem: Problem
    rows: np.ndarray
    model: Callable[..., Any] | None = None
    is_absolute: bool = False  # whether sigma is in the units of y, and not only a weight
    is_cheap: bool = False  # whether a report may evaluate the model some thousand times

    @property
    def has_counts(self) -> bool:
        return self.problem.loss is not None and self.problem.loss.name == losses.POISSON

    def _call(self, function: Callable[..., Any], params: PyTree, *args: PyTree) -> PyTree:
        is_batched = isinstance(function, HostFunction) and function.vectorized
        if isinstance(function, HostFunction) and is_batched:
            params = named.map_in_order(lambda leaf: np.asarray(leaf)[None], params)
            function = function.fun.content
        output = function(params, *args)
        output = value_and_extras(output)[0] if self.problem.has_aux else output
        return jax.tree.map(lambda leaf: leaf[0], output) if is_batched else output

    def curve(self, x: PyTree, params: PyTree, args: tuple[PyTree, ...]) -> PyTree:
        """The model's values at the predictor `x`. `args` are those of the problem's row."""
        assert self.model is not None
        return data.stacked(self._call(self.model, params, x, *args[misfit.DATA_ARGS :]))

    def residuals(self, params: PyTree, args: tuple[PyTree, ...]) -> PyTree:
        """(y - model)/sigma with NaN at the gaps, or else what the user's function returns."""
        if self.model is None:
            return self._call(self.problem.fun, params, *args)
        x, y, weights = args[:3]
        given = self.curve(x, params, args), y, weights, None
        if self.has_counts:
            misses = jax.tree.map(losses.deviance_residuals, *misfit.paired(*given))
        else:
            misses = misfit.weighted(*given)
        numpy = trees.numpy_for(misses)
        return jax.tree.map(lambda miss, w: numpy.where(w > 0, -miss, np.nan), misses, weights)

    def at_each(self, function: Callable[..., PyTree], params: PyTree, dtype: np.dtype) -> PyTree:
        """`function(params, args)` for each fit. Inputs and outputs have one axis for those."""
        problem, places = self.problem, self.rows.ravel()
        if problem.is_host:
            found = [
                function(named.map_in_order(itemgetter(n), params), problem.args_of_row(row))
                for n, row in enumerate(places)
            ]
            return jax.tree.map(lambda *leaves: np.stack(leaves), *found)

        def of_one(own: PyTree, row: rows.Table) -> PyTree:
            return function(named.as_written(own), problem.args_with(row))

        table = [array[places] for array in problem.table or []]
        return computed(lambda: jax.vmap(of_one)(named.keeping_order(params), table), dtype)
