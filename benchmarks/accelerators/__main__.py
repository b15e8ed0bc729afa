"""Compile every algorithm, polish and descent for a TPU v5e and an A100, and print the counts.

    make accelerators
    make accelerators OPTIONS="generation hedepso --devices a100 --precisions float32"

Nothing is run, so nothing is timed. It fails if a program neither compiles nor is refused.
"""

import argparse
import itertools
import time
from pathlib import Path

from benchmarks.accelerators import compilers, counts
from benchmarks.auto.reporting import figure, header, kept, line


def measure(name, device, precision):
    import jax

    from benchmarks.accelerators import programs
    from hedepso_jax.runner.devices.placement import check_precision

    jax.config.update("jax_enable_x64", precision == "float64")
    jax.clear_caches()
    if name != "generation":  # `step` is a pure function, which cannot know its device
        try:
            check_precision(device)
        except ValueError as refusal:
            return f"refused: {str(refusal).partition(':')[0]}"
    started = time.perf_counter()
    found = programs.generation(device) if name == "generation" else programs.compiled(name, device)
    return *counts.of(found, device.platform), time.perf_counter() - started


def main():
    compilers.prepare()
    from benchmarks.accelerators.programs import CASES

    names = ["generation", *CASES]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("names", nargs="*", default=names, help=", ".join(names))
    for option, choices in (("devices", ["a100", "tpu"]), ("precisions", ["float32", "float64"])):
        parser.add_argument(f"--{option}", nargs="+", default=choices, choices=choices)
    parser.add_argument("--keep", type=Path, help="a JSON file from which a stopped run goes on")
    options = parser.parse_args()
    if unknown := set(options.names) - set(names):
        parser.error(f"unknown: {', '.join(unknown)}. Choose from {', '.join(names)}")

    devices, failures = {kind: compilers.device(kind) for kind in options.devices}, 0
    columns = "Kernels", "Waits", "Memory, MB", "Traffic, MB", "Compiling, s"
    header("Program", "Device", "Precision", *columns)
    for labels in itertools.product(options.names, devices, options.precisions):
        case = labels[0], devices[labels[1]], labels[2]
        try:
            found = kept(options.keep, " ".join(labels), lambda case=case: measure(*case))
        except Exception as error:
            failures += 1
            line(*labels, f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:500]}")
            continue
        if isinstance(found, str):
            line(*labels, found)
            continue
        kernels, waits, memory, traffic, seconds = found
        waits = waits if labels[1] == "a100" else "-"  # a TPU steers its own loops
        line(*labels, kernels, waits, *map(figure, (memory / 1e6, traffic / 1e6, seconds)))
    raise SystemExit(f"{failures} programs did not compile." if failures else 0)


if __name__ == "__main__":
    main()
