"""Timing, memory and tables, for the benchmarks."""

import contextlib
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import hedepso_jax as hp


def timed(work):
    started = time.perf_counter()
    output = jax.block_until_ready(work())
    return time.perf_counter() - started, output


def rate(work):
    seconds, evaluations = timed(work)
    return evaluations / seconds


def fastest(set_ups):
    """The name and the work of the fastest set-up, after a call that compiles it."""
    for work in set_ups.values():
        work()
    if len(set_ups) == 1:
        return next(iter(set_ups.items()))
    return max(set_ups.items(), key=lambda item: max(rate(item[1]), rate(item[1])))


def take_turns(works, rounds):
    """Each contender's rate in each round. Turns spread a machine's drift over all of them."""
    rates = [[rate(work) for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.array(rates).T, strict=True))


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)


def ratio(ours, theirs):
    ratios = ours / theirs
    return f"{np.median(ratios):.3g}× ({ratios.min():.3g} to {ratios.max():.3g})"


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    whom = (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    return max(resource.getrusage(who).ru_maxrss for who in whom) * unit / 1e9


def configure(float32):
    """Every core, and one precision for this process and for those that it starts."""
    os.environ["JAX_ENABLE_X64"] = str(not float32)
    jax.config.update("jax_enable_x64", not float32)
    hp.use_all_cores()


@contextlib.contextmanager
def one_core():
    """Processes that start within this get one core, on a system that lets us choose."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def dtype():
    """That of every call, as `configure` set it."""
    return "float64" if jax.config.jax_enable_x64 else "float32"


def machine():
    devices, bits = jax.local_devices(), 64 if jax.config.jax_enable_x64 else 32
    return f"{len(devices)} × {devices[0].device_kind}, float{bits}, JAX {jax.__version__}"


def in_new_process(function, *arguments):
    """Call a script's function where nothing is compiled yet, and the peak of memory is its own."""
    script = Path(function.__code__.co_filename).resolve()
    code = (
        f"import json, jax, measuring, {script.stem}; "
        f"measuring.configure({not jax.config.jax_enable_x64}); jax.devices(); "
        f"print(json.dumps({script.stem}.{function.__name__}(*{arguments!r})))"
    )
    output = subprocess.check_output([sys.executable, "-c", code], cwd=script.parent)
    return json.loads(output.splitlines()[-1])
