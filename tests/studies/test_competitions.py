"""Each suite's rules, on cases that can be worked by hand."""

import json

import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.cli.main import main
from hedepso_jax.studies import Study, load


def table(tmp_path, columns, rows):
    lines = [f"algorithm,problem,dim,run,{columns}", *(",".join(map(str, row)) for row in rows)]
    (tmp_path / "runs.csv").write_text("\n".join(lines))
    return load(tmp_path / "runs.csv")


def test_a_success_has_its_suites_limit(tmp_path):
    problems, errors = {"cec2006/g06": 2, "engineering/spring": 3}, [1e-9, 5e-5, 1e-4, 2e-4]
    rows = [("a", *case, *run) for case in problems.items() for run in enumerate(errors)]
    assert hp.studies.summary(table(tmp_path, "error", rows))["success_rate"].tolist() == [
        0.75,
        0.25,
    ]


def test_the_command_counts_successes_by_that_limit(capsys):
    main(
        [
            "run",
            "cec2006/g24",
            "--algorithm",
            "jade",
            "--runs",
            "8",
            "--max-evals",
            "3000",
            "--json",
        ]
    )
    found = json.loads(capsys.readouterr().out)
    errors = np.array(found["errors"])
    assert found["success_rate"] == np.mean(errors <= 1e-4) > np.mean(errors <= 1e-8)


@pytest.mark.parametrize(
    ("problem", "budget", "first_marks"),
    [
        ("cec2006/g06", 500_000, [5000, 50_000, 500_000]),
        ("engineering/refrigeration", 200_000, [20_000, 40_000, 60_000]),
        ("cec2022/f1", 200_000, [200, 316, 502, 796, 1261, 2000]),
    ],
)
def test_a_competition_brings_its_budget_and_its_marks(problem, budget, first_marks):
    (cell,) = Study(problem, "de", history="competition").cells
    marks = np.multiply(cell.history, budget)[: len(first_marks)]
    assert cell.max_evals == budget and marks == pytest.approx(first_marks)
    assert Study(problem, "de").cells[0].max_evals == 10_000 * cell.case.problem.dim


def test_a_study_with_rounded_marks_can_be_extended_and_exported(tmp_path):
    def study(**keys):
        return Study("cec2022/f1", "de", max_evals=200_000, tolerance=1e-8, **keys)

    shares = 10 ** (np.arange(16) / 5 - 3)
    hp.studies.run(study(runs=1, history=shares), tmp_path / "runs", progress=False)
    results = hp.studies.run(
        study(runs=2, history="competition"), tmp_path / "runs", progress=False
    )
    with pytest.warns(hp.HeDEPSOWarning, match="early records"):
        hp.studies.export(results, tmp_path / "out")
    assert np.loadtxt(tmp_path / "out" / "cec2022" / "de_1_10.txt").shape == (17, 2)


def test_runs_with_gradients_are_no_entry(tmp_path):
    polishes = {"exact": {"name": "lbfgs"}, "legal": {"name": "bfgs", "gradient": "finite"}}
    entries = {k: {"name": "hedepso", "settings": {"polish": v}} for k, v in polishes.items()}
    results = hp.studies.run(
        Study("cec2017/f5", entries, runs=1, history="competition"), progress=False
    )
    with pytest.warns(hp.HeDEPSOWarning, match="exact on .* used gradients"):
        folder = hp.studies.export(results, tmp_path)
    assert [path.name for path in folder.rglob("*.txt")] == ["legal_5_10.txt"]


@pytest.mark.parametrize(("status", "scores"), [("TARGET_REACHED", [4, 5]), ("FINISHED", [5, 4])])
def test_cec2022_ranks_all_trials_and_the_solved_by_their_evaluations(tmp_path, status, scores):
    """From the best: b at 100, a at 200, a at 300, b with 1, b with 2, and a with 5.

    So a beats 2 + 2 + 0 runs of b. Without the times, each solved run of a also ties with one.
    """
    runs = {"a": [(0, 200), (1e-9, 300), (5, 999)], "b": [(0, 100), (1, 999), (2, 999), (0, 1)]}
    rows = [
        (name, "cec2022/f1", 10, run, *figures, status)
        for name, each in runs.items()
        for run, figures in enumerate(each)
    ]
    results = table(tmp_path, "error,nfev,status", rows)
    assert hp.studies.ranks(results)["trial_score"].tolist() == scores
    text = (hp.studies.report(results, tmp_path / "report") / "report.md").read_text()
    assert "**5.0**" in text and ("Solved runs tie" in text) == (status == "FINISHED")


def test_the_mean_violation_counts_all_of_a_broken_equality():
    study = Study("cec2006/g11", "de", runs=1, max_evals=100)
    results = hp.studies.run(study, progress=False)
    results.runs["x"], results.runs["violation"] = [(0.5, 0.26)], 0.01 - 1e-4  # x2 = x1²
    assert hp.studies.summary(results)["mean_violation"][0] == pytest.approx(0.01)
