"""The extras of an objective with `has_aux`, from one more evaluation at each answer."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hedepso_jax.core import checks, flags, notices, trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.core.types import Array, PyTree
from hedepso_jax.problem.outputs import value_and_extras
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import batch
from hedepso_jax.runner.compiling import programs, traces
from hedepso_jax.runner.job import Job
from hedepso_jax.search.population import derive_key

_LAST_RUN = 2**31 - 1  # which no call has, so its key is free


class Extras:
    """Traces them before the search, so that a fault shows at once. `job` is from `admit`."""

    def __init__(self, job: Job, given: Problem, is_traced: bool) -> None:
        self._job, self._given = job, given
        if not job.problem.is_host:
            bound, self._rebuild = traces.freeze_extras(job.problem)
            # An equal trace from an earlier call is compiled already.
            trace = programs.FACTS.get(("extras", bound.trace), lambda: bound.trace)
            self._bound = dataclasses.replace(bound, trace=trace)
        elif is_traced:
            raise ValueError(
                "Inside jit, vmap or grad, the shapes of a host function's extras are unknown. "
                "Return its value alone, or call hp.minimize outside them."
            )

    def added_to(self, result: Result) -> Result:
        """After Ctrl-C nothing more is evaluated, so there are none."""
        is_traced, shape = checks.is_traced(result), result.fun.shape
        if not is_traced and np.any(np.asarray(result.status) == Status.INTERRUPTED):
            return result
        x = batch.by_place(result.x if is_traced else jax.device_get(result.x), shape)
        values = self._job.problem.box.layout.flatten(x, "x").reshape(-1, self._job.problem.dim)
        values, places = values.astype(result.fun.dtype), np.arange(len(values))
        keys = derive_key(derive_key(self._job.start.key, _LAST_RUN), places)
        if is_traced:
            arrays = batch.by_row(jax.vmap(self._arrays)(places, values, keys), shape)
            return dataclasses.replace(result, nfev=result.nfev + 1, aux=self._rebuild(arrays))
        nfev = np.asarray(result.nfev)
        if self._job.problem.is_host:
            # It is spared the runs that a time limit kept from starting.
            aux = self._from_host(values, keys, batch.by_place(nfev > 0, shape), shape)
            return dataclasses.replace(result, nfev=nfev + (nfev > 0), aux=aux)
        result = dataclasses.replace(result, nfev=nfev + 1)
        found = [self._arrays(*one) for one in zip(places, values, keys, strict=True)]
        arrays = batch.by_row(list(map(_stack, zip(*found, strict=True))), shape)
        return dataclasses.replace(result, aux=self._rebuild(arrays))

    def _arrays(self, place: Any, values: Array, key: Array) -> list[jax.Array]:
        problem = batch.seated(self._job, batch.seats(self._job, place)).problem
        inputs = key if problem.is_noisy else None, problem.data
        return self._bound.outputs(values, *jax.tree.leaves(inputs))  # type: ignore[arg-type]

    def _from_host(
        self, values: Array, keys: Array, has_begun: Array, shape: tuple[int, ...]
    ) -> PyTree:
        call, layout = self._job.evaluator.host_calls[-1], self._job.problem.box.layout
        assert call is not None
        count = batch.count_rows(self._job) or 1
        found: list[PyTree] = [None] * len(values)
        for place in np.flatnonzero(has_begun).tolist():
            rows = [place] if call.function.vectorized else place
            args = self._given.args_of_row(place % count)
            try:
                with flags.restored():
                    output = call.output(
                        layout, np.asarray(values)[rows], np.asarray(keys)[rows], args
                    )
                extras = value_and_extras(output)[1]
            except Exception as error:  # the answer itself is worth more
                return notices.warn(
                    f"result.aux is None, since the objective failed at x: {error!r}"
                )
            found[place] = jax.tree.map(_first, extras) if call.function.vectorized else extras
        if not shape:
            return found[0]
        if all(trees.same_structure(extras, found[0]) for extras in found):
            return batch.by_row(jax.tree.map(lambda *leaves: _stack(leaves), *found), shape)
        return batch.by_row(_objects(found), shape)


def _first(leaf: Any) -> Any:
    return leaf[0] if getattr(leaf, "shape", ())[:1] == (1,) else leaf


def _stack(leaves: tuple[Any, ...]) -> Array:
    if trees.is_key(leaves[0]):
        return jnp.stack(leaves)
    is_plain = all(trees.is_numeric(leaf) or isinstance(leaf, str) for leaf in leaves)
    return (
        np.stack(leaves) if is_plain and len(set(map(np.shape, leaves))) == 1 else _objects(leaves)
    )


def _objects(things: Any) -> np.ndarray:
    return np.fromiter(things, object, len(things))
