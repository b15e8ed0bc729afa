"""What a right fit costs beside SciPy, and whether its errors can be trusted. In float64.

    python -m benchmarks.fitting nist FOLDER [--half tuning]

FOLDER holds the 27 .dat files of NIST's Statistical Reference Datasets for nonlinear regression.
"""

import argparse
from pathlib import Path

import jax

import hedepso_jax as hp
from benchmarks import measuring
from benchmarks.auto.cases import HALVES
from benchmarks.fitting import maps, nist, samples, spectra
from benchmarks.fitting.nist_files import MODELS


def make_parser():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.fitting",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="row", required=True)

    def command(name, summary, measure):
        own = commands.add_parser(name, help=summary)
        own.set_defaults(measure=measure)
        own.add_argument("--seed", type=int, default=0)
        return own.add_argument

    add = command("nist", "27 regressions, beside multi-start least_squares", nist.compare)
    add("folder", type=Path)
    add("--half", choices=HALVES, default="all", help="alternate problems")
    add("--problems", nargs="+", choices=MODELS, default=list(MODELS))
    add("--runs", type=int, default=8)
    add("--peers", type=Path, help="a JSON file that keeps SciPy's results")
    add = command("spectra", "many spectra, beside a loop of SciPy's", spectra.compare)
    add("--count", type=int, default=1000)
    add("--peer-count", type=int, default=200, help="of the spectra, on which SciPy is timed")
    add("--all-cores", action="store_true", help="call hp.use_all_cores()")
    add = command("coverage", "how often one standard error covers the truth", spectra.coverage)
    add("--count", type=int, default=1000)
    add = command("intervals", "how often a 95% profile interval covers the truth", maps.coverage)
    add("--count", type=int, default=4000)
    add = command("map", "small fits a CPU second, beside a loop of curve_fit", maps.compare)
    add("--count", type=int, default=100_000)
    add = command("samples", "time and memory for up to a million samples", samples.scale)
    add("--sizes", nargs="+", type=int, default=[10_000, 100_000, 1_000_000])
    return parser


def main():
    options = make_parser().parse_args()
    if getattr(options, "all_cores", False):
        hp.use_all_cores()
    jax.config.update("jax_enable_x64", True)
    print(f"{options.row} on {measuring.machine()}\n", flush=True)
    options.measure(options)


if __name__ == "__main__":
    main()
