"""The command line: its arguments, `hedepso run` and `hedepso list`."""

import argparse
import contextlib
import io
import json
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

import jax

from hedepso_jax.algorithms import registry
from hedepso_jax.cli import cache, studies, summary
from hedepso_jax.core import flags
from hedepso_jax.core.result import Status
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.devices.memory import TooLarge
from hedepso_jax.runner.devices.placement import read_devices, use_all_cores
from hedepso_jax.runner.devices.processes import Team
from hedepso_jax.runner.job import Job, make_job, read_runs, usual_budget
from hedepso_jax.runner.plan import Call
from hedepso_jax.runner.preparing import carry_out
from hedepso_jax.runner.runner import Runner
from hedepso_jax.runner.watch import Watch
from hedepso_jax.studies import kept
from hedepso_jax.studies.defining import loading
from hedepso_jax.suites import catalogue

_INTERRUPTED = 130  # the shell's code for Ctrl-C


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"hedepso: error: {message} (see {self.prog} --help)\n")


def number(text: str) -> int | float:
    """Read 100000, 100_000 or 1e5. Whether it must be whole is checked where it is used."""
    try:
        return int(text)
    except ValueError:
        return float(text)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="hedepso", description="Fast global optimisation in JAX.")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="solve one problem with many seeds", allow_abbrev=False)
    add = run.add_argument
    add("problem", help="a name from `hedepso list`, or file.py:name for your own hp.Problem")
    add("--dim", type=number, help="the number of variables (10 where there is a choice)")
    add("--runs", type=number, default=1, help="independent runs (1)")
    add("--algorithm", default="hedepso", help="a name from `hedepso list`, or file.py:Class")
    add("--set", action="append", metavar="NAME=VALUE", help="a setting of the algorithm")
    add("--seed", type=number, default=0, help="run i depends on this and i alone (0)")
    add("--max-evals", type=number, help="the budget of each run (10,000 for each variable)")
    add("--target", type=float, help="stop a run at this value")
    add("--max-seconds", type=float, help="stop after this long, with the best so far")
    add("--checkpoint", metavar="FILE", help="keep the state here; the same command resumes")
    add("--float32", action="store_true", help="single precision, in place of double")
    add("--json", action="store_true", help="print one JSON object")
    listing = commands.add_parser(
        "list", help="show problems, algorithms and kept results", allow_abbrev=False
    )
    listing.add_argument("--json", action="store_true", help="print one JSON object")
    study = commands.add_parser("study", help="run or resume a study file", allow_abbrev=False)
    add = study.add_argument
    add("file", help="a TOML file with problems, dims, algorithms and runs")
    add("--out", default="results", metavar="FOLDER", help="where results are stored (results)")
    add("--float32", action="store_true", help="single precision, whatever the file says")
    add("--quiet", action="store_true", help="show no progress")
    report = commands.add_parser("report", help="write tables and plots", allow_abbrev=False)
    add = report.add_argument
    add("results", nargs="+", help="studies' folders, kept:NAME, tables, or CEC matrices")
    add("--study", metavar="FILE", help="report only what this study asks for, in its order")
    add("--problems", nargs="+", metavar="NAME", help="report only these problems")
    add("--out", metavar="FOLDER", help="where the report goes (report/ in the first folder)")
    export = commands.add_parser(
        "export", help="write CEC's matrices and COCO's format", allow_abbrev=False
    )
    add = export.add_argument
    add("results", nargs="+", help="studies' folders")
    add("--out", metavar="FOLDER", help="a new folder (export/ in the first folder)")
    for command in (run, study, report, export):
        command.add_argument("--traceback", action="store_true", help="show an error's origin")
    return parser


def configure_jax(float32: bool = False) -> None:
    """Use double precision, every core and a compilation cache, unless JAX was told otherwise."""
    jax.config.update("jax_enable_x64", not float32)
    is_chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if not is_chosen:
        with contextlib.suppress(RuntimeError):  # called from a program that has started JAX
            use_all_cores()
    # Its programs hold the user's objective and data, and loading one runs it.
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := cache.private_folder("jax")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", cache.LARGEST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@flags.turned_off()
def _run(options: argparse.Namespace) -> int:
    # What the user's own code prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout):
        problem = loading.load_problem(options.problem, options.dim)
        problem.refuse_rows("hedepso run")
        algorithm = loading.load_algorithm(options.algorithm, options.set)
        watch = Watch(None, None, options.max_seconds)
        started = time.perf_counter()
        runs, devices = read_runs(options.runs), read_devices(None)

        def job_of(problem: Problem, _: object) -> Job:
            limits = options.max_evals, options.target
            return make_job(problem, algorithm, options.seed, *limits, None, 0, tol=None)

        def solve(call: Call) -> dict[str, object]:
            runner = Runner(call._replace(runs=runs), devices, watch)
            runner.wait_for_compilation()
            compiled = time.perf_counter()
            result = runner.solve()
            times = time.perf_counter() - compiled, compiled - started
            return summary.summarise(problem, result, runner, *times)

        dtype = "float32" if options.float32 else None
        found = carry_out(solve, problem, job_of, dtype, Team(devices), watch, options.checkpoint)
    figures = {
        "problem": problem.name or options.problem,
        "algorithm": options.algorithm,
        "caveat": registry.caveat(algorithm),
        "seed": int(options.seed),
        "max_evals": int(options.max_evals or usual_budget(problem.dim)),
        **found,
    }
    print(summary.as_json(figures) if options.json else summary.as_text(figures))
    return _INTERRUPTED if watch.reason is Status.INTERRUPTED else 0


def _list(options: argparse.Namespace) -> int:
    sections = {
        "problems": {name: catalogue.describe(name) for name in catalogue.names()},
        "algorithms": registry.descriptions(),
        "results": kept.descriptions(),
    }
    if options.json:
        print(json.dumps(sections))
        return 0
    for title, entries in sections.items():
        width = max(map(len, entries))
        print(
            title.capitalize(),
            *(f"  {n:<{width}}  {text}" for n, text in entries.items()),
            sep="\n",
        )
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit code. An error is one line on standard error."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may hold letters that a code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    options = _parser().parse_args(arguments)
    commands = {"run": _run, "list": _list, "study": studies.study}
    commands |= {"report": studies.report, "export": studies.export}
    try:
        if "float32" in options:
            configure_jax(options.float32)
        return commands[options.command](options)
    except KeyboardInterrupt:
        print("hedepso: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:  # as after `| head`; Python would complain again as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except Exception as error:
        if getattr(options, "traceback", False):
            raise
        is_explained = type(error) in (ValueError, TypeError, MemoryError, TooLarge, ImportError)
        kind = "" if is_explained else f"{type(error).__name__}: "
        print(f"hedepso: error: {kind}{' '.join(str(error).split())}", file=sys.stderr)
        return 2
