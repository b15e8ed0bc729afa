"""Noisy spectra of two overlapping Gaussian peaks on a background."""

import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import hedepso_jax as hp
from benchmarks import measuring
from benchmarks.auto.reporting import count, figure, header, line

X, NOISE = np.linspace(0, 10, 200), 0.05
BOUNDS = np.array([(0, 5), (0, 10), (0.05, 3)] * 2 + [(-1, 1)], float)
WANTED = 0.995


def model(p, x, numpy=jnp):
    return p[6] + sum(p[k] * numpy.exp(-0.5 * ((x - p[k + 1]) / p[k + 2]) ** 2) for k in (0, 3))


def noisy(truths, random):
    return model(truths.T[..., None], X, np) + random.normal(0, NOISE, (len(truths), len(X)))


def draw(size, seed):
    """The peaks are 1 to 3 mean widths apart, so most pairs have no dip between them."""
    random = np.random.default_rng(seed)
    heights, widths = random.uniform(0.5, 3, (2, size)), random.uniform(0.3, 0.9, (2, size))
    first, gap = random.uniform(2.5, 5.5, size), random.uniform(1, 3, size) * widths.mean(axis=0)
    columns = heights[0], first, widths[0], heights[1], first + gap, widths[1]
    truths = np.column_stack([*columns, random.uniform(-0.3, 0.3, size)])
    return truths, noisy(truths, random)


class Peer:
    """`least_squares` on the jitted model. "lm" has no bounds, so an answer outside is lost."""

    def __init__(self, method):
        self.method = method
        self.residuals = jax.jit(lambda p, y: model(p, X) - y)
        self.jacobian = jax.jit(jax.jacfwd(lambda p, y: model(p, X) - y))

    def descend(self, start, y):
        with warnings.catch_warnings(action="ignore"):
            found = optimize.least_squares(
                lambda p: np.asarray(self.residuals(p, y)),
                start,
                lambda p: np.asarray(self.jacobian(p, y)),
                bounds=BOUNDS.T if self.method == "trf" else (-np.inf, np.inf),
                method=self.method,
                max_nfev=None if self.method == "trf" else 100,
            )
        found.x[[2, 5]] = np.abs(found.x[[2, 5]])
        is_inside = np.all((BOUNDS[:, 0] <= found.x) & (found.x <= BOUNDS[:, 1]))
        return 2 * found.cost if is_inside else np.inf


def time_loop(method, spectra, goals, size, most_seconds):
    """A loop with as few starts as solve the `WANTED` share, which only hindsight can tell.

    Returns those starts, the share solved and the seconds for `size` spectra, with compilation.
    """
    peer, random, started = Peer(method), np.random.default_rng(0), time.perf_counter()
    jax.block_until_ready([f(BOUNDS[:, 1], spectra[0]) for f in (peer.residuals, peer.jacobian)])
    compiling, best = time.perf_counter() - started, np.full(len(spectra), np.inf)
    starts, seconds = 0, 0
    while np.mean(best <= goals) < WANTED and seconds < most_seconds and starts < 40:
        best = np.minimum(best, [peer.descend(random.uniform(*BOUNDS.T), y) for y in spectra])
        starts += 1
        seconds = compiling + (time.perf_counter() - started - compiling) * size / len(spectra)
    return starts, np.mean(best <= goals), seconds


def compare(options):
    """A fit is solved if it is as good as `least_squares` from the true parameters."""
    truths, spectra = draw(options.count, options.seed)
    seconds, found = measuring.timed(
        lambda: hp.fit(model, X, hp.each(spectra), BOUNDS, progress=False)
    )
    goals = np.array(list(map(Peer("trf").descend, truths, spectra))) * (1 + 1e-6)
    is_solved, in_doubt = np.asarray(found.fun) <= goals, np.asarray(found.in_doubt)
    header("Method", "Solved", "Seconds", "Solved fits a second")
    line("hp.fit", count(is_solved), figure(seconds), figure(is_solved.sum() / seconds))
    few, quickest = slice(options.peer_count), np.inf
    for method in ("lm", "trf") if options.peer_count else ():
        starts, share, taken = time_loop(method, spectra[few], goals[few], len(spectra), quickest)
        quickest = min(quickest, taken) if share >= WANTED else quickest
        rate = figure(share * len(spectra) / taken)
        line(f"SciPy's {method}, {starts} starts", f"{share:.1%}", figure(taken), rate)
    print(
        f"\nIn doubt: {count(in_doubt[~is_solved])} unsolved, {count(in_doubt[is_solved])} solved."
    )
    print(f"Steps a fit: mean {np.mean(found.njev):.0f}, median {np.median(found.njev):.0f}.")


def coverage(options):
    """One truth, and new noise for each data set. For normal errors the share is 68.3%."""
    truth, random = np.array([2, 4, 0.5, 1.2, 5.6, 0.7, 0.1]), np.random.default_rng(options.seed)
    bounds = BOUNDS.copy()
    bounds[1, 1] = bounds[4, 0] = 4.8  # so that the peaks cannot swap
    spectra = noisy(np.tile(truth, (options.count, 1)), random)
    found = hp.fit(model, X, hp.each(spectra), bounds, progress=False)
    is_covered = np.abs(np.asarray(found.x) - truth) <= np.asarray(found.stderr)
    header("Parameter", "Covered")
    for number, share in enumerate(is_covered.mean(axis=0)):
        line(f"p[{number}]", f"{share:.1%}")
    line("all", f"{is_covered.mean():.1%}")
