"""A search asks, and a driver evaluates.

The loops of a search are written once, against `Driver`. All their arithmetic is in pure functions
that never see the objective, and they reach the objective only through `evaluate`.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax
from jax import lax

from hedepso_jax.core import checks, trees
from hedepso_jax.core.types import Flag, PyTree, Whole
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, Request

Carried = TypeVar("Carried")
Parameters = ParamSpec("Parameters")
Returned = TypeVar("Returned")


class Dialogue(NamedTuple):
    """A loop of one request: `memo, request = ask(fixed, last)`, `tell(fixed, last, memo, answer)`.

    It lasts while what it carries `goes_on`.
    """

    ask: Callable[[Any, Any], tuple[PyTree, Request]]
    tell: Callable[[Any, Any, PyTree, Answer], Any]

    def __repr__(self) -> str:
        return " ".join(f"{part.__module__}.{part.__qualname__}" for part in self)

    def __call__(self, driver: "Driver", fixed: PyTree, first: Carried) -> Carried:
        def step(last: Any) -> Any:
            memo, request = driver.call(self.ask, fixed, last)
            return driver.call(self.tell, fixed, last, memo, driver.evaluate(request))

        return driver.loop(lambda last: driver.read(last.goes_on), step, first)  # type: ignore[attr-defined]


class Driver(abc.ABC):
    """Runs the parts of a search, and answers their requests."""

    def __init__(self, evaluator: Evaluator) -> None:
        self.evaluator, self.space = evaluator, evaluator.problem.space
        self.is_constrained = bool(evaluator.problem.conditions)
        self.is_noisy = evaluator.problem.is_noisy
        self.has_residuals = evaluator.problem.loss is not None
        self.refines = not self.is_noisy  # whether a population may have descents of its own
        # Whether a closed loop should be replayed rather than hold copies of the objective.
        self.avoids_copies = evaluator.is_costly
        # Each of these traces the objective.
        self.gradient_mode = functools.cache(evaluator.gradient_mode)
        self.count_constraints = functools.cache(evaluator.count_constraints)

    @abc.abstractmethod
    def evaluate(self, request: Request) -> Answer:
        """The problem's answer."""

    @abc.abstractmethod
    def call(
        self,
        part: Callable[Parameters, Returned],
        /,
        *traced: Parameters.args,
        **static: Parameters.kwargs,
    ) -> Returned:
        """Run a pure function that closes over nothing. Its keyword arguments are static."""

    @abc.abstractmethod
    def call_fused(self, part: Callable[..., Returned], /, *traced: PyTree) -> Returned:
        """`part(a fused driver, *traced)`, for a closed loop that must hold the objective."""

    def prepare(self, part: Callable[..., object], /, *traced: PyTree) -> None:  # noqa: B027
        """Announce a `call` with arguments of these shapes, so that a large part compiles first."""

    def converse(self, dialogue: Dialogue, fixed: PyTree, first: Carried, steps: Whole) -> Carried:
        """Run a dialogue. One that has had many `steps` in this run may be worth fusing."""
        return dialogue(self, fixed, first)

    @abc.abstractmethod
    def read(self, tree: Carried) -> Carried:
        """Some results of `call`, in a form on which Python's operators are cheap."""

    @abc.abstractmethod
    def loop(
        self,
        continues: Callable[[Carried], Flag],
        body: Callable[[Carried], Carried],
        first: Carried,
    ) -> Carried:
        """`lax.while_loop`. `continues` may only `read`, and use Python's operators."""

    @abc.abstractmethod
    def when(
        self,
        flag: Flag,
        body: Callable[[Carried], Carried],
        carried: Carried,
        is_rare: bool = False,
    ) -> Carried:
        """`body(carried)` if the flag is set, and otherwise `carried`.

        A body that `is_rare` need not be compiled until it is run.
        """


@functools.cache
def _traced_once(part: Callable[..., Returned], static: tuple[str, ...]) -> Callable[..., Returned]:
    """JAX keeps its trace, which then serves every objective of the same shape."""
    return jax.jit(part, static_argnames=static, inline=True)


class FusedDriver(Driver):
    """Traces the search and the objective into one program."""

    def evaluate(self, request: Request) -> Answer:
        return self.evaluator(request)

    def call(
        self,
        part: Callable[Parameters, Returned],
        /,
        *traced: Parameters.args,
        **static: Parameters.kwargs,
    ) -> Returned:
        if checks.is_traced(traced) and trees.is_built_in(traced):
            return _traced_once(part, tuple(static))(*traced, **static)
        return part(*traced, **static)

    def call_fused(self, part: Callable[..., Returned], /, *traced: PyTree) -> Returned:
        return part(self, *traced)

    def read(self, tree: Carried) -> Carried:
        return tree

    def loop(
        self,
        continues: Callable[[Carried], Flag],
        body: Callable[[Carried], Carried],
        first: Carried,
    ) -> Carried:
        return lax.while_loop(continues, body, first)

    def when(
        self,
        flag: Flag,
        body: Callable[[Carried], Carried],
        carried: Carried,
        is_rare: bool = False,
    ) -> Carried:
        return lax.cond(flag, body, lambda same: same, carried)
