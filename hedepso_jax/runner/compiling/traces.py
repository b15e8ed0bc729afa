"""A problem whose functions are replaced by their traces, with every constant as an input.

Programs are then kept by what the functions compute. A new lambda with the same body compiles
nothing, changed data is never stale, and no program keeps the user's arrays alive. Custom
derivative and batching rules see only leaves, so they need this too.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from hedepso_jax.core import checks, tracing, trees
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem import equalities, rows
from hedepso_jax.problem.constraints import Condition
from hedepso_jax.problem.noisy import NO_KEY
from hedepso_jax.problem.outputs import TakesLeaves, value_and_extras
from hedepso_jax.problem.problem import Problem
from hedepso_jax.problem.requests import STATIC
from hedepso_jax.runner.compiling import jaxpr_keys, waves
from hedepso_jax.runner.job import Job, with_fixed_type


def _run(jaxpr: Jaxpr, constants: list[Array], x: jax.Array, *data: Array) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *constants, x, *data)


class Trace:
    """`run(constants, x, *arrays)` of a flat point. Two are equal if they compute the same."""

    def __init__(self, jaxpr: Jaxpr, of_constants: list[Var]) -> None:
        # As plain inputs, since a recent JAX would keep the first call's constants in the jaxpr.
        self.jaxpr = jaxpr.replace(constvars=[], invars=[*of_constants, *jaxpr.invars])
        self._constant_count = len(of_constants)
        # Under jit, JAX batches and differentiates it once, however many places call it.
        self.run = jax.jit(functools.partial(_run, waves.vectorised(self.jaxpr)))
        self._key = jaxpr_keys.of_equations(self.jaxpr), self._key_of_derivative()
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Trace) and self._key == other._key)

    def _key_of_derivative(self) -> Hashable:
        if not (self.jaxpr.outvars and jaxpr_keys.has_derivative_rules(self.jaxpr)):
            return None
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in self.jaxpr.invars]  # type: ignore[attr-defined]
        constants, inputs = shapes[: self._constant_count], shapes[self._constant_count :]

        def total(constants: list[Array], x: jax.Array, *data: Array) -> jax.Array:
            return self.run(constants, x, *data)[0].sum()  # whose derivative JAX then remembers

        for differentiate in (jax.grad, jax.jacfwd):
            try:
                derivative = jax.make_jaxpr(differentiate(total, 1))(constants, *inputs)
            except Exception:  # the search reports it, if it needs that derivative
                continue
            return jaxpr_keys.key_of(derivative)
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bound(TakesLeaves):
    """A trace in the place of a function, with its constants and the function's own arrays."""

    trace: Trace = dataclasses.field(metadata=STATIC)
    constants: list[Array]
    arrays: list[Array]

    def __call__(self, x: jax.Array, *data: Array) -> jax.Array:
        return self.outputs(x, *data)[0]

    def outputs(self, x: jax.Array, *data: Array) -> list[jax.Array]:
        return self.trace.run(self.constants, x, *self.arrays, *data)


def _widened(leaf: Any) -> Any:
    """Data that were stored in float32 are computed on in the working precision, as x is."""
    if not jnp.issubdtype(leaf.dtype, jnp.inexact) or leaf.weak_type:
        return leaf
    is_complex = jnp.issubdtype(leaf.dtype, jnp.complexfloating)
    return leaf.astype(jax.dtypes.canonicalize_dtype(complex if is_complex else float))


def _traced(
    function: PyTree, data: PyTree, dim: int, compute: Callable[[PyTree, PyTree, jax.Array], Array]
) -> Bound:
    """`function` may be a pytree with arrays of its own, such as a model."""
    leaves, rebuild = trees.flatten((function, data))

    def flat(x: jax.Array, *leaves: Array) -> Array:
        return compute(*rebuild(map(_widened, leaves)), x)

    with np.errstate(over="ignore"):  # a cap of 1e100 is infinity in float32, and rightly so
        traced = tracing.trace(flat, jax.ShapeDtypeStruct((dim,), checks.float_type()), *leaves)
    jaxpr = traced.jaxpr
    constants = dict(zip(jaxpr.constvars, traced.consts, strict=True))
    parts = jax.tree.leaves((function, data), is_leaf=lambda part: isinstance(part, trees.Held))
    if any(isinstance(part, trees.Held) for part in parts):
        jaxpr, literals = _without_literals(jaxpr)
        constants |= literals
    values = list(map(with_fixed_type, constants.values()))
    return Bound(Trace(jaxpr, list(constants)), values, jax.tree.leaves(function))


def _without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, dict[Var, Array]]:
    """Put variables for its plain numbers. Those that come from held data would compile anew."""
    literals: dict[Var, Array] = {}

    def lifted(atom: Literal | Var) -> Literal | Var:
        if not isinstance(atom, Literal):
            return atom
        variable = Var(atom.aval)
        with np.errstate(over="ignore"):
            literals[variable] = np.asarray(atom.val, atom.aval.dtype)  # type: ignore[attr-defined]
        return variable

    equations = [each.replace(invars=list(map(lifted, each.invars))) for each in jaxpr.eqns]
    return jaxpr.replace(eqns=equations), literals


def _of_objective(problem: Problem, read: Callable[..., PyTree]) -> Bound:
    """The trace of `read(problem, x, key)`. A noisy objective's key comes before its data."""
    box = problem.box.of_values()

    def compute(function: PyTree, inputs: PyTree, x: jax.Array) -> PyTree:
        key, data = inputs
        return read(trees.changed(problem, function=function, data=data, box=box), x, key)

    inputs = NO_KEY if problem.is_noisy else None, problem.data
    return _traced(problem.function, inputs, problem.dim, compute)


def freeze_extras(problem: Problem) -> tuple[Bound, Callable[[list[Array]], PyTree]]:
    """The trace of the arrays among an objective's extras, and what puts them back in place."""
    rebuilders = []

    def arrays(problem: Problem, x: jax.Array, key: Array | None) -> list[Array]:
        extras = trees.wrap_static(value_and_extras(problem.output(x, key))[1])
        leaves, rebuild = trees.flatten(extras)
        rebuilders.append(rebuild)
        return leaves

    return _of_objective(problem, arrays), lambda found: trees.unwrap_static(rebuilders[0](found))


def freeze(job: Job) -> Job:
    """The same job, as its functions compute now. Tracing them also checks what they return."""
    problem, box = job.problem, job.problem.box.of_values()

    def frozen(condition: Condition) -> Condition:
        def values(function: PyTree, data: PyTree, x: jax.Array) -> jax.Array:
            return trees.changed(condition, function=function).at(box, x, data)

        data = problem.data if condition.takes_args else ()
        bound = _traced(condition.function, data, problem.dim, values)
        inputs = [*bound.constants, None, *bound.arrays, *jax.tree.leaves(data)]
        leeway = equalities.leeway_of(bound.trace.jaxpr, inputs) if any(condition.is_exact) else 1.0
        return trees.changed(condition, function=bound, is_flat=True, leeway=leeway)

    after = trees.changed(
        problem,
        function=problem.function if problem.is_host else _of_objective(problem, Problem.answer),
        conditions=tuple(each if each.is_host else frozen(each) for each in problem.conditions),
        # What is not an array is part of the traces now, but a host function still needs it.
        data=problem.data
        if problem.uses_host
        else tuple(jax.tree.leaves(problem.data, rows.is_row)),
    )
    return job.evaluated_with(problem=after)


def bound_functions(problem: Problem) -> list[Bound]:
    """Those of a frozen problem's objective and constraints that are traced."""
    functions = [problem.function, *(condition.function for condition in problem.conditions)]
    return [each for each in functions if isinstance(each, Bound)]
