"""What a result holds, apart from how it is printed, plotted and saved."""

import dataclasses
import enum
from collections.abc import Iterator
from operator import itemgetter
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, compare, flags, result_rows, trees
from hedepso_jax.core.findings import Evidence, Minima, in_words
from hedepso_jax.core.types import PyTree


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


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class ResultFields:
    """The base of `Result`, which describes these fields."""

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
    algorithm: str | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def success(self) -> jax.Array:
        """Whether the answer is finite and feasible, and has not run away.

        With `"auto"`, the evidence for it must also be enough, or else the target be reached.
        """
        # In a 32-bit process, JAX would round 1e300 to infinity.
        numpy: Any = np if isinstance(self.fun, np.ndarray | np.generic) else jnp
        holds = self.status != Status.UNBOUNDED.value
        if self.evidence is not None and self.evidence.is_enough is not None:
            holds &= self.evidence.is_enough | (self.status == Status.TARGET_REACHED.value)
        return numpy.isfinite(self.fun) & (self.violation == 0) & holds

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
    def best(self) -> Self:
        """The best result along the last axis of `fun`: that of `runs`, if they were asked for."""
        if self.fun.ndim == 0:
            return self
        if self.fun.shape[-1] == 0:
            raise ValueError("This result holds no runs, so it has no best one.")
        if not checks.is_traced(self):
            best = result_rows.best_index(np.asarray(self.fun), np.asarray(self.violation))
            return self[*np.indices(best.shape, sparse=True), best]
        if self.fun.ndim > 1:
            return jax.vmap(type(self).best)(self)
        index = compare.best_index(compare.Score(value=self.fun, violation=self.violation))
        return trees.take(self, index)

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
