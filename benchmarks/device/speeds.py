"""Speeds on a device, each beside something else on the same machine. Compiling is apart."""

import importlib.util
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import hedepso_jax as hp
from benchmarks import contenders
from benchmarks.auto import cases, models

F5 = partial(hp.suites.cec2017, 5, 30)
SWARM = hp.HeDEPSO(polish=None)
TIMES = np.linspace(-4, 4, 64, dtype=np.float32)
PEAK_BOUNDS = [(0, 10), (-3, 3), (0.1, 4), (-2, 2)]
PROBLEMS = {"easy": partial(models.lattice, 6), "hard": cases.CLUSTER["lennard_jones_38"]}


def swarm(devices, runs, evaluations, algorithm=SWARM):
    options = {"runs": runs, "max_evals": evaluations, "devices": devices, "progress": False}
    solve = partial(hp.minimize, F5(), algorithm=algorithm, dtype="float32", **options)
    return lambda: int(np.sum(solve().nfev, dtype=np.int64))


def side_by_side(run, runs):
    """`run(problem, key) -> (value, evaluations)` under `vmap`, on the default device."""
    program, keys = jax.jit(jax.vmap(partial(run, F5()))), jax.random.split(jax.random.key(0), runs)
    return lambda: int(np.asarray(jax.block_until_ready(program(keys))[1]).sum(dtype=np.int64))


def evosax(name, runs, evaluations):
    if importlib.util.find_spec("evosax") is None:
        return None
    generations = evaluations // contenders.POPULATION
    return side_by_side(contenders.evosax_run(name, generations, F5().dim), runs)


def objective_alone(runs, evaluations):
    size = contenders.POPULATION
    return side_by_side(partial(contenders.objective_run, size, evaluations // size), runs)


def memory_limit(size):
    """The work of copying an array, counted in the evaluations that could move as many bytes.

    A generation of 75 evaluations must at least read and write the swarm.
    """
    array, copies = jnp.ones(size), 100
    state = jax.eval_shape(lambda: SWARM.init(F5(), 0, 10**5))
    swarm_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(state))
    program = jax.jit(lambda array: lax.fori_loop(0, copies, lambda i, a: a * 0.5 + i, array))
    evaluations = 1.5 * SWARM.population_size * copies * array.nbytes / swarm_bytes
    return lambda: (program(array).block_until_ready(), evaluations)[1]


def default(devices, case, seed=0):
    """Returns whether it was solved."""
    options = {"devices": devices, "seed": seed, "progress": False}
    return lambda: bool(case.is_solved_by(hp.minimize(case.problem, **options)))


def peak(p, t, numpy=jnp):
    return p[0] * numpy.exp(-0.5 * ((t - p[1]) / p[2]) ** 2) + p[3]


def spectra(count):
    """The true parameters, and 64 noisy samples of each peak."""
    random = np.random.default_rng(0)
    truths = random.uniform([1, -1, 0.5, -0.3], [4, 1, 1.5, 0.3], (count, 4)).astype(np.float32)
    noise = 0.05 * random.standard_normal((count, len(TIMES)), np.float32)
    return truths, peak(truths.T[..., None], TIMES, np) + noise


def map_of_fits(devices, measured):
    """From one guess, with errors."""
    options = {"x0": [2, 0, 1, 0], "algorithm": "local", "dtype": "float32", "progress": False}
    return lambda: hp.fit(peak, TIMES, hp.each(measured), PEAK_BOUNDS, devices=devices, **options)


def is_right(found, truths):
    """Whether nearly every fit is within five of its errors of the truth."""
    return np.all(np.abs(found.x - truths) < 5 * found.stderr, axis=1).mean() >= 0.999
