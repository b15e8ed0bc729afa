"""The contenders of the speed benchmark, each with the set-ups that are worth trying for it.

A contender maps a problem to {set-up: work}. Calling `work()` does a second or so of optimisation
on every core and returns the number of evaluations made. The benchmark keeps the fastest set-up.
"""

import functools
import importlib.util
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec

import hedepso_jax as hp
from hedepso_jax.runner.compiling.xla_options import CPU_SEARCH, UNSHARED

POPULATION = 50
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def runs_per_device():
    return 16 if jax.default_backend() == "cpu" else 1024


def ours(problem, algorithm="hedepso", per_device=None):
    """The ordinary call, with the default budget and the polish."""
    runs = (per_device or runs_per_device()) * jax.local_device_count()

    def work():
        # In JAX's own precision, as the peers are.
        result = hp.minimize(problem, algorithm=algorithm, runs=runs, dtype=jnp.result_type(float))
        return int(np.sum(result.nfev, dtype=np.int64))

    return {f"{runs} runs": work}


def spread(run, problem, widths=(1, 16)):
    """`run(problem, key) -> (value, evaluations)` on every device, `width` runs at a time."""
    mesh = jax.sharding.Mesh(np.array(jax.local_devices()), ("runs",))
    keys = jax.random.split(jax.random.key(0), runs_per_device() * jax.local_device_count())
    specs = {
        "in_specs": (PartitionSpec(), PartitionSpec("runs")),
        "out_specs": PartitionSpec("runs"),
    }

    def set_up(width, options=None):
        def on_device(problem, keys):
            batch = None if width == 1 else width
            return lax.map(functools.partial(run, problem), keys, batch_size=batch)

        on_all = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
        program = jax.jit(on_all, compiler_options=options)
        return lambda: int(np.sum(jax.block_until_ready(program(problem, keys))[1], dtype=np.int64))

    if jax.default_backend() != "cpu":
        return {f"vmap {runs_per_device()}": set_up(runs_per_device())}
    # The peers may have the options of XLA that we use.
    kinds = {"": None, ", our XLA options": CPU_SEARCH | UNSHARED}
    return {f"vmap {w}{kind}": set_up(w, kinds[kind]) for w in widths for kind in kinds}


def first_population(problem, key, size=POPULATION):
    box = problem.box
    return jax.random.uniform(key, (size, problem.dim), minval=box.lower, maxval=box.upper)


def objective_run(size, steps, problem, key):
    """Populations of points that depend on the last values, so that nothing is computed once."""
    points = first_population(problem, key, size)

    def again(_, values):
        return jax.vmap(problem)(points + 1e-30 * values[:, None])

    return lax.fori_loop(0, steps, again, jnp.zeros(size)).sum(), steps * size


def objective_alone(problem, evaluations=200_000):
    return {
        f"{size} points, {name}": work
        for size in (POPULATION, 8 * POPULATION)
        for name, work in spread(
            functools.partial(objective_run, size, evaluations // size), problem, widths=(1,)
        ).items()
    }


def evosax_run(name, generations, dim):
    import evosax.algorithms

    algorithm = getattr(evosax.algorithms, name)(POPULATION, jnp.zeros(dim))
    settings = algorithm.default_params

    def run(problem, key):
        key, first = jax.random.split(key)
        points = first_population(problem, first)
        state = algorithm.init(first, points, jax.vmap(problem)(points), settings)

        def generation(state, key):
            points, state = algorithm.ask(key, state, settings)
            return algorithm.tell(key, points, jax.vmap(problem)(points), state, settings)[0], None

        state, _ = lax.scan(generation, state, jax.random.split(key, generations))
        return state.best_fitness, POPULATION * (generations + 1)

    return run


def evosax(name, generations, problem):
    return spread(evosax_run(name, generations, problem.dim), problem)


def mutax(problem):
    from mutax import differential_evolution

    def run(problem, key):
        found = differential_evolution(
            lambda x: problem(x),
            jnp.stack([problem.box.lower, problem.box.upper], axis=1),
            key=key,
            popsize=round(POPULATION / problem.dim),
            maxiter=100,
            tol=0,
            polish=False,
            updating="deferred",
        )
        return found.fun, found.nfev

    return spread(run, problem)


@functools.cache
def _compiled_objective(name, dim, point_axis):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    problem = hp.suites.get(name, dim)
    return jax.jit(jax.vmap(problem, in_axes=point_axis))


def _scipy_run(name, dim, multiplier):
    from scipy.optimize import differential_evolution

    objective, count = _compiled_objective(name, dim, point_axis=1), 0

    def counted(points):
        nonlocal count
        count += points.shape[1]
        return np.asarray(objective(points))

    options = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0, "rng": 0}
    generations = 40_000 // (multiplier * dim)
    differential_evolution(
        counted, [(-100, 100)] * dim, popsize=multiplier, maxiter=generations, **options
    )
    return count


def _genoxide_de(genome, population):
    """DE/rand/1/bin with fixed F and CR, which is the least work that it can do for a trial."""
    import genoxide

    settings = {"strategy": "rand1", "control": {"f": 0.5, "cr": 0.9}, "restarts": "never"}
    return genoxide.De(genome, population_size=population, objective="minimize", seed=0, **settings)


def _genoxide_run(name, dim, population):
    import genoxide

    objective = _compiled_objective(name, dim, point_axis=0)
    solver = _genoxide_de(genoxide.Real((-100, 100), length=dim), population)
    found = solver.run(lambda x: np.asarray(objective(x)), evaluations=200_000, batch=True)
    return found.evaluations


@functools.cache
def process_pool():
    return ProcessPoolExecutor(CORES, mp_context=multiprocessing.get_context("spawn"))


def _on_each_core(*task):
    return lambda: sum(run.result() for run in [process_pool().submit(*task) for _ in range(CORES)])


def scipy(problem):
    """Vectorised, on the compiled objective, with one process for each core."""
    return {
        f"population {m * problem.dim}": _on_each_core(_scipy_run, problem.name, problem.dim, m)
        for m in (round(POPULATION / problem.dim), 15)
    }


def genoxide_in_batches(problem):
    """On the compiled objective, a generation at a time, with one process for each core."""
    return {
        f"population {size}": _on_each_core(_genoxide_run, problem.name, problem.dim, size)
        for size in (POPULATION, 8 * POPULATION)
    }


def native_peers(name, dim, evaluations):
    """{peer and set-up: work} on the peers' own compiled "sphere" or "rastrigin", in this thread.

    Populations are ours and genoxide's default. A larger one is slower, and a smaller one stalls.
    """
    import genoxide

    problem = getattr(genoxide.problems, name.capitalize())(dim)

    def in_rust(size):
        return _genoxide_de(problem.genome, size).run(problem, evaluations=evaluations).evaluations

    def in_cpp(size):
        import pygmo

        # Variant 2 is rand/1/exp, which draws fewer numbers than rand/1/bin and is the faster.
        solver = pygmo.de(evaluations // size - 1, F=0.5, CR=0.9, variant=2, ftol=0, xtol=0, seed=0)
        first = pygmo.population(getattr(pygmo, name)(dim), size, seed=0)
        return pygmo.algorithm(solver).evolve(first).problem.get_fevals()

    peers = {"genoxide DE (Rust)": in_rust}
    if name != "sphere" and importlib.util.find_spec("pygmo"):  # it has no sphere of its own
        peers["pygmo DE (C++)"] = in_cpp
    return {
        f"{peer}, population {size}": functools.partial(run, size)
        for peer, run in peers.items()
        for size in (POPULATION, 2 * POPULATION)
    }


def _lshade_runs(dim):
    import minionpy

    with open(os.devnull, "w") as silence:
        os.dup2(silence.fileno(), 1)  # its C++ draws a progress bar
    budget = 10_000 * dim
    found = minionpy.benchmark(
        "cec", CORES, dim, "LSHADE", max_evals=budget, nthreads=CORES, dump_results=False
    )
    return np.size(found.results) * budget


def compiled_lshade(dim):
    """The work of the whole suite in C++, a run for each core. It includes the withdrawn f2."""
    return lambda: process_pool().submit(_lshade_runs, dim).result()


LSHADE = "L-SHADE in C++ (minionpy)"
OURS, LIMIT, PSO = "HeDE-PSO (hedepso_jax)", "the objective alone", "evosax PSO"
DE_PEERS = {
    "genoxide DE (Rust), in batches": genoxide_in_batches,
    "evosax DE": functools.partial(evosax, "DifferentialEvolution", 200),
    "mutax": mutax,
    "SciPy DE, vectorised": scipy,
}
CONTENDERS = {
    LIMIT: objective_alone,
    OURS: ours,
    "HeDE-PSO Plus (hedepso_jax)": functools.partial(ours, algorithm="hedepso-plus"),
    PSO: functools.partial(evosax, "PSO", 4000),
    **DE_PEERS,
}
