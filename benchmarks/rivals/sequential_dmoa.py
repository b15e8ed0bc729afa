"""Does DMOA lose by moving all mongooses at once, or by not seeing CEC2017's bias?

    python -m benchmarks.rivals.sequential_dmoa

It sets the package's DMOA beside a NumPy version that moves one mongoose at a time, as the authors'
code does. Each runs with and without the bias. The authors' way is "sequential, bias", and the
package's is "batched"; p is the two-sided Mann-Whitney test between those two.
"""

import argparse

import jax
import numpy as np
from scipy.stats import mannwhitneyu

import hedepso_jax as hp
from hedepso_jax.algorithms.rivals.nature.dmoa import DMOA


def sequential(problem, biases, max_evals, generator):
    """The final error of one run for each bias. Only the runs are vectorised."""
    settings, dim, runs = DMOA(), problem.dim, np.arange(len(biases))
    size, babysitters = settings.size(dim), settings.babysitters
    lower, upper = problem.box.lower, problem.box.upper
    errors = jax.jit(jax.vmap(problem.error))
    spent, best = np.zeros(len(runs), int), np.full(len(runs), np.inf)

    def evaluate(points, wanted=True):
        error, counts = np.asarray(errors(points)), wanted & (spent < max_evals)
        spent[counts] += 1
        np.minimum(best, error, out=best, where=counts)
        return error + biases

    def move(member):
        partner = (member + generator.integers(1, size, len(runs))) % size
        own = position[runs, member]
        factor = settings.peep / 2 * generator.uniform(-1, 1, own.shape)
        point = np.clip(own + factor * (own - position[runs, partner]), lower, upper)
        value = evaluate(point)
        wins = value <= cost[runs, member]
        position[wins, member[wins]], cost[wins, member[wins]] = point[wins], value[wins]
        failures[runs, member] += ~wins

    position = generator.uniform(lower, upper, (len(runs), size, dim))
    cost = np.stack([evaluate(position[:, member]) for member in range(size)], axis=1)
    failures = np.zeros(cost.shape, int)
    while spent.min() < max_evals:
        edges = np.cumsum(np.exp(-cost / cost.mean(axis=1, keepdims=True)), axis=1)
        for _ in range(size):
            move(np.sum(edges < generator.random((len(runs), 1)) * edges[:, -1:], axis=1))
        for member in range(size):
            move(np.full(len(runs), member))
        for member in range(babysitters):
            leaves = failures[:, member] >= round(settings.patience * dim * babysitters)
            point = generator.uniform(lower, upper, (len(runs), dim))
            position[leaves, member] = point[leaves]
            cost[leaves, member] = evaluate(point, leaves)[leaves]
            failures[leaves, member] = 0
    return best


def batched(problem, biases, runs, max_evals):
    """The final errors of the package's DMOA, for each bias in turn."""

    def objective(x, bias):
        return problem.error(x) + bias

    for bias in biases:
        result = hp.minimize(
            objective, problem.box, args=(bias,), algorithm=DMOA(), runs=runs, max_evals=max_evals
        )
        yield np.asarray(result.fun) - bias


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--functions", type=int, nargs="+", default=[1, 4, 5])
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--runs", type=int, default=30)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    print("| Median error | Sequential, bias | Sequential | Batched, bias | Batched | p |")
    print("| --- " * 6 + "|")
    for number in options.functions:
        problem, max_evals = hp.suites.cec2017(number, options.dim), 10_000 * options.dim
        biases, generator = np.array([problem.optimum, 0.0]), np.random.default_rng(0)
        in_turn = sequential(problem, biases.repeat(options.runs), max_evals, generator)
        columns = [*in_turn.reshape(2, -1), *batched(problem, biases, options.runs, max_evals)]
        medians = " | ".join(f"{np.median(errors):.4g}" for errors in columns)
        chance = mannwhitneyu(columns[0], columns[-1]).pvalue
        print(f"| f{number} | {medians} | {chance:.2g} |", flush=True)


if __name__ == "__main__":
    main()
