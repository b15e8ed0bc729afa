"""How many calls of the objective follow one another when runs go side by side.

    python -m benchmarks.accelerators.waiting

It runs an accelerator's code on the CPU, in float32, and counts. It needs no other compiler.
"""

import argparse
import itertools
import operator
from unittest import mock

import jax
import numpy as np

import hedepso_jax as hp
from benchmarks.auto.reporting import header, line
from hedepso_jax.core import forms
from hedepso_jax.runner.devices import placement
from tests.counting import SerialCalls

FUNCTIONS, RUNS = ("f5", "f21"), 16
MAX_EVALS = 30_000  # counting takes a millisecond for each call


def counting_gradients(counter):
    """The objective, with only the calls that are differentiated going through `counter`."""

    @jax.custom_jvp
    def objective(x, *args):
        return counter.fun(x, *args)

    @objective.defjvp
    def _(primals, tangents):
        return jax.jvp(lambda x: counter(x, *primals[1:]), primals[:1], tangents[:1])

    return objective


def serial_calls(function, runs, wrap=lambda counter: counter, **options):
    """Those of all the runs together, and those of the longest alone. A run is its seed."""
    problem = hp.suites.get(f"cec2017/{function}")
    counter, bounds = SerialCalls(problem.fun), [(-100, 100)] * problem.dim

    def solve(seed):
        return hp.minimize(wrap(counter), bounds, args=problem.args, seed=seed, **options).fun

    def counted(function, seeds):
        jax.block_until_ready(function(seeds))
        return counter.take()

    seeds, alone = np.arange(runs, dtype=np.int32), jax.jit(solve)
    with mock.patch.object(placement, "vectorises", return_value=True), forms.tracing_for("gpu"):
        together = counted(jax.jit(jax.vmap(solve)), seeds)
        return function, runs, together, max(counted(alone, seed) for seed in seeds)


def searches(name):
    for function in FUNCTIONS:
        yield name, *serial_calls(function, RUNS, algorithm=name, max_evals=MAX_EVALS, tol=0)


def own_loops(_):
    """The same searches in a loop of the user's own, around `step`."""
    for name, function in itertools.product(("hedepso-plus", "auto"), FUNCTIONS):
        problem, algorithm = hp.suites.get(f"cec2017/{function}"), hp.algorithm(name)
        counter = SerialCalls(problem.fun)
        problem = hp.Problem(counter, [(-100, 100)] * problem.dim, problem.args)

        def calls(seeds, problem=problem, algorithm=algorithm, counter=counter):
            state = jax.jit(jax.vmap(lambda seed: algorithm.init(problem, seed, MAX_EVALS)))(seeds)
            step = jax.jit(jax.vmap(lambda state: algorithm.step(problem, state)[0]))
            for chosen in (slice(None), *np.arange(RUNS)[:, None]):
                own, ticks = jax.tree.map(operator.itemgetter(chosen), state), -1
                counter.take()
                while ticks != (ticks := int(own.tick.sum())):
                    own = step(own)
                yield counter.take()

        together, *alone = calls(np.arange(RUNS, dtype=np.int32))
        yield f"{name}, by step", function, RUNS, together, max(alone)


def polishes(_):
    """After HeDE-PSO's search, at the default budget."""
    for polish in (hp.BFGS(), hp.LBFGS()):
        found = serial_calls("f5", 32, counting_gradients, algorithm=hp.HeDEPSO(polish=polish))
        yield f"the polish {type(polish).__name__}", *found


def main():
    parts = {"hedepso-plus": searches, "auto": searches, "step": own_loops, "polish": polishes}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    header("Algorithm", "CEC2017, 10D", "Runs", "Side by side", "The longest alone", "Ratio")
    for name in parser.parse_args().parts:
        for *labels, together, longest in parts[name](name):
            line(*labels, f"{together:,}", f"{longest:,}", f"{together / longest:.2f}")


if __name__ == "__main__":
    main()
