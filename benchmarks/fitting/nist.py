"""NIST's regressions from wide boxes. A residual vector with its Jacobian is charged as D + 1."""

import contextlib
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import hedepso_jax as hp
from benchmarks.auto import reporting
from benchmarks.auto.cases import half
from benchmarks.auto.reporting import count, figure, header, kept, line, mean_ratio, ratio
from benchmarks.fitting import nist_files

# SciPy's default, and Marquardt's scaling. The cheaper one counts, for each problem.
SET_UPS = {"plain": {"x_scale": 1.0}, "scaled": {"x_scale": "jac"}}


class Finished(Exception):
    pass


def multi_start(regression, seed, options):
    """Whether `least_squares` from random starts reaches the target, and its evaluations."""
    model, x, y, bounds, *_ = regression
    dim, random, spent, is_solved = len(bounds), np.random.default_rng(seed), 0, False

    def charge(cost):
        nonlocal spent
        if spent + cost > 10_000 * dim:
            raise Finished
        spent += cost

    def residuals(b):
        nonlocal is_solved
        charge(1)
        found = model(b, x, np) - y
        if is_solved := bool(found @ found <= regression.target):
            raise Finished
        return found

    def jacobian(b):
        """By a complex step, which is as exact as autodiff."""
        charge(dim)
        return model((b[:, None] + 1e-30j * np.eye(dim))[..., None], x, np).imag.T * 1e30

    tolerances = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-12)
    with contextlib.suppress(Finished), warnings.catch_warnings(action="ignore"):
        while True:
            with contextlib.suppress(ValueError):  # a start or a Jacobian that is not finite
                start = random.uniform(*bounds.T)
                optimize.least_squares(residuals, start, jacobian, bounds.T, **tolerances | options)
    return is_solved, spent


def cost(runs):
    is_solved, spent = zip(*runs, strict=True)
    return reporting.for_a_success(spent, is_solved)


def scipy_runs(regression, runs):
    found = ([multi_start(regression, s, each) for s in range(runs)] for each in SET_UPS.values())
    return min(found, key=cost)


def our_fit(regression, options, **keywords):
    model, x, y, bounds, *_ = regression
    function = partial(model, numpy=jnp)
    return hp.fit(function, x, y, bounds, runs=options.runs, seed=options.seed, **keywords)


def digits(found, certified):
    """The fewest correct ones. Sorting undoes a swap of two like terms."""
    found, certified = np.sort(np.abs(found)), np.sort(np.abs(certified))
    return f"{-np.log10(np.max(np.abs(found / certified - 1))):.1f}"


def compare(options):
    """To the target, beside SciPy; and with none, as a user calls it. Our errors are counted."""
    header(
        *("Problem", "Solved", "Evaluations a success", "SciPy solved", "Its evaluations", "Ratio"),
        *("No target: solved", "Wrong, not in doubt", "Median evaluations", "Digits of stderr"),
    )
    pairs, flags = [], []
    for name in (n for n in half(nist_files.MODELS, options.half) if n in options.problems):
        regression = nist_files.read(options.folder, name)
        key, dim = f"{name}, {options.runs} runs", len(regression.bounds)
        theirs = kept(options.peers, key, partial(scipy_runs, regression, options.runs))
        aimed = our_fit(regression, options, target=regression.target)
        unaided = our_fit(regression, options)
        solved, alone = (np.asarray(each.fun) <= regression.target for each in (aimed, unaided))
        spent, taken = (np.asarray(e.nfev) + dim * np.asarray(e.njev) for e in (aimed, unaided))
        pairs.append((reporting.for_a_success(spent, solved), cost(theirs)))
        flags.append(
            (solved, [run[0] for run in theirs], alone, ~alone & ~np.asarray(unaided.in_doubt))
        )
        counts = list(map(count, flags[-1]))
        line(
            *(name, counts[0], figure(pairs[-1][0]), counts[1], figure(pairs[-1][1])),
            *(ratio(*pairs[-1]), *counts[2:], figure(np.median(taken))),
            digits(unaided.best().stderr, regression.deviations),
        )
    counts = list(map(count, np.hstack(flags)))
    line("all", counts[0], "", counts[1], "", mean_ratio(pairs), *counts[2:], "", "")
