"""The value of a noisy run that was stopped before its polish took a mean."""

import jax
import numpy as np

from hedepso_jax.core import trees
from hedepso_jax.core.result import Result, Status
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner import batch, samples
from hedepso_jax.runner.job import Job
from hedepso_jax.search.averaging import LEAST_EVALS
from hedepso_jax.search.population import derive_key

_SHARE, _MOST_DRAWS = 0.04, 100  # of the evaluations so far, as for a run that ends by itself
_OWN_RUN = 2**31 - 2  # which no call has, so its key is free


def with_fresh_means(frozen: Job, given: Problem, flat: Result) -> Result:
    """Replace each luckiest draw by the mean of new ones. After Ctrl-C the value is not known."""
    fun = np.where(flat.status == Status.INTERRUPTED, np.nan, flat.fun)
    is_stopped = np.isin(flat.status, (Status.STOPPED_BY_CALLBACK, Status.TIME_LIMIT))
    places, nfev = np.flatnonzero(is_stopped & (flat.nfev > 0)), flat.nfev.copy()
    fun[places], spent = np.nan, nfev[places].max(initial=0)
    left = int(frozen.start.max_evals) - spent
    count = min(max(int(_SHARE * spent), LEAST_EVALS), _MOST_DRAWS, int(left))
    if len(places) and count:
        numbers = places[:, None] * _MOST_DRAWS + np.arange(count)
        keys = derive_key(derive_key(frozen.start.key, _OWN_RUN), numbers)
        points = jax.device_get(frozen.problem.box).values(flat.x[places])
        fun[places] = _draws(frozen, given, places, points, np.asarray(keys)).mean(axis=1)
        fun[places] += frozen.problem.offset
        nfev[places] += count
    return trees.changed(flat, fun=fun, nfev=nfev)


def _draws(
    frozen: Job, given: Problem, places: np.ndarray, points: np.ndarray, keys: np.ndarray
) -> np.ndarray:
    if frozen.problem.is_host:
        objective = [len(frozen.problem.conditions)]
        return np.array(
            [
                [samples.outputs_at(frozen.problem, given, x, key, place, objective) for key in own]
                for place, x, own in zip(places, points, keys, strict=True)
            ]
        ).reshape(keys.shape[:2])

    def of_run(place: jax.Array, x: jax.Array, keys: jax.Array) -> jax.Array:
        problem = batch.seated(frozen, batch.seats(frozen, place)).problem
        problem = trees.changed(problem, box=problem.box.of_values())
        return jax.lax.map(lambda key: problem.value(x, key), keys)

    return np.asarray(jax.lax.map(lambda run: of_run(*run), (places, points, keys)))
