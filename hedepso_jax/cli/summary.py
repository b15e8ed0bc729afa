"""The figures of `hedepso run`, as JSON and as text."""

import json
import math
from collections import Counter
from typing import Any

import numpy as np

from hedepso_jax.core.result import Result, Status
from hedepso_jax.problem.problem import Problem
from hedepso_jax.runner.runner import Runner
from hedepso_jax.studies.defining.competitions import rules_of
from hedepso_jax.studies.errors import errors_of


def _statistics(values: np.ndarray, is_usable: np.ndarray) -> dict[str, float]:
    """A run that is infeasible or not finite counts as infinitely bad."""
    ranked = np.where(is_usable, values, np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        return {
            "best": ranked.min(),
            "median": np.median(ranked),
            "mean": ranked.mean(),
            "std": ranked.std(ddof=1) if len(ranked) > 1 else 0.0,
            "worst": ranked.max(),
        }


def summarise(
    problem: Problem, result: Result, runner: Runner, seconds: float, compile_seconds: float
) -> dict[str, Any]:
    """The figures of a batch of runs. The statistics are of errors if the optimum is known."""
    values, is_usable = np.asarray(result.fun, float), np.asarray(result.success)
    has_optimum = problem.optimum is not None
    measured = errors_of(problem, result) if has_optimum else values
    evaluations = int(np.sum(np.asarray(result.nfev), dtype=np.int64)) - runner.resumed_evaluations
    best, goal = result.best(), rules_of(problem.name).success
    return {
        "dim": problem.dim,
        "runs": len(values),
        "precision": str(result.fun.dtype),
        "device": runner.placement.devices[0].device_kind,
        "devices": len(runner.placement.devices),
        "optimum": problem.optimum,
        "statistic": "error" if has_optimum else "value",
        **_statistics(measured, is_usable),
        "success_error": goal,
        "success_rate": np.mean(is_usable & (measured <= goal) if has_optimum else is_usable),
        "feasible_rate": np.mean(np.asarray(result.violation) == 0),
        "status": dict(Counter(Status(code).name for code in np.asarray(result.status))),
        "evaluations": evaluations,
        "seconds": seconds,
        "compile_seconds": compile_seconds,
        "evaluations_per_second": evaluations / seconds,
        "x": np.asarray(problem.box.layout.flatten(best.x, "x")).tolist(),
        "fun": values.tolist(),
        "errors": measured.tolist() if has_optimum else None,
        "nfev": np.asarray(result.nfev).tolist(),
    }


def as_json(summary: dict[str, Any]) -> str:
    """Strict JSON, which has no NaN or infinity: those become null."""

    def strict(value: object) -> object:
        if isinstance(value, list):
            return [strict(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps({name: strict(value) for name, value in summary.items()}, allow_nan=False)


def as_text(summary: dict[str, Any]) -> str:
    """A few lines for a person."""
    runs, kind = summary["runs"], summary["statistic"]
    goal = (
        f"within {summary['success_error']:g} of the optimum"
        if kind == "error"
        else "finite and feasible"
    )
    successes = round(summary["success_rate"] * runs)
    figures = "   ".join(
        f"{name} {summary[name]:.6g}" for name in ("best", "median", "mean", "std", "worst")
    )
    rows = {
        kind: figures,
        "success": f"{summary['success_rate']:.0%} ({successes} of {runs} runs {goal})",
        "best x": np.array2string(
            np.array(summary["x"]), precision=5, threshold=8, max_line_width=200
        ),
        "speed": (
            f"{summary['evaluations_per_second']:,.0f} evaluations/s "
            f"({summary['evaluations']:,} in {summary['seconds']:.2f} s, "
            f"after {summary['compile_seconds']:.1f} s of compiling)"
        ),
        "device": f"{summary['devices']} x {summary['device']}, {summary['precision']}",
    }
    if set(summary["status"]) - {"FINISHED", "TARGET_REACHED"}:
        rows["status"] = ", ".join(f"{count} {name}" for name, count in summary["status"].items())
    if summary["caveat"]:
        rows["note"] = f"this algorithm is {summary['caveat']}"
    title = (
        f"{summary['algorithm']} on {summary['problem']}, {summary['dim']} variables: "
        f"{runs:,} x {summary['max_evals']:,} evaluations, seed {summary['seed']}"
    )
    return "\n".join([title, *(f"  {name:<9}{text}" for name, text in rows.items())])
