"""One call of the objective for several requests, of which each run has made at most one."""

import dataclasses
from collections.abc import Sequence
from operator import itemgetter

import jax
import jax.numpy as jnp

from hedepso_jax.core import trees
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.problem.requests import Answer, Inputs, Request


def _padded(inputs: Inputs, size: int) -> Inputs:
    """With its last row repeated, since that point is in the box."""

    def pad(rows: jax.Array) -> jax.Array:
        return jnp.pad(rows, [(0, size - len(rows)), (0, 0)], mode="edge")

    return jax.tree.map(pad, inputs)


def answer_together(evaluator: Evaluator, requests: Sequence[Request]) -> list[Answer]:
    """The answer to each. The first request must want all that any other does."""
    size = max(len(request.points) for request in requests)
    inputs = _padded(requests[0].inputs, size)
    for request in requests[1:]:
        inputs = trees.where(request.active.any(), _padded(request.inputs, size), inputs)
    whole = {**inputs._asdict(), "active": jnp.ones(size, bool), "coverage": "all"}
    found = evaluator(dataclasses.replace(requests[0], **whole))

    def share(request: Request) -> Answer:
        own = found if request.kind == requests[0].kind else Answer(found.score, found.answered)
        leading = itemgetter(slice(len(request.points)))
        limits = own.constraints  # whose `low` and `high` have no rows
        own = jax.tree.map(leading, own._replace(constraints=None))
        constraints = limits and limits._replace(values=leading(limits.values))
        return own._replace(answered=request.active, constraints=constraints)

    return list(map(share, requests))


def can_pool(evaluator: Evaluator, request: Request) -> bool:
    """Whether requests for values should be answered by this one's call.

    A batch of gradients costs a few batches of values, but one of Jacobians costs many.
    """
    return request.derivative is None or (
        request.kind == ("reverse", False, False) and evaluator.has_room
    )
