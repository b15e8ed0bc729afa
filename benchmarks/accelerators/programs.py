"""The programs that are compiled: the very ones that `minimize` would run on the device."""

import math
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions
from hedepso_jax.core import forms
from hedepso_jax.runner import choice, fused, minimize
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.devices import memory, placement
from hedepso_jax.runner.job import Leg
from hedepso_jax.runner.watch import Watch

RUNS = 128
SEARCH, POLISH = Leg.SEARCH, Leg.POLISH
TIMES = np.linspace(0, 5, 200)


def solve(*arguments, call=hp.minimize, **options):
    """In the precision that is being compiled."""
    return call(*arguments, dtype=jnp.result_type(float), **options)


def plain(algorithm):
    return lambda: solve(hp.suites.cec2017(5, 10), algorithm=algorithm)


def constrained(algorithm):
    return lambda: solve(hp.suites.get("engineering/pressure_vessel"), algorithm=algorithm)


def fit(algorithm):
    def model(p, t):
        return p[0] * jnp.exp(-p[1] * t) * jnp.sin(p[2] * t)

    return lambda: solve(
        model, TIMES, np.sin(TIMES), [(0, 5)] * 3, call=hp.fit, algorithm=algorithm
    )


def noisy():
    objective = hp.noisy(lambda x, key: jnp.sum(x**2) + jax.random.normal(key))
    return solve(objective, [(-5, 5)] * 10, algorithm="hedepso")


def wide():
    return solve(hp.suites.classic("rosenbrock", 200), algorithm="local")


def wide_and_constrained():
    ball = hp.Constraints(lambda x: x @ x - 1)
    return solve(jnp.sum, [(-1, 1)] * 200, constraints=ball, algorithm="local")


def polished(polish):
    return hp.HeDEPSO(polish=polish)


# For each, a user's call and the leg of it to compile.
CASES = {
    **{name: (plain(name), SEARCH) for name in descriptions()},
    "polish-bfgs": (plain(polished(hp.BFGS())), POLISH),
    "polish-lbfgs": (plain(polished(hp.LBFGS())), POLISH),
    "polish-forward": (plain(polished(hp.LBFGS(gradient="forward"))), POLISH),
    "polish-finite": (plain(polished(hp.LBFGS(gradient="finite"))), POLISH),
    "polish-sqp": (constrained(polished(hp.BFGS())), POLISH),
    "polish-sqp-finite": (constrained(polished(hp.BFGS(gradient="finite"))), POLISH),
    "polish-noise": (noisy, POLISH),
    "hedepso-constrained": (constrained("hedepso"), SEARCH),
    "local-lbfgs": (wide, SEARCH),
    "local-sqp": (constrained("local"), SEARCH),
    "local-lagrangian": (wide_and_constrained, SEARCH),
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
    """The program of the first stage of the case's leg. Those of its others are compiled too."""
    call, leg = CASES[name]
    job = job_of(call)
    workload, block = workload_of(job.problem), placement.Placement((device,), RUNS, True)
    job = choice.surveyed(job, workload, device, RUNS)
    parts = fused.shape_of_run(job, device), choice.FUSED, block, workload, Watch(False, None, None)
    # A device that is not there cannot be asked for its memory.
    with mock.patch.object(memory, "memory_of", return_value=math.inf):
        loop = fused.FusedLoop(job, *parts)
        tasks = [loop._task(leg, stage) for stage in range(len(job.setup(leg).stages))]
        programs = [loop._program(task).compiled for task in tasks]
        for program in loop.compilations:
            program.result()
    return programs[0].result()


def generation(device):
    """One `step` of HeDE-PSO for 2,048 runs on f5 at 30D, which reuses the state's buffers."""
    problem, algorithm = hp.suites.cec2017(5, 30), hp.HeDEPSO()
    seeds, there = np.arange(2048, dtype=np.int32), jax.sharding.make_single_device_sharding(device)
    with forms.tracing_for(device.platform):
        state = jax.eval_shape(jax.vmap(lambda seed: algorithm.init(problem, seed, 10**5)), seeds)
        step = jax.vmap(lambda state: algorithm.step(problem, state)[0])
        return jax.jit(step, in_shardings=there, donate_argnums=0).lower(state).compile()
