"""The one evaluation: a request goes in, and values, constraints and derivatives come out."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.sharding import Mesh

from hedepso_jax.core import checks, trees
from hedepso_jax.core.compare import Score
from hedepso_jax.problem import constraints, linearising, projection, spreading
from hedepso_jax.problem.host import Call, HostFunction
from hedepso_jax.problem.losses import sum_of_squares
from hedepso_jax.problem.problem import Problem
from hedepso_jax.problem.requests import (
    STATIC,
    Answer,
    Autodiff,
    ConstraintValues,
    GradientMode,
    Inputs,
    Linear,
    Penalty,
    Request,
    Wants,
)

Output = TypeVar("Output")
Point = TypeVar("Point", jax.Array, Inputs)

# Forward mode takes this many directions at a time, so that no D×D matrix is built.
_DIRECTIONS = 128
_NEIGHBOURS = 128  # and finite differences evaluate this many points at a time


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Evaluator:
    """A problem, and where it is computed.

    The devices of `mesh` share each batch of points. A run that `is_abreast` is one of several
    under `vmap`.
    """

    problem: Problem
    mesh: Mesh | None = dataclasses.field(default=None, metadata=STATIC)
    is_abreast: bool = dataclasses.field(default=False, metadata=STATIC)

    def __call__(self, request: Request) -> Answer:
        """Answer a request."""
        if request.wants == "projection":
            points = self.projected(request.points)
            moved = dataclasses.replace(request, points=points, wants="values")
            return self(moved)._replace(points=points)
        if request.moved is not None:
            return _answer_neighbours(self, request)
        if self.problem.uses_host or request.coverage == "any":
            return _answer(self, request)
        if request.coverage == "leading" and self.is_abreast:  # vmap would compute them all anyway
            return _answer(self, request)
        if request.coverage == "leading":
            return _answer_leading(self, request)
        return _answer_all(self, request, request.inputs)

    def shapes(self, request: Request) -> Answer:
        """The shapes of the answer. Nothing is evaluated."""
        leaves, rebuild = trees.flatten(self)
        return jax.eval_shape(lambda own, asked: _answer(rebuild(own), asked), leaves, request)

    def count_constraints(self) -> int:
        """The number of values that the constraints return."""
        found = self.shapes(_of_one_point(self.problem.dim, "constraints")).constraints
        assert found is not None
        return found.low.size

    def gradient_mode(self, setting: str, wants: Wants = "gradients") -> GradientMode:
        """The way to get derivatives: `setting`, or for "auto" the first that the problem has.

        Reverse mode takes a pass for each residual, so there differences are the better choice.
        """
        if setting == "finite" or (setting == "auto" and self.problem.uses_host):
            return "finite"
        modes: tuple[Autodiff, ...] = ("reverse", "forward")
        modes = ("forward",) if wants == "residuals" and setting == "auto" else modes
        for mode in (mode for mode in modes if setting in (mode, "auto")):
            try:
                self.shapes(_of_one_point(self.problem.dim, wants, mode))
            except (ValueError, TypeError, NotImplementedError) as error:
                if setting != "auto":
                    culprit = "The objective" + " or a constraint" * bool(self.problem.conditions)
                    raise ValueError(
                        f"{culprit} has no {setting}-mode gradient. Use gradient='auto'."
                    ) from error
            else:
                return mode
        return "finite"

    def projected(self, points: jax.Array) -> jax.Array:
        """The nearest points that meet the traced equalities. No objective is evaluated."""
        return self.at_each(projection.onto_equalities, points)

    @property
    def host_calls(self) -> list[Call | None]:
        """For each constraint and then the objective, its host function; None if it is traced."""
        problem = self.problem
        roles = [
            Call(trees.unwrap_static(c.function), c.size, c.takes_args) for c in problem.conditions
        ]
        roles.append(problem.host_call)
        return [role if isinstance(role.function, HostFunction) else None for role in roles]

    def traced_outputs(self, inputs: Inputs) -> list[Any]:
        """The outputs of the others, in the same order and with a row for each point."""
        return self.at_each(lambda problem, one: problem.traced_outputs(*one, snaps=True), inputs)

    def at_each(self, function: Callable[[Problem, Point], Output], x: Point) -> Output:
        """`function(problem, point)` for each row of `x`."""
        if self.mesh is not None:
            return spreading.at_each(function, self.problem, x, self.mesh)
        return jax.vmap(function, (None, 0))(self.problem, x)

    def at(self, function: Callable[[Problem, jax.Array], Output], x: jax.Array) -> Output:
        """`function(problem, x)`. On a mesh one device computes it, or else every one would."""
        if self.mesh is None:
            return function(self.problem, x)
        return jax.tree.map(lambda rows: rows[0], self.at_each(function, x[None]))


def _of_one_point(dim: int, wants: Wants, derivative: Autodiff | None = None) -> Request:
    """The shapes of a request at one point."""
    dtype, shaped = checks.float_type(), jax.ShapeDtypeStruct
    parts: list[Any] = [shaped((1, dim), dtype), shaped((1,), bool), *[shaped((1,), dtype)] * 4]
    penalty = Penalty(*parts[2:]) if wants == "penalty" else None
    return Request(parts[0], parts[1], "any", wants, derivative, penalty=penalty)


def _answer(evaluator: Evaluator, request: Request) -> Answer:
    points, active, mode = request.points, request.active, request.derivative
    problem = evaluator.problem
    if mode is None:
        reads = request.reads_constraints, request.wants == "residuals"
        return _values(evaluator, request.inputs, active, *reads)
    if request.wants == "residuals":
        value, linear, gradients = trees.map_rows(_linear, evaluator, mode)(points)
        score = Score(value=value, violation=None)
        return Answer(score, active, derivatives=gradients[:, None], linear=linear)
    if request.reads_constraints:
        if request.wants == "penalty":
            found = trees.map_rows(_penalised, evaluator, mode)(points, request.penalty)
        else:
            found = trees.map_rows(_jacobian, evaluator, mode)(points)
        answer = _assemble(problem, found[1], found[2], active, reads_constraints=True)
        return answer._replace(derivatives=found[0])
    if mode == "forward":
        gradients, score = trees.map_rows(_forward, evaluator)(points)
    elif problem.uses_host or problem.conditions or (evaluator.mesh and len(points) > 1):
        # One pass back serves the whole batch, and devices can share it.
        gradients, score = jax.grad(_total, argnums=1, has_aux=True)(evaluator, points)
    else:
        one = jax.value_and_grad(functools.partial(evaluator.at, Problem.value))
        value, gradients = trees.map_rows(one)(points)
        score = Score(value=value)
    return Answer(score, active, derivatives=gradients[:, None])


def _answer_neighbours(evaluator: Evaluator, request: Request) -> Answer:
    """The points of finite differences go in blocks, and a block that has none active is free."""
    count = len(request.active)
    size = min(request.points.size, _NEIGHBOURS)

    def of_block(index: jax.Array) -> Answer:
        active = trees.take(request.active, index) & (index < count)
        block = Request(request.rows(jnp.minimum(index, count - 1)), active, wants=request.wants)
        blank = jax.tree.map(jnp.zeros_like, evaluator.shapes(block))
        return lax.cond(active.any(), lambda: _answer(evaluator, block), lambda: blank)

    blocks = jnp.arange(-(-count // size) * size, dtype=jnp.int32).reshape(-1, size)
    if len(blocks) == 1:
        return of_block(blocks[0])
    found = lax.map(of_block, blocks)
    return jax.tree.map(lambda rows: rows.reshape(-1, *rows.shape[2:])[:count], found)


def _answer_all(evaluator: Evaluator, request: Request, inputs: Inputs) -> Answer:
    active = jnp.ones(len(inputs.points), bool)
    whole = dataclasses.replace(request, **inputs._asdict(), active=active, coverage="any")
    return _answer(evaluator, whole)._replace(answered=active)


def _answer_leading(evaluator: Evaluator, request: Request) -> Answer:
    """A batch that the budget cuts short is taken one point at a time."""
    size, count = len(request.points), jnp.sum(request.active, dtype=jnp.int32)
    answer_all = functools.partial(_answer_all, evaluator, request)

    def answer_one(index: jax.Array, answers: Answer) -> Answer:
        one = answer_all(
            jax.tree.map(lambda rows: lax.dynamic_slice_in_dim(rows, index, 1), request.inputs)
        )
        return trees.where(jnp.arange(size) == index, one, answers)

    def answer_some(_: Inputs) -> Answer:
        blank = jax.tree.map(jnp.zeros_like, evaluator.shapes(request))
        if size == 1:
            return blank
        # Under vmap both branches run, so this one must be empty when the batch is whole.
        return lax.fori_loop(0, jnp.where(count < size, count, 0), answer_one, blank)

    answer = lax.cond(count >= size, answer_all, answer_some, request.inputs)
    return answer._replace(answered=request.active)


def _values(
    evaluator: Evaluator,
    inputs: Inputs,
    active: jax.Array,
    reads_constraints: bool = False,
    reads_residuals: bool = False,
) -> Answer:
    problem, box = evaluator.problem, evaluator.problem.box
    *parts, value = (
        call.from_trace(box.layout, box.values(inputs.points), inputs.keys, problem.data, active)
        if call
        else traced
        for call, traced in zip(evaluator.host_calls, evaluator.traced_outputs(inputs), strict=True)
    )
    value, residuals = valued(problem, value, reads_residuals)
    return _assemble(problem, value, parts, active, reads_constraints)._replace(residuals=residuals)


def valued(
    problem: Problem, outputs: Any, reads_residuals: bool
) -> tuple[jax.Array, jax.Array | None]:
    """The value for each row of the objective's outputs, and the residuals if they are read."""
    if problem.loss is None:
        return outputs[:, 0], None
    residuals: Any = problem.loss.softened(outputs)
    return sum_of_squares(residuals), residuals if reads_residuals else None  # type: ignore[return-value]


def _assemble(
    problem: Problem,
    value: jax.Array,
    parts: list[jax.Array],
    answered: jax.Array,
    reads_constraints: bool,
) -> Answer:
    found: ConstraintValues = constraints.join(problem.conditions, parts, value.shape)
    score = Score(value=value, violation=constraints.violation(*found) if parts else None)
    return Answer(score, answered, found if reads_constraints else None)


def _total(evaluator: Evaluator, points: jax.Array) -> tuple[jax.Array, Score]:
    score = _values(evaluator, Inputs(points), jnp.ones(len(points), bool)).score
    return jnp.sum(score.value), score


def _forward(evaluator: Evaluator, x: jax.Array) -> tuple[jax.Array, Score]:
    def value(x: jax.Array) -> tuple[jax.Array, Score]:
        score = _total(evaluator, x[None])[1][0]
        return score.value, score

    if len(x) <= _DIRECTIONS:
        return jax.jacfwd(value, has_aux=True)(x)
    _, slope_along, score = jax.linearize(value, x, has_aux=True)

    def slope(index: jax.Array) -> jax.Array:
        return slope_along(jax.nn.one_hot(index, len(x), dtype=x.dtype))

    return lax.map(slope, jnp.arange(len(x)), batch_size=_DIRECTIONS), score


def _linear(
    evaluator: Evaluator, mode: Autodiff, x: jax.Array
) -> tuple[jax.Array, Linear, jax.Array]:
    def residuals(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        assert evaluator.problem.loss is not None
        found: Any = evaluator.problem.loss.softened(evaluator.at(Problem.answer, x))
        return found, found

    differentiate = jax.jacrev if mode == "reverse" else jax.jacfwd
    jacobian, found = differentiate(residuals, has_aux=True)(x)
    return jnp.sum(found**2), *linearising.linearise(found, jacobian.T)


def _penalised(
    evaluator: Evaluator, mode: Autodiff, x: jax.Array, penalty: Penalty
) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
    def lagrangian(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = evaluator.at(Problem.value, x)
        return penalty.at(value, evaluator.at(Problem.constraint_values, x)), value

    differentiate = jax.grad if mode == "reverse" else jax.jacfwd
    gradient, value = differentiate(lagrangian, has_aux=True)(x)
    parts = evaluator.at(lambda problem, x: problem.traced_outputs(x, snaps=True)[:-1], x)
    return gradient[None], value, parts  # type: ignore[return-value]


def _jacobian(
    evaluator: Evaluator, mode: Autodiff, x: jax.Array
) -> tuple[jax.Array, jax.Array, list[jax.Array]]:
    """The objective is differentiated apart, so that it is not repeated for each constraint."""

    def objective(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = evaluator.at(Problem.value, x)
        return value, value

    def conditions(x: jax.Array) -> tuple[jax.Array, list[jax.Array]]:
        parts = evaluator.at(Problem.conditions_at, x)
        return jnp.concatenate(parts), parts

    differentiate = jax.jacrev if mode == "reverse" else jax.jacfwd
    gradient, value = differentiate(objective, has_aux=True)(x)
    rows, parts = differentiate(conditions, has_aux=True)(x)
    return jnp.concatenate([gradient[None], rows]), value, parts
