"""`minimize` inside `jit`, `vmap` or `grad`: the whole search as one pure function."""

import dataclasses
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

from hedepso_jax.core import flags, trees
from hedepso_jax.core.result import Result
from hedepso_jax.core.types import PyTree
from hedepso_jax.runner import batch, implicit, runs
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices.memory import bytes_of
from hedepso_jax.runner.devices.placement import check_memory, place
from hedepso_jax.runner.fused import shape_of_run
from hedepso_jax.runner.job import Job
from hedepso_jax.runner.outcome import Outcome, as_result, in_structure


def _solve_one(job: Job, place: jax.Array) -> Outcome:
    return runs.solve(batch.seated(job, batch.seats(job, place)), batch.run_numbers(job, place))


def _search(job: Job, count: int, devices: tuple[jax.Device, ...]) -> Result:
    run, workload = shape_of_run(batch.seated(job, batch.seats(job, 0))), workload_of(job.problem)
    placement = place(count, bytes_of(run), devices, job, workload)
    check_memory(placement, count, run, devices, job.problem)
    indices = placement.blocks(np.arange(count))

    def solve_all(job: Job, outer_runs: int) -> Outcome:
        job = placement.prepared(job, outer_runs)
        outcomes = lax.map(
            functools.partial(placement.over_block(_solve_one), job), placement.fill(indices)
        )
        rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), outcomes)
        return trees.take(rows, np.argsort(indices, axis=None)[-count:])

    def solve_abreast(size: int, is_batched: list[Job], job: Job) -> tuple[Outcome, PyTree]:
        leaves, rebuild = trees.flatten(job)
        axes = [0 if flag else None for flag in jax.tree.leaves(is_batched)]
        found = jax.vmap(lambda own: solve_all(rebuild(own), size), (axes,))(leaves)
        return found, jax.tree.map(lambda _: True, found)

    # The caller's vmap is a batch of runs like any other, and a CPU takes those one at a time.
    if placement.is_vectorised:
        solver = custom_vmap(lambda job: solve_all(job, 1))
        solver.def_vmap(solve_abreast)
    else:
        solver = sequential_vmap(lambda job: solve_all(job, 1))
    return as_result(job, solver(job))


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
    with flags.in_precision(job.problem.box.lower.dtype):
        result = _opaque_search(job, count, devices)

    def zero(leaf: jax.Array) -> jax.Array | np.ndarray:
        is_real = jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.zeros_like(leaf) if is_real else np.zeros(leaf.shape, jax.dtypes.float0)

    return result, jax.tree.map(zero, result)


@functools.partial(jax.jit, static_argnums=(1, 2))
def solve(job: Job, count: int | None, devices: tuple[jax.Device, ...]) -> Result:
    """All the runs of a job, with `x` and `fun` differentiable."""
    shape = batch.leading_shape(job, count)
    found = _opaque_search(job, math.prod(shape), devices)

    def differentiable(place: jax.Array, x: jax.Array, fun: jax.Array) -> tuple[jax.Array, ...]:
        problem = batch.seated(job, batch.seats(job, place)).problem
        return implicit.minimiser(problem, x), implicit.minimum(problem, x, fun)

    x, fun = jax.vmap(differentiable)(jnp.arange(len(found.fun)), found.x, found.fun)
    result = in_structure(job.problem, dataclasses.replace(found, x=x, fun=fun))
    return batch.by_row(result, shape)
