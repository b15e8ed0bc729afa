"""What a search returns."""

import dataclasses
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, compare, flags, trees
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


_MESSAGES = {
    Status.FINISHED: "The search finished within its budget.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.NOT_FINITE: (
        "The best value is not finite. Check the objective and its bounds. "
        "NaN in the data is a likely cause."
    ),
    Status.INFEASIBLE: "No feasible point was found; x is the least violating one.",
    Status.STOPPED_BY_CALLBACK: "The callback stopped the search.",
    Status.TIME_LIMIT: "The time limit (max_seconds) stopped the search.",
    Status.INTERRUPTED: "The search was interrupted by Ctrl-C.",
    Status.RUNNING: "The search is still running.",
}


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of `minimize`. With `runs`, every field has a leading axis of that length.

    Attributes:
        x: the best point, in the structure of the bounds.
        fun: its value.
        violation: the sum of the amounts by which it breaks the constraints.
        nfev: the points at which the objective was evaluated.
        njev: how many of those also gave an autodiff gradient.
        nit: the generations.
        status: a `Status` code.
        history: a `History`, or None if none was asked for.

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

    @property
    def success(self) -> jax.Array:
        """Whether the answer is finite and feasible."""
        return jnp.isfinite(self.fun) & (self.violation == 0)

    @property
    def message(self) -> Any:
        """The status in words. For several runs it is an array of strings."""
        messages = np.array([_MESSAGES[status] for status in Status], object)
        return messages[np.asarray(self.status)]

    @flags.turned_off()
    def best(self) -> "Result":
        """The best result along the last axis of `fun`: that of `runs`, if they were asked for."""
        if self.fun.ndim == 0:
            return self
        if self.fun.ndim > 1:
            return jax.vmap(Result.best)(self)
        index = compare.best_index(compare.Score(value=self.fun, violation=self.violation))
        return trees.take(self, index)

    def __repr__(self) -> str:
        if checks.is_traced(self) or not isinstance(self.fun, jax.Array | np.ndarray | np.generic):
            return f"Result(x={self.x!r}, fun={self.fun!r}, ...)"
        with np.printoptions(threshold=12, edgeitems=3, linewidth=88):
            lines = self._describe_runs() if self.fun.ndim else self._describe_run()
            indented = {
                name: str(text).replace("\n", "\n" + " " * 13) for name, text in lines.items()
            }
        title = (
            f"Result of {' × '.join(map(str, self.fun.shape))} runs" if self.fun.ndim else "Result"
        )
        return "\n".join([title, *(f"{name:>11}: {text}" for name, text in indented.items())])

    def _describe_run(self) -> dict[str, Any]:
        host = jax.tree.map(np.asarray, self)
        lines = {
            "message": self.message,
            "success": bool(self.success),
            "fun": host.fun,
            "x": host.x,
        }
        if host.violation != 0:
            lines["violation"] = host.violation
        return lines | {"nfev": host.nfev, "njev": host.njev, "nit": host.nit}

    def _describe_runs(self) -> dict[str, Any]:
        values = np.sort(np.asarray(self.fun), axis=None)  # NaN comes last, as it ranks
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        with np.errstate(invalid="ignore"):
            median = (values[(len(values) - 1) // 2] + values[len(values) // 2]) / 2
        return {
            "status": ", ".join(
                f"{n} {Status(c).name}" for c, n in zip(codes, counts, strict=True)
            ),
            "success": f"{np.sum(np.asarray(self.success))} of {len(values)}",
            "fun": f"lowest {values[0]:.10g}, median {median:.10g}, highest {values[-1]:.10g}",
            "x": f"shape {jax.tree.map(np.shape, self.x)}; .best() gives the best run",
            "nfev": f"{np.mean(np.asarray(self.nfev)):,.0f} a run on average",
        }
