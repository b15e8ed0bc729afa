"""Seconds from the call to the answer in a new process, beside SciPy and any git revision.

    python benchmarks/first_call.py [REVISION] [--rounds 5] [--works hedepso plus]

Imports are not timed. The contenders take turns, each with nothing on disk. Before a second call,
the process has solved a different problem of the same size.
"""

import argparse
import json
import tempfile
from pathlib import Path

import beside_release
import jax
import jax.numpy as jnp
import measuring
import numpy as np
import scipy.optimize

import hedepso_jax as hp

T = np.linspace(0, 4, 60)
Y = 2 * np.exp(-T / 1.3) * np.sin(5 * T + 0.4) + np.random.default_rng(0).normal(0, 0.05, 60)
BOUNDS = [(0, 5), (0.1, 5), (0, 20), (-3, 3)]
HOST_EVALS = 12_000


def ringing(p, t, y, numpy=jnp):
    return numpy.sum((p[0] * numpy.exp(-t / p[1]) * numpy.sin(p[2] * t + p[3]) - y) ** 2)


def peak(p, t, y, numpy=jnp):
    return numpy.sum((p[0] / (1 + ((t - p[2]) / p[1]) ** 2) + p[3] - y) ** 2)


def fit(loss=ringing, algorithm="hedepso", **options):
    return hp.minimize(loss, BOUNDS, args=(T, Y), algorithm=algorithm, progress=False, **options)


def on_host(loss):
    return fit(hp.host(lambda *given: loss(*given, np)), max_evals=HOST_EVALS)


def scipy_de(**options):
    generations = HOST_EVALS // (15 * len(BOUNDS)) - 1
    found = scipy.optimize.differential_evolution(
        ringing, BOUNDS, (T, Y, np), maxiter=generations, tol=0, atol=-1, polish=False, **options
    )
    assert found.nfev == HOST_EVALS


def study():
    asked = hp.studies.Study("cec2017", "hedepso", dims=10, runs=10, max_evals=5000)
    assert len(hp.studies.run(asked, progress=False).runs) == 290


def limit(p):
    return p[0] + p[1] - 3


# name: (what the process does first, what is timed, a peer's ways of doing the same work)
WORKS = {
    "auto": (None, lambda: fit(algorithm="auto"), []),
    "auto, second": (lambda: fit(peak, "auto"), lambda: fit(algorithm="auto"), []),
    "hedepso": (None, fit, []),
    "hedepso, second": (lambda: fit(peak), fit, []),
    "constraint": (None, lambda: fit(constraints=hp.Constraints(limit)), []),
    "plus": (None, lambda: fit(algorithm="hedepso-plus"), []),
    "host": (None, lambda: on_host(ringing), []),
    "host, second": (
        lambda: on_host(peak),
        lambda: on_host(ringing),
        [lambda: scipy_de(rng=0), lambda: scipy_de(rng=0, updating="deferred")],
    ),
    "study": (None, study, []),
}


def measure(name, part):
    measuring.configure(float32=False)
    jax.devices()
    warm_up, work, peers = WORKS[name]
    if warm_up and part == "work":
        warm_up()
    chosen = {"work": [work], "peer": peers}[part]
    return {"seconds": min(measuring.timed(each)[0] for each in chosen)}


def seconds_in(tree, name, part="work"):
    with tempfile.TemporaryDirectory() as cache:
        return beside_release.run_in(tree, cache, __file__, name, part)["seconds"]


def compare(name, earlier, rounds):
    """A work's row. `earlier` is a folder with another revision of the package, or None."""
    trees = {"ours": beside_release.ROOT, "peer": WORKS[name][2] and beside_release.ROOT}
    trees = {who: tree for who, tree in (trees | {"earlier": earlier}).items() if tree}
    parts = [(tree, name, "peer" if who == "peer" else "work") for who, tree in trees.items()]
    seconds = [[seconds_in(*part) for part in parts] for _ in range(rounds)]
    found = dict(zip(trees, np.array(seconds).T, strict=True))

    def beside(who):
        if who not in found:
            return ""
        return f"{np.median(found[who]):.3g}; ours is {measuring.ratio(found['ours'], found[who])}"

    return [name, f"{np.median(found['ours']):.3g}", beside("peer"), beside("earlier")]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("revision", nargs="?", help="a git revision to time as well")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--works", nargs="+", choices=WORKS, default=list(WORKS))
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        tree = Path(hp.__file__).resolve().parents[1]
        print(json.dumps({"tree": str(tree), **measure(*options.measure)}))
        return
    with tempfile.TemporaryDirectory() as folder:
        earlier = options.revision and Path(folder).resolve()
        if earlier:
            beside_release.unpack(options.revision, earlier)
        rows = [compare(name, earlier, options.rounds) for name in options.works]
    measuring.configure(float32=False)
    header = ["Work", "Working tree", "SciPy's DE", options.revision or ""]
    measuring.table(
        f"Median seconds of {options.rounds} rounds on {measuring.machine()}", header, rows
    )


if __name__ == "__main__":
    main()
