"""What a right answer costs an algorithm, beside the other choices, in float64.

    python -m benchmarks.auto constrained [--algorithm auto] [--half tuning] [--peers peers.json]

A cost is that of all runs, failed ones included, for each success. A gradient is charged as three
evaluations. A row's last ratio is the geometric mean over the problems that both sides solve.
"""

import argparse
from pathlib import Path

import jax

from benchmarks import measuring
from benchmarks.auto import cases, evaluations, models, seconds
from hedepso_jax.algorithms.auto import agenda, descents

VERDICTS = models.MODELS | cases.APPLIED | cases.WELLS | cases.SMALL_BBOB
SAMPLERS = [part.name.lower() for part in agenda.Part if part != agenda.Part.DESCENTS]
# The shares that leave a kind of start out.
STARTS = {
    "scaled": {"_SCALED_SHARE": 0},
    "shaken": {"_SHAKEN_SHARE": 0},
    "bred": {"_RANDOM_SHARE": 1 - descents._SCALED_SHARE - descents._SHAKEN_SHARE},
}

# name: (what it shows, its cases, what measures them, its default number of runs)
ROWS = {
    "seconds": ("with no target, in a new process", models.MODELS, seconds.compare, 3),
    "constrained": ("beside SLSQP", cases.CONSTRAINED, evaluations.beside_multi_start, 8),
    "verdict": ("with no target: is `success` right?", VERDICTS, evaluations.verdicts, 16),
    "rosenbrock": ("200D, beside L-BFGS-B", cases.ROSENBROCK, evaluations.beside_multi_start, 8),
    "bbob": ("10D through hp.host; runs are for each instance", cases.BBOB, evaluations.bbob, 1),
    "cluster": ("38 Lennard-Jones atoms", cases.CLUSTER, evaluations.alone, 8),
    "cec2017": ("30D, beside L-SRTDE and RDEx", cases.CEC2017, evaluations.cec2017, 10),
}


def positive(text):
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, but is {text}")
    return int(text)


def make_parser():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.auto",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="row", required=True)
    for name, (summary, listed, _, runs) in ROWS.items():
        add = commands.add_parser(name, help=summary).add_argument
        add("--algorithm", default="auto")
        add("--half", choices=cases.HALVES, default="all", help="alternate problems")
        add("--problems", nargs="+", choices=listed, default=list(listed))
        add("--runs", type=positive, default=runs)
        add("--seed", type=int, default=0, help="of our runs")
        add("--peers", type=Path, help="a JSON file that keeps the peers' results, on one machine")
        if name != "seconds":
            add("--without", choices=[*SAMPLERS, *STARTS], help="a part of auto to take out")
        if name in ("seconds", "constrained", "rosenbrock"):
            cap = 2 if name == "constrained" else 10
            add("--seconds", type=float, default=cap, help="the cap on each run of a peer")
        if name == "bbob":
            add("best_of_2009", type=Path, help="a CSV of dim, function, expected_evaluations")
        if name == "cec2017":
            add("--peer-runs", type=positive, default=runs, help="of RDEx")
    return parser


def take_out(part):
    if part in STARTS:
        vars(descents).update(STARTS[part])
        return
    for name in ("WITH_GRADIENTS", "WITHOUT_GRADIENTS", "WITH_RESIDUALS"):
        usual = list(getattr(agenda, name).usual)
        usual[agenda.Part[part.upper()]] = 0
        setattr(agenda, name, getattr(agenda, name)._replace(usual=tuple(usual)))


def main():
    parser = make_parser()
    options = parser.parse_args()
    _, listed, measure, _ = ROWS[options.row]
    chosen = cases.half(listed, options.half)
    chosen = {name: make for name, make in chosen.items() if name in options.problems}
    if not chosen:
        parser.error(f"None of these problems is in the {options.half} half. Use --half all.")
    jax.config.update("jax_enable_x64", True)
    if getattr(options, "without", None):
        take_out(options.without)
    print(f"{options.row}: {options.algorithm} on {measuring.machine()}\n", flush=True)
    measure(chosen, options)


if __name__ == "__main__":
    main()
