"""Thousands of small fits: their speed, and how often their intervals cover the truth."""

import time
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import hedepso_jax as hp
from benchmarks.auto.reporting import figure, header, line
from benchmarks.device.speeds import PEAK_BOUNDS, TIMES, peak, spectra

GUESS, FEW = [2, 0, 1, 0], 2000


def rate(work):
    """Fits a CPU second, once compiled, and their sums of squares."""
    work()
    started, squares = time.process_time(), work()
    return len(squares) / (time.process_time() - started), squares


def compare(options):
    """The loop and the search without a guess take the first `FEW` rows."""
    times, rows = TIMES.astype(float), spectra(options.count)[1].astype(float)

    def by_scipy(y):
        best = optimize.curve_fit(lambda t, *p: peak(p, t, np), times, y, GUESS)[0]
        return np.sum((peak(best, times, np) - y) ** 2)

    def ours(rows, **settings):
        return hp.fit(peak, times, hp.each(rows), PEAK_BOUNDS, progress=False, **settings).fun

    theirs, goals = rate(lambda: np.array(list(map(by_scipy, rows[:FEW]))))
    header("Method", "Fits a CPU second", "Beside the loop", "As good")
    line("a loop of curve_fit", figure(theirs), "", "")
    works = {
        "from one guess": partial(ours, rows, x0=GUESS, algorithm="local"),
        "with no guess": partial(ours, rows[:FEW]),
    }
    for name, work in works.items():
        own, squares = rate(work)
        share = np.mean(squares[:FEW] <= goals * (1 + 1e-6))
        line(name, figure(own), f"{figure(own / theirs)}×", f"{share:.2%}")


def coverage(options):
    """A decay that is followed for half of its life, so that the life's errors are lopsided."""
    times, truth = np.linspace(0, 2, 12), np.array([3.0, 4.0])
    noise = np.random.default_rng(options.seed).normal(0, 0.35, (options.count, len(times)))
    rows = hp.each(truth[0] * np.exp(-times / truth[1]) + noise)
    found = hp.fit(lambda p, t: p[0] * jnp.exp(-t / p[1]), times, rows, [(0, 99), (0.01, 1e4)])
    low, high = found.interval(0.95)
    by_errors = np.abs(found.x - truth) <= 2.228 * found.stderr  # Student's, for 10 degrees
    header("Parameter", "Profile interval", "From the standard error")
    for n, name in enumerate(("size", "life")):
        is_covered = (low[:, n] <= truth[n]) & (truth[n] <= high[:, n])
        line(name, f"{is_covered.mean():.1%}", f"{by_errors[:, n].mean():.1%}")
