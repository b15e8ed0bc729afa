"""How time and memory grow with devices, runs, dimension, population and budget.

    python benchmarks/scaling.py [--plot scaling.png]

Each point is a call of `minimize` on Rastrigin's function, in a process of its own. Its time is
that of a call with the programs already compiled.
"""

import argparse
import functools

import jax
import measuring
import numpy as np
from measuring import in_new_process, peak_gigabytes, table, timed

import hedepso_jax as hp
from hedepso_jax.runner.choice import FUSED
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import make_job
from hedepso_jax.runner.plan import Call
from hedepso_jax.runner.runner import Runner
from hedepso_jax.runner.watch import Watch

USUAL = {"devices": None, "runs": 16, "dimension": 30, "population": 50, "budget": 100_000}
# axis: (its values, what else differs from the usual call)
AXES = {
    "devices": (None, {"runs": 128}),
    "runs": ([1, 10, 100, 1000, 10_000, 100_000], {"dimension": 10, "budget": 5000}),
    "dimension": ([10, 30, 100, 300, 1000], {}),
    "population": ([10, 50, 200, 1000, 10_000], {}),
    "budget": ([10_000, 100_000, 1_000_000], {}),
}


def count_devices():
    return jax.local_device_count(), measuring.machine()


def measure(call):
    """Seconds; the peak of the process, and the buffers of the search on a device, in MB."""
    problem = hp.suites.classic("rastrigin", call["dimension"])
    algorithm = hp.HeDEPSO(population_size=call["population"])
    devices = tuple(jax.local_devices()[: call["devices"]])
    job = make_job(problem, algorithm, 0, call["budget"], None, None, 0)
    runner = Runner(
        Call(*admit(job), call["runs"], choice=FUSED), devices, Watch(False, None, None)
    )
    runner.wait_for_compilation()
    options = {"runs": call["runs"], "max_evals": call["budget"], "devices": devices}
    work = functools.partial(
        hp.minimize,
        problem,
        algorithm=algorithm,
        progress=False,
        dtype=measuring.dtype(),
        **options,
    )
    work()  # a brief call is stepped, and has programs of its own to compile
    seconds = [timed(work)[0]]
    while sum(seconds) < 2:
        seconds.append(timed(work)[0])
    memory = runner.plan.loop.compilations[0].result().memory_analysis()
    buffers = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    return np.median(seconds), 1e3 * peak_gigabytes(), buffers / 1e6


def held(axis):
    call = USUAL | AXES[axis][1]
    return [f"{name} {value:,}" for name, value in call.items() if value and name != axis]


def plot(found, machine, path):
    from matplotlib.figure import Figure

    figure = Figure((13, 5.5), layout="constrained")
    panels = figure.subplots(2, len(found), sharex="col", sharey="row")
    for (axis, (values, figures)), (time, memory) in zip(found.items(), panels.T, strict=True):
        seconds, peaks, buffers = figures.T
        power = {"devices": -1, "population": 0}.get(axis, 1)
        ideal = seconds[-1] * (np.array(values) / values[-1]) ** float(power)
        time.loglog(values, seconds, "o-", color="#0072B2", label="measured")
        time.loglog(values, ideal, ":", color="grey", label="in proportion to the work")
        time.set_title("\n".join(held(axis)), fontsize=9)
        memory.loglog(values, peaks, "s-", color="#D55E00", label="peak of the process")
        memory.loglog(values, buffers, "^-", color="#009E73", label="the search, on one device")
        memory.set_xticks(values, [f"{value:,}" for value in values], rotation=40, ha="right")
        memory.set_xticks([], minor=True)
        memory.set_xlabel(axis)
    for row, label in zip(panels, ("seconds", "memory (MB)"), strict=True):
        row[0].set_ylabel(label)
        row[0].legend(fontsize=8)
        for panel in row:
            panel.grid(alpha=0.3)
    figure.suptitle(f"HeDE-PSO on Rastrigin's function: {machine}")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="the file for a picture")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    measuring.configure(options.float32)
    count, machine = in_new_process(count_devices)  # an accelerator has one owner at a time
    print(machine)
    found = {}
    for axis, (values, changes) in AXES.items():
        values = values or sorted({count, *(2**power for power in range(count.bit_length()))})
        figures = np.array([in_new_process(measure, USUAL | changes | {axis: v}) for v in values])
        found[axis] = values, figures
        rows = [
            [f"{v:,}", *(f"{x:.3g}" for x in xs)] for v, xs in zip(values, figures, strict=True)
        ]
        table(", ".join(held(axis)), [axis, "Seconds", "Peak (MB)", "Search (MB)"], rows)
    if options.plot:
        plot(found, machine, options.plot)


if __name__ == "__main__":
    main()
