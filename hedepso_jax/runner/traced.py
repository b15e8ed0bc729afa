"""`minimize` inside `jit`, `vmap` or `grad`: the whole search as one pure function."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from hedepso_jax.core import flags, trees
from hedepso_jax.core.result import Result
from hedepso_jax.runner import batch, implicit, loop
from hedepso_jax.runner.devices.placement import bytes_of, check_memory, place
from hedepso_jax.runner.executors import shape_of_run
from hedepso_jax.runner.job import Job


def _solve_one(job: Job, place: jax.Array) -> loop.Outcome:
    return loop.solve(batch.seated(job, batch.seats(job, place)), batch.run_numbers(job, place))


def _search(job: Job, count: int, devices: tuple[jax.Device, ...]) -> Result:
    run = shape_of_run(batch.seated(job, batch.seats(job, 0)))
    placement = place(count, bytes_of(run), devices, job.evaluator)
    check_memory(placement, count, run, devices, job.problem)
    indices = placement.blocks(np.arange(count))

    def solve_all(job: Job) -> loop.Outcome:
        outcomes = lax.map(
            functools.partial(placement.over_block(_solve_one), job), placement.fill(indices)
        )
        rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcomes)
        return trees.take(rows, np.argsort(indices, axis=None)[-count:])

    # The caller's vmap is a batch of runs like any other, and a CPU takes those one at a time.
    return loop.as_result(
        job, (solve_all if placement.is_vectorised else sequential_vmap(solve_all))(job)
    )


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _opaque_search(job: Job, count: int, devices: tuple[jax.Device, ...]) -> Result:
    """The search, which autodiff must not enter: `implicit` supplies the derivatives."""
    return _search(job, count, devices)


@_opaque_search.defjvp
@flags.turned_off()
def _no_derivative(
    count: int, devices: tuple[jax.Device, ...], primals: tuple[Job], _: tuple[Job]
) -> tuple[Result, Result]:
    (job,) = primals
    if job.record_evals is not None:
        raise NotImplementedError(
            "The history of a search cannot be differentiated. Use history=0 under jax.grad."
        )
    result = _opaque_search(job, count, devices)

    def zero(leaf: jax.Array) -> jax.Array | np.ndarray:
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.zeros_like(leaf) if is_real else np.zeros(leaf.shape, jax.dtypes.float0)

    return result, jax.tree.map(zero, result)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(job: Job, runs: int | None, devices: tuple[jax.Device, ...]) -> Result:
    """All the runs of a job, with `x` and `fun` differentiable."""
    shape = batch.leading_shape(job, runs)
    found = _opaque_search(job, math.prod(shape), devices)

    def differentiable(place: jax.Array, x: jax.Array, fun: jax.Array) -> tuple[jax.Array, ...]:
        problem = batch.seated(job, batch.seats(job, place)).problem
        return implicit.minimiser(problem, x), implicit.minimum(problem, x, fun)

    x, fun = jax.vmap(differentiable)(jnp.arange(len(found.fun)), found.x, found.fun)
    result = loop.in_structure(job.problem, dataclasses.replace(found, x=x, fun=fun))
    return batch.by_row(result, shape)
