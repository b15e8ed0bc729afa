"""The programs that are compiled: the very ones that `minimize` would run on the device."""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions
from hedepso_jax.core import forms
from hedepso_jax.runner import choice, executors, minimize
from hedepso_jax.runner.compiling.disk import sharding_on
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import memory, placement
from hedepso_jax.runner.watch import Watch

RUNS = 128
SEARCH, POLISH, MENDING = ("begin", "advance"), ("polish",), ("mending",)
TIMES = np.linspace(0, 5, 200)


def plain(algorithm):
    return lambda: hp.minimize(hp.suites.cec2017(5, 10), algorithm=algorithm)


def constrained(algorithm):
    return lambda: hp.minimize(hp.suites.get("engineering/pressure_vessel"), algorithm=algorithm)


def fit(algorithm):
    def model(p, t):
        return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t)

    return lambda: hp.fit(model, TIMES, np.sin(TIMES), [(0, 5)] * 3, algorithm=algorithm)


def noisy():
    objective = hp.noisy(lambda x, key: jnp.sum(x**2) + jax.random.normal(key))
    return hp.minimize(objective, [(-5, 5)] * 10)


def wide():
    return hp.minimize(hp.suites.classic("rosenbrock", 200), algorithm="local")


def polished(polish):
    return hp.HeDEPSO(polish=polish)


# For each, a user's call and the stages of it to compile.
CASES = {
    **{name: (plain(name), SEARCH) for name in descriptions()},
    "polish-bfgs": (plain(polished(hp.BFGS())), POLISH),
    "polish-lbfgs": (plain(polished(hp.LBFGS())), POLISH),
    "polish-forward": (plain(polished(hp.LBFGS(gradient="forward"))), POLISH),
    "polish-finite": (plain(polished(hp.LBFGS(gradient="finite"))), POLISH),
    "polish-nan": (plain(polished(hp.LBFGS())), MENDING),
    "polish-sqp": (constrained(polished(hp.BFGS())), POLISH),
    "polish-sqp-finite": (constrained(polished(hp.BFGS(gradient="finite"))), POLISH),
    "polish-noise": (noisy, POLISH),
    "hedepso-constrained": (constrained("hedepso"), SEARCH),
    "local-lbfgs": (wide, SEARCH),
    "local-sqp": (constrained("local"), SEARCH),
    "auto-fit": (fit("auto"), SEARCH),
}


class Intercepted(Exception):
    pass


def job_of(call):
    """The checked and traced job of a call, which is stopped before it runs."""

    def intercept(call, *_):
        raise Intercepted(call.frozen)

    try:
        with mock.patch.object(minimize, "Runner", intercept):
            call()
    except Intercepted as stop:
        return stop.args[0]


def compiled(name, device):
    """The case's main program. Its others are compiled too."""
    call, stages = CASES[name]
    job = job_of(call)
    shape, block = executors.shape_of_run(job, device), placement.Placement((device,), RUNS, True)
    parts = choice.FUSED, block, workload_of(job.problem), Watch(False, None, None)
    # A device that is not there cannot be asked for its memory.
    with mock.patch.object(memory, "memory_of", return_value=math.inf):
        executor = executors.FusedExecutor(job, shape, *parts, stages)
        executor = executor.mending() if stages == MENDING else executor
        return [program.result() for program in executor.compilations][0]  # noqa: RUF015


def generation(device):
    """One `step` of HeDE-PSO for 2,048 runs on f5 at 30D, which reuses the state's buffers."""
    problem, algorithm = hp.suites.cec2017(5, 30), hp.HeDEPSO()
    seeds, there = np.arange(2048, dtype=np.int32), sharding_on(device)
    with forms.tracing_for(device.platform):
        state = jax.eval_shape(jax.vmap(lambda seed: algorithm.init(problem, seed, 10**5)), seeds)
        step = jax.vmap(lambda state: algorithm.step(problem, state)[0])
        return jax.jit(step, in_shardings=there, donate_argnums=0).lower(state).compile()
