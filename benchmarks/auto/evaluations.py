"""The rows that count evaluations. Each takes its cases and the command's options."""

import collections
import csv
from functools import partial
from typing import NamedTuple

import numpy as np

import hedepso_jax as hp
from benchmarks.auto import peers, reporting
from benchmarks.auto.reporting import count, figure, header, kept, line, mean_ratio, ratio
from benchmarks.auto.scipy_peers import GRADIENT_COST
from hedepso_jax.studies.errors import SOLVED
from hedepso_jax.studies.reports import statistics


class Runs(NamedTuple):
    """Plain lists with an entry for each run, which JSON can hold."""

    is_solved: list
    evaluations: list

    @property
    def cost(self):
        return reporting.for_a_success(self.evaluations, self.is_solved)

    def cells(self):
        return count(self.is_solved), figure(self.cost)


def solve(case, options, **keywords):
    chosen = {"algorithm": options.algorithm, "runs": options.runs, "seed": options.seed}
    return hp.minimize(case.problem, progress=False, **chosen | keywords)


def runs_of(case, result):
    evaluations = np.asarray(result.nfev) + (GRADIENT_COST - 1) * np.asarray(result.njev)
    return Runs(case.is_solved_by(result).tolist(), evaluations.tolist())


def to_the_target(case, options):
    return runs_of(case, solve(case, options, target=case.target))


def joined(parts):
    return Runs(
        *([entry for part in field for entry in part] for field in zip(*parts, strict=True))
    )


def multi_start(case, options):
    """The cheaper of two set-ups: of SLSQP under constraints, and otherwise of L-BFGS-B."""

    def runs(name):
        found = [peers.run(name, case, seed, options.seconds) for seed in range(options.runs)]
        return Runs(*([run[field] for run in found] for field in Runs._fields))

    names = [name for name in peers.set_ups(case) if name.startswith("multi-start")]
    return min(map(runs, names), key=lambda found: found.cost)


def beside_multi_start(cases, options):
    header("Problem", "Solved", "Evaluations a success", "SciPy solved", "Its evaluations", "Ratio")
    pairs = []
    for name, make in cases.items():
        case = make()
        key = f"multi-start, {name}, {options.runs} runs of {options.seconds:g} s"
        theirs = Runs(*kept(options.peers, key, partial(multi_start, case, options)))
        ours = to_the_target(case, options)
        line(name, *ours.cells(), *theirs.cells(), ratio(ours.cost, theirs.cost))
        pairs.append((ours, theirs))
    ours, theirs = (count(joined(side).is_solved) for side in zip(*pairs, strict=True))
    line("all", ours, "", theirs, "", mean_ratio([(a.cost, b.cost) for a, b in pairs]))


def verdicts(cases, options):
    """With no target. A list of cases shares the runs, each with a seed of its own."""

    def cells(is_solved, success):
        return count(is_solved), count(is_solved[success]), count(success[is_solved])

    header("Problem", "Solved", "Right successes", "Right answers confirmed", "Median evaluations")
    totals = []
    for name, make in cases.items():
        made = make()
        instances = made if isinstance(made, list) else [made]
        runs = max(options.runs // len(instances), 1)
        results = [
            solve(case, options, runs=runs, seed=options.seed + place)
            for place, case in enumerate(instances)
        ]
        ours = joined(list(map(runs_of, instances, results)))
        totals.append((ours.is_solved, np.concatenate([result.success for result in results])))
        line(name, *cells(*np.array(totals[-1])), figure(np.median(ours.evaluations)))
    line("all", *cells(*np.hstack(totals)), "")


def bbob(cases, options):
    """A function counts as solved if any run is, since the failed ones are in its cost."""
    with options.best_of_2009.open() as file:
        best = {
            (int(row["dim"]), f"f{row['function']}"): float(row["expected_evaluations"])
            for row in csv.DictReader(file)
        }
    header("Function", "Solved", "Evaluations a success", "Best of 2009", "Ratio")
    pairs = []
    for name, make in cases.items():
        instances = make()
        ours = joined([to_the_target(case, options) for case in instances])
        theirs = best[instances[0].problem.dim, name]
        line(name, *ours.cells(), figure(theirs), ratio(ours.cost, theirs))
        pairs.append((ours.cost, theirs))
    line("functions", count([np.isfinite(ours) for ours, _ in pairs]), "", "", mean_ratio(pairs))


def alone(cases, options):
    header("Problem", "Solved", "Evaluations a success", "Each run's value")
    for name, make in cases.items():
        case = make()
        result = solve(case, options, target=case.target)
        values = ", ".join(f"{value:.3f}" for value in np.sort(result.fun))
        line(name, *runs_of(case, result).cells(), values)


def cec2017(cases, options):
    """Final errors, by the rank-sum test at 5%. The target only spares runs that count as zero."""

    def floored(errors):
        return np.where(np.less_equal(errors, SOLVED), 0, errors)

    lsrtde = hp.studies.load("kept:cec2017-30d").select("L-SRTDE").runs.groupby("problem")["error"]
    outcomes = collections.defaultdict(list)
    never_stopping = {"tol": 0} if options.algorithm == "auto" else {}
    header("Function", "Median error", "L-SRTDE's", "RDEx's")
    for name, make in cases.items():
        case = make()
        rdex = partial(peers.rdex_errors, int(name[1:]), case, options.peer_runs)
        rivals = {
            "L-SRTDE": lsrtde.get_group(case.problem.name),
            "RDEx": kept(options.peers, f"RDEx, {name}, {options.peer_runs} runs", rdex),
        }
        result = solve(case, options, max_evals=case.budget, target=case.target, **never_stopping)
        ours = np.where(case.is_solved_by(result), 0, result.fun - case.problem.optimum)
        cells = []
        for rival, errors in rivals.items():
            outcomes[rival].append(statistics.outcome(*statistics.rank_sum(ours, floored(errors))))
            cells.append(f"{figure(np.median(floored(errors)))}: {outcomes[rival][-1]}")
        line(name, figure(np.median(ours)), *cells)
    tallies = (
        "/".join(str(found.count(kind)) for kind in ("win", "tie", "loss"))
        for found in outcomes.values()
    )
    line("wins/ties/losses", "", *tallies)
