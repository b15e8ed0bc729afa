"""What a search returns."""

import dataclasses
import enum
import os
from collections.abc import Iterator
from operator import itemgetter
from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import (
    checks,
    compare,
    flags,
    result_file,
    result_plot,
    result_rows,
    result_text,
    trees,
)
from hedepso_jax.core.findings import Evidence, Minima, in_words
from hedepso_jax.core.types import PyTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Status(enum.IntEnum):
    """Why a run ended.

    Example:
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: x[0] ** 2, [(-1, 1)], target=0.01)
        >>> hp.Status(int(result.status)).name
        'TARGET_REACHED'
    """

    FINISHED = 0
    TARGET_REACHED = 1
    NOT_FINITE = 2
    INFEASIBLE = 3
    STOPPED_BY_CALLBACK = 4
    TIME_LIMIT = 5
    INTERRUPTED = 6
    RUNNING = 7
    UNBOUNDED = 8
    CONVERGED = 9


_MESSAGES = {
    Status.FINISHED: "The search finished within its budget.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.NOT_FINITE: (
        "The best value is not finite. Check the objective and its bounds. "
        "NaN in the data is a likely cause."
    ),
    Status.INFEASIBLE: (
        "No feasible point was found; x is the least violating one. "
        "If an equality only has few exact digits, give it a tolerance."
    ),
    Status.STOPPED_BY_CALLBACK: "The callback stopped the search.",
    Status.TIME_LIMIT: "The time limit (max_seconds) stopped the search.",
    Status.INTERRUPTED: "The search was interrupted by Ctrl-C.",
    Status.RUNNING: "The search is still running.",
    Status.UNBOUNDED: (
        "A variable without a bound ran away, so there may be no minimum. Give it a bound, or a "
        "larger scale with hp.Free."
    ),
    Status.CONVERGED: "The search converged, within its tolerance.",
}
_MINUS_INFINITY = "The objective is -inf at x, so it has no finite minimum."


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class History:
    """Records that are taken during a run, along the last axis of each field.

    Attributes:
        nfev: the evaluations by then.
        fun: the best value by then.
        violation: the violation of that best point.
        diversity: the mean distance of the population from its centroid.

    Example:
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: x[0] ** 2, [(-1, 1)], runs=3, history=5)
        >>> result.history.fun.shape
        (3, 5)
    """

    nfev: jax.Array
    fun: jax.Array
    violation: jax.Array
    diversity: jax.Array


@trees.register_in_order
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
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
        nit: the generations.
        status: a `Status` code.
        history: a `History`, or None if none was asked for.
        at_bounds: in the structure of `x`, whether each variable lies on one of its bounds.
        aux: with `has_aux`, the extras that the objective returns at `x`.
        minima: the `Minima`, if they were asked for.

    Example:
        >>> import hedepso_jax as hp
        >>> result = hp.minimize(lambda x: (x[0] - 0.5) ** 2, [(-1, 1)], runs=4)
        >>> result.x.shape, bool(result.success.all())
        ((4, 1), True)
        >>> round(float(result.best().x[0]), 3)
        0.5
    """

    x: PyTree
    fun: jax.Array
    violation: jax.Array
    nfev: jax.Array
    njev: jax.Array
    nit: jax.Array
    status: jax.Array
    history: History | None
    at_bounds: PyTree = None
    aux: PyTree = None
    minima: Minima | None = None
    evidence: Evidence | None = None  # internal: the counts that `message` puts in words

    @property
    def success(self) -> jax.Array:
        """Whether the answer is finite and feasible, and has not run away."""
        # In a 32-bit process, JAX would round 1e300 to infinity.
        numpy: Any = np if isinstance(self.fun, np.ndarray | np.generic) else jnp
        is_bounded = self.status != Status.UNBOUNDED.value
        return numpy.isfinite(self.fun) & (self.violation == 0) & is_bounded

    @property
    def message(self) -> Any:
        """The status in words. For several runs it is an array of strings."""
        messages = np.array([_MESSAGES[status] for status in Status], object)
        status = np.asarray(self.status)
        found = messages[status.ravel()]
        found[np.ravel((status == Status.NOT_FINITE) & np.isneginf(self.fun))] = _MINUS_INFINITY
        if self.evidence is None:
            return found.reshape(status.shape)[()]
        counts = jax.tree.map(np.ravel, jax.device_get(self.evidence))
        for run in np.flatnonzero(np.isin(status, (Status.FINISHED, Status.CONVERGED))):
            own = jax.tree.map(itemgetter(run), counts)
            found[run] = in_words(own, status.flat[run] == Status.CONVERGED)
        return found.reshape(status.shape)[()]

    @flags.turned_off()
    def best(self) -> "Result":
        """The best result along the last axis of `fun`: that of `runs`, if they were asked for."""
        if self.fun.ndim == 0:
            return self
        if self.fun.shape[-1] == 0:
            raise ValueError("This result holds no runs, so it has no best one.")
        if not checks.is_traced(self):
            best = result_rows.best_index(np.asarray(self.fun), np.asarray(self.violation))
            return self[*np.indices(best.shape, sparse=True), best]
        if self.fun.ndim > 1:
            return jax.vmap(Result.best)(self)
        index = compare.best_index(compare.Score(value=self.fun, violation=self.violation))
        return trees.take(self, index)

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

    def __getitem__(self, index: Any) -> Self:
        """Some of the runs, by NumPy's rules for indexing `fun`. Their history comes with them.

        Raises:
            IndexError: if an index is out of range.
            TypeError: if the result is that of a single run.
        """
        return result_rows.select(self, self._leading_shape(), index)

    def __len__(self) -> int:
        """The length of the first axis of `fun`."""
        return self._leading_shape()[0]

    def __iter__(self) -> Iterator[Self]:
        """The results along the first axis of `fun`."""
        return (self[index] for index in range(len(self)))

    def _leading_shape(self) -> tuple[int, ...]:
        if not (shape := np.shape(self.fun)):
            raise TypeError(
                "This result is that of a single run, so it has no length and cannot be indexed or "
                "iterated over. Read its fields, such as result.x and result.fun, or pass `runs`."
            )
        return shape

    # Although it has a length, a result is always true, and is one object to NumPy and pandas.
    ndim: ClassVar[int] = 0

    def __bool__(self) -> bool:
        return True

    @property
    def __array_struct__(self) -> object:
        # Not `__array__`, by which a result in `args` would be taken for an array of data.
        holder = np.empty((), object)
        holder[()] = self
        return holder.__array_struct__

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
        return result_text.summarise(self, lambda code: Status(code).name)
