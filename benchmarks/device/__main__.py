"""Prove a device: its answers beside the CPU's, and its speeds. It needs no network.

    python -m benchmarks.device [--small] [--parts answers swarm default map]

It fails if an answer is wrong. Speeds leave compiling out, and are the best of a few calls.
"""

import argparse
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

import hedepso_jax as hp
from benchmarks import measuring
from benchmarks.auto.reporting import figure, header, line
from benchmarks.device import answers, speeds


class Sizes(NamedTuple):
    runs: tuple[int, ...]
    runs_beside_peers: int
    evaluations: int  # of each run
    problems: tuple[str, ...]
    fits: int
    copied: int  # numbers, too many for a cache
    precisions: tuple[str, ...] = tuple(answers.LIMITS)


FULL = Sizes((1, 16, 256, 4096, 65536), 4096, 30_000, ("easy", "hard"), 2**20, 2**28)
SMALL = Sizes((2,), 2, 1000, ("easy",), 50, 2**10, ("float32",))


def side_by_side(works):
    """Compiling is most of the time, and threads can share it."""
    with ThreadPoolExecutor(min(os.cpu_count(), 8)) as pool:
        return list(pool.map(lambda work: work(), works))


def best_of(work, seconds=1.0):
    """The least seconds of up to three calls, and what the work returns."""
    timings = [measuring.timed(work)]
    while len(timings) < 3 and sum(taken for taken, _ in timings) < seconds:
        timings.append(measuring.timed(work))
    return min(timings, key=lambda timing: timing[0])


def millions_a_second(work):
    seconds, count = best_of(work)
    return count / seconds / 1e6


def check_answers(device, cpus, sizes):
    """Returns whether all are right."""
    has_float64 = device.platform != "tpu"
    precisions = [dtype for dtype in sizes.precisions if has_float64 or dtype == "float32"]
    wanted = [(name, dtype) for name in answers.CHECKS for dtype in precisions]
    places = list(dict.fromkeys([device, cpus[0]]))
    errors = side_by_side(
        lambda check=answers.CHECKS[name], dtype=dtype, place=place: check(
            devices=place, dtype=dtype, progress=False
        )
        for name, dtype in wanted
        for place in places
    )
    verdicts = []
    for (name, dtype), both in zip(wanted, np.reshape(errors, (-1, len(places))), strict=True):
        verdicts.append(both.max() <= answers.LIMITS[dtype])
        verdict = "right" if verdicts[-1] else "WRONG"
        line(f"{name} in {dtype}: error", f"{both[0]:.0e}", f"{both[-1]:.0e} on the CPU", verdict)
    return all(verdicts)


def time_swarm(device, _, sizes):
    runs, evaluations = sizes.runs_beside_peers, sizes.evaluations
    ours = {count: speeds.swarm(device, count, evaluations) for count in sizes.runs}
    whole = speeds.swarm(device, runs, 10 * evaluations, hp.HeDEPSO())
    others = {
        "evosax's DE": speeds.evosax("DifferentialEvolution", runs, evaluations // 3),
        "evosax's PSO": speeds.evosax("PSO", runs, evaluations),
        "the objective alone": speeds.objective_alone(runs, evaluations),
        "the memory's limit": speeds.memory_limit(sizes.copied),
    }
    side_by_side(filter(None, [*ours.values(), whole, *others.values()]))
    rates, work = {}, "HeDE-PSO, {:,} runs{}: million evaluations/s".format
    for count in sizes.runs:
        rates[count] = millions_a_second(ours[count])
        line(work(count, ""), figure(rates[count]), "", "")
    line(work(runs, ", ten times as long, with BFGS"), figure(millions_a_second(whole)), "", "")
    for name, other in others.items():
        cells = f"{name} is not installed", ""
        if other is not None:
            rate = millions_a_second(other)
            cells = f"{figure(rate)} for {name}", f"{figure(rates[runs] / rate)}×"
        line(work(runs, ""), figure(rates[runs]), *cells)
    return True


def time_default(device, cpus, sizes):
    for name in sizes.problems:
        with jax.enable_x64(True):
            case = speeds.PROBLEMS[name]()
        cells, times = [], []
        for work in (speeds.default(place, case) for place in (device, cpus[0])):
            first, (seconds, is_solved) = measuring.timed(work)[0], best_of(work)
            cells.append(
                f"{figure(seconds)} ({figure(first)} at first{', unsolved' * (not is_solved)})"
            )
            times.append(seconds)
        speed = f"{figure(times[1] / times[0])}×"
        line(f"the default, {name} problem: seconds", cells[0], f"{cells[1]} on the CPU", speed)
    return True


def time_map(device, cpus, sizes):
    rates, are_right = [], []
    for place, count in ((device, sizes.fits), (cpus, max(sizes.fits // 16, 50))):
        truths, measured = speeds.spectra(count)
        work = speeds.map_of_fits(place, measured)
        are_right.append(speeds.is_right(work(), truths))
        rates.append(count / best_of(work, 3)[0] / 1e6)
    speed = f"{figure(rates[0] / rates[1])}×" if all(are_right) else "WRONG"
    cells = figure(rates[0]), f"{figure(rates[1])} on {len(cpus)} CPU cores", speed
    line(f"a map of {sizes.fits:,} fits: million fits/s", *cells)
    return all(are_right)


PARTS = {"answers": check_answers, "swarm": time_swarm, "default": time_default, "map": time_map}


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.device", description=__doc__)
    parser.add_argument("--small", action="store_true", help="sizes that suit a CPU")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options, started = parser.parse_args(), time.perf_counter()
    hp.use_all_cores()
    device, cpus = jax.local_devices()[0], jax.local_devices(backend="cpu")
    print(f"{device.device_kind}, JAX {jax.__version__}\n")
    header("Work", "This device", "Beside", "Verdict, or relative speed")
    sizes = SMALL if options.small else FULL
    are_right = [PARTS[name](device, cpus, sizes) for name in options.parts]
    print(f"\nThis took {time.perf_counter() - started:.0f} s.")
    sys.exit(not all(are_right))


if __name__ == "__main__":
    main()
