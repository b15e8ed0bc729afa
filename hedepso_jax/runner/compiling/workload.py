"""How much an evaluation costs, estimated from its trace, so that no choice depends on a clock."""

from typing import NamedTuple

from jax.extend.core import Jaxpr

from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.compiling.jaxpr_keys import inner_jaxprs
from hedepso_jax.runner.compiling.traces import bound_functions

_TRIPS = 1000  # assumed of a loop whose length is not known
_PER_EQUATION = 4  # what even an operation on single numbers costs


class Workload(NamedTuple):
    """The numbers that one evaluation reads and writes, and the most in any one array.

    `largest_made` leaves out the data, which all evaluations share.
    """

    numbers: float = 0
    widest: int = 0
    largest_made: int = 0

    @property
    def is_costly(self) -> bool:
        """Whether the time of a step from Python is negligible beside an evaluation."""
        return self.numbers >= 1_000_000


def workload_of(problem: Problem) -> Workload:
    """That of a frozen problem's traced functions."""
    return _total([_of_jaxpr(bound.trace.jaxpr) for bound in bound_functions(problem)])


def _total(parts: list[Workload]) -> Workload:
    numbers, widest, made = zip(Workload(), *parts, strict=True)
    return Workload(sum(numbers), max(widest), max(made))


def _of_jaxpr(jaxpr: Jaxpr) -> Workload:
    parts = []
    for equation in jaxpr.eqns:
        inner = [_of_jaxpr(each) for each in inner_jaxprs(list(equation.params.values()))]
        made = max((getattr(v.aval, "size", 0) for v in equation.outvars), default=0)
        if inner:
            trips = (
                _TRIPS if equation.primitive.name == "while" else equation.params.get("length", 1)
            )
            numbers, widest, within = _total(inner)
            parts.append(Workload(numbers * max(trips, 1), widest, max(made, within)))
        else:
            sizes = [getattr(v.aval, "size", 0) for v in (*equation.invars, *equation.outvars)]
            parts.append(Workload(_PER_EQUATION + sum(sizes), max(sizes, default=0), made))
    return _total(parts)
