"""Functions that JAX cannot trace."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from hedepso_jax.core import checks, named, trees
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem.layout import Layout
from hedepso_jax.problem.noisy import Noisy, as_key
from hedepso_jax.problem.outputs import flat_residuals, real_output, value_and_extras

Rows = int | np.ndarray  # one row of a batch, or several


@dataclasses.dataclass(frozen=True)
class HostFunction:
    """What `host` returns. Two wrappers of one function are equal, and share a compilation."""

    fun: trees.Static
    vectorized: bool

    def __call__(self, x: PyTree, *args: PyTree) -> Any:
        """The value at one point."""
        if checks.is_traced((x, args)):
            raise TypeError(
                "A function wrapped in hp.host was called from traced code. Wrap the whole "
                "objective or constraint in hp.host, and pass that to hp.minimize."
            )
        x = named.map_in_order(np.array, x)
        if self.vectorized:
            return np.asarray(self.fun.content(named.map_in_order(lambda v: v[None], x), *args))[0]
        return self.fun.content(x, *args)


def host(fun: Callable[..., Any], vectorized: bool = False) -> Callable[..., Any]:
    """Wrap an objective or constraint that JAX cannot trace: NumPy code, a simulator.

    It receives NumPy arrays, once for each point that is charged. With `vectorized`, it receives
    points stacked along the first axis, (n, D), and returns n values.

    Example:
        >>> import math
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(hp.host(lambda x: math.cos(x[0])), [(0, 6)], max_evals=500)
        >>> round(float(result.x[0]), 2)
        3.14
    """
    if not callable(fun):
        raise TypeError(f"hp.host needs a function, but got {fun!r}.")
    if isinstance(fun, Noisy):
        return Noisy(host(fun.fun, vectorized))
    if isinstance(fun, HostFunction):
        return fun
    return HostFunction(trees.Static(fun), bool(vectorized))


class Call(NamedTuple):
    """A host function in its role. `size` is its output's length, and None for a single value."""

    function: HostFunction
    size: int | None
    takes_args: bool
    takes_key: bool = False
    has_aux: bool = False
    has_residuals: bool = False

    def batches(self, active: np.ndarray) -> Sequence[Rows]:
        """The rows that go to the function together."""
        waiting = np.flatnonzero(active)
        return [waiting] if self.function.vectorized and len(waiting) else waiting.tolist()

    def output(
        self, layout: Layout, points: np.ndarray, keys: np.ndarray | None, args: Sequence[Any]
    ) -> Any:
        """One call, on a copy of a point or of several, so that writing to it harms nothing."""
        if self.takes_key:
            assert keys is not None
            args = as_key(keys), *args
        return self.function.fun.content(layout.unflatten(points.copy()), *args)

    def at(
        self, layout: Layout, points: np.ndarray, keys: np.ndarray | None, args: Sequence[Any]
    ) -> np.ndarray | float:
        """The same, checked and without any extras."""
        function, size, output = self.function, self.size, self.output(layout, points, keys, args)
        output = value_and_extras(output)[0] if self.has_aux else output
        if self.has_residuals:
            return self._residuals(output, len(points))
        if isinstance(output, float) and size is None and not function.vectorized:
            return output  # the checks would take longer than many a function
        shape = points.shape[:-1] + (() if size is None else (size,))
        what = "objective" if size is None else "constraint"
        return real_output(output, shape, what, np).reshape(*points.shape[:-1], size or 1)

    def _residuals(self, output: PyTree, count: int) -> np.ndarray:
        if not self.function.vectorized:
            found = flat_residuals(output, np)
        elif all(np.shape(leaf)[:1] == (count,) for leaf in jax.tree.leaves(output)):
            rows = (jax.tree.map(itemgetter(row), output) for row in range(count))
            found = np.stack([flat_residuals(row, np) for row in rows])
        else:
            raise ValueError(f"A vectorized function must return a row for each of {count} points.")
        if self.size not in (None, found.shape[-1]):
            raise ValueError(
                f"There were {self.size} residuals at first, and now there are {found.shape[-1]}. "
                "Return the same number at every point, with NaN where the model fails."
            )
        return found

    def from_trace(
        self,
        layout: Layout,
        points: jax.Array,
        keys: jax.Array | None,
        args: PyTree,
        active: jax.Array,
    ) -> jax.Array:
        """The outputs at the active points, by a callback from a compiled program."""
        shape = jax.ShapeDtypeStruct((len(points), self.size or 1), points.dtype)

        def callback(points: Array, keys: Array | None, args: PyTree, active: Array) -> np.ndarray:
            args = jax.tree.map(lambda x: np.asarray(x) if x.ndim else x.item(), args)
            points, outputs = np.asarray(points), np.full(shape.shape, math.nan)
            for rows in self.batches(np.asarray(active)):
                own = None if keys is None else np.asarray(keys)[rows]
                outputs[rows] = self.at(layout, points[rows], own, trees.unwrap_static(args))
            with np.errstate(over="ignore"):
                return outputs.astype(shape.dtype)

        given = args if self.takes_args else ()
        return jax.pure_callback(
            callback, shape, points, keys, given, active, vmap_method="sequential"
        )
