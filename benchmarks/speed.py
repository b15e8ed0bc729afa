"""Evaluations per second, compile time and memory, beside the peers, on all the local devices.

    python benchmarks/speed.py [one-core] [peers] [suite] [first-call] [algorithms]

Run it on a quiet machine. It prints Markdown tables; by default, those of the first four.
`one-core` is always in float64 on a CPU, and takes about a minute.
"""

import argparse

import contenders
import jax
import measuring
import numpy as np
from contenders import CONTENDERS, DE_PEERS, LIMIT, LSHADE, OURS, PSO
from measuring import fastest, in_new_process, peak_gigabytes, ratio, table, take_turns, timed

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions
from hedepso_jax.suites.cec.of_2017 import CEC2017

DIM = 30


def cold_contender(name, number):
    work = next(iter(CONTENDERS[name](hp.suites.cec2017(number, DIM)).values()))
    first, second = timed(work)[0], timed(work)[0]
    contenders.process_pool().shutdown()
    return first - second, peak_gigabytes()


def rastrigin(x, numpy):
    return numpy.sum(x**2 - 10 * numpy.cos(2 * np.pi * x) + 10)


def cold_first_call(is_ours):
    from scipy.optimize import differential_evolution

    bounds = [(-5.12, 5.12)] * 10
    if is_ours:
        options = {"algorithm": "hedepso", "dtype": measuring.dtype()}
        return timed(lambda: hp.minimize(lambda x: rastrigin(x, jax.numpy), bounds, **options))[0]
    # SciPy's defaults, kept going for the same 100,000 evaluations.
    options = {"args": (np,), "maxiter": 100_000 // 150 - 1, "tol": 0, "atol": -1, "rng": 0}
    return timed(lambda: differential_evolution(rastrigin, bounds, **options).fun)[0]


def rates_on_one_core(name, rounds):
    """Ours makes the ordinary call, on the peers' box and with as many evaluations for each run."""
    jax.config.update("jax_enable_x64", True)
    side, budget = 100 if name == "sphere" else 5.12, 10_000 * DIM
    options = {
        "algorithm": "hedepso",
        "max_evals": budget,
        "devices": jax.local_devices(backend="cpu")[0],
    }

    def ours(objective, runs):
        bounds = [(-side, side)] * DIM
        return lambda: int(hp.minimize(objective, bounds, runs=runs, **options).nfev.sum())

    objectives = {"sphere": lambda x: (x**2).sum(), "rastrigin": lambda x: rastrigin(x, jax.numpy)}
    works = {OURS: ours(objectives[name], runs=16)}
    works |= contenders.native_peers(name, DIM, budget)
    for work in works.values():
        work()
    return {label: rates.tolist() for label, rates in take_turns(works, rounds).items()}


def one_core(options):
    with measuring.one_core():
        names = ("sphere", "rastrigin")
        found = {name: in_new_process(rates_on_one_core, name, options.rounds) for name in names}
    yield
    for name, lists in found.items():
        rates = {label: np.array(values) for label, values in lists.items()}
        peers = sorted(
            (label for label in rates if OURS not in label), key=lambda p: -np.median(rates[p])
        )
        rows = [
            [
                label,
                f"{np.median(rates[label]) / 1e6:.3g}",
                ratio(rates[OURS], rates[label]) if label in peers else "",
            ]
            for label in [label for label in rates if label not in peers] + peers
        ]
        title = f"{name.capitalize()} at {DIM}D, on one core in float64"
        table(title, ["", "Million evaluations/s", "Ours beside it"], rows)


def peers(options):
    cold = {
        (name, number): in_new_process(cold_contender, name, number)
        for name in CONTENDERS
        for number in options.functions
    }
    yield
    for number in options.functions:
        problem = hp.suites.cec2017(number, DIM)
        chosen = {name: fastest(contender(problem)) for name, contender in CONTENDERS.items()}
        rates = take_turns({name: work for name, (_, work) in chosen.items()}, options.rounds)
        rows = [
            [
                name,
                chosen[name][0],
                f"{np.median(rates[name]) / 1e6:.3g}",
                "" if name == OURS else ratio(rates[OURS], rates[name]),
                f"{cold[name, number][0]:.1f}",
                f"{cold[name, number][1]:.2f}",
            ]
            for name in CONTENDERS
        ]
        header = [
            "",
            "Set-up",
            "Million evaluations/s",
            "Ours beside it",
            "Compile (s)",
            "Peak (GB)",
        ]
        table(f"f{number} at {DIM}D", header, rows)
        best = max(DE_PEERS, key=lambda name: np.median(rates[name]))
        print(f"\nBeside the fastest DE peer, {best}: {ratio(rates[OURS], rates[best])}.")
        print(f"Beside {PSO}: {ratio(rates[OURS], rates[PSO])}.")


def suite(options):
    """The same number of evaluations of each function, so the costly ones take most of the time."""
    yield
    works, share = {}, contenders.runs_per_device() // 4
    numbers = tuple(CEC2017.biases)
    for number in numbers:
        problem = hp.suites.cec2017(number, DIM)
        works[LIMIT, number] = fastest(contenders.objective_alone(problem, 20_000))[1]
        works[OURS, number] = fastest(contenders.ours(problem, per_device=share))[1]
    rates = take_turns({**works, LSHADE: contenders.compiled_lshade(DIM)}, options.rounds)
    kinds = {"f1-f10": numbers[:9], "f11-f20": numbers[9:19], "f21-f30": numbers[19:]}

    def over(name, numbers):
        return 1 / np.mean([1 / rates[name, number] for number in numbers], axis=0)

    ours = over(OURS, numbers)
    lines = [
        (OURS, ours, None),
        (LSHADE, rates[LSHADE], ours),
        (LIMIT, over(LIMIT, numbers), ours),
    ]
    lines += [(f"{LIMIT}, {kind}", over(LIMIT, n), over(OURS, n)) for kind, n in kinds.items()]
    rows = [
        [name, f"{np.median(found) / 1e6:.3g}", "" if own is None else ratio(own, found)]
        for name, found, own in lines
    ]
    table(f"All 29 functions at {DIM}D", ["", "Million evaluations/s", "Ours beside it"], rows)


def first_call(options):
    seconds = np.array(
        [[in_new_process(cold_first_call, is_ours) for is_ours in (True, False)] for _ in range(3)]
    )
    yield
    rows = [
        [name, f"{np.median(column):.1f}"]
        for name, column in zip((OURS, "SciPy DE"), seconds.T, strict=True)
    ]
    table(
        "One run of Rastrigin at 10D, 100,000 evaluations, compilation included",
        ["", "Seconds"],
        rows,
    )
    print(f"\nOur speed beside SciPy's: {ratio(seconds[:, 1], seconds[:, 0])}.")


def algorithms(options):
    yield
    problem, share = hp.suites.cec2017(1, DIM), contenders.runs_per_device() // 8
    # The rate of a search that stops as soon as it has an answer would only show a call's overhead.
    names = [name for name in descriptions() if not hp.algorithm(name)._stops_by_itself]
    works = {name: fastest(contenders.ours(problem, name, share))[1] for name in names}
    rates = take_turns(works, options.rounds)
    rows = [
        [f"`{name}`", f"{np.median(found) / 1e6:.2f}", f"{np.median(found / rates['hedepso']):.2f}"]
        for name, found in rates.items()
    ]
    table(
        f"Every algorithm on f1 at {DIM}D",
        ["", "Million evaluations/s", "Share of HeDE-PSO's"],
        rows,
    )


SECTIONS = {
    "one-core": one_core,
    "peers": peers,
    "suite": suite,
    "first-call": first_call,
    "algorithms": algorithms,
}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", default=list(SECTIONS)[:4], help=", ".join(SECTIONS))
    parser.add_argument("--functions", type=int, nargs="+", default=[1, 5], help="for `peers`")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--float32", action="store_true", help="for a TPU, and most GPUs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown section {', '.join(unknown)}; choose from {', '.join(SECTIONS)}")
    measuring.configure(options.float32)
    # Each section yields once its other processes are done: an accelerator has one owner at a time.
    sections = [SECTIONS[name](options) for name in options.sections]
    for section in sections:
        next(section)
    print(measuring.machine())
    for section in sections:
        next(section, None)


if __name__ == "__main__":
    main()
