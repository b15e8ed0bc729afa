"""The competitions' files, checked against a walk whose errors are known."""

import json
import subprocess
import sys

import cocoex
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.cli.main import main
from hedepso_jax.studies import export, load
from tests import organisers

# cocopp looks for its archives online as it is imported, so its process has no sockets.
READ_WITH_COCOPP = """
import json, socket, sys

def refuse(*_, **__):
    raise OSError("no network")

socket.getaddrinfo = socket.socket.connect = refuse
import cocopp

print(json.dumps([
    [each.funcId, each.dim, each.instancenumbers, each.maxevals.tolist(),
     each.finalfunvals.tolist(), each.detEvals([1.0])[0].tolist()]
    for each in cocopp.pproc.DataSetList(sys.argv[1])
]))
"""


def path_to(goal, count):
    return goal + np.linspace(1, 0, count)[:, None] ** 3


def walking(problem, goal, **keys):
    def walk(fun, bounds, max_evals, seed):
        for points in np.split(path_to(goal, max_evals), max_evals // 50):
            fun(points)

    keys = {"runs": 2, "history": "competition", **keys}
    return hp.studies.run(hp.studies.Study(problem, {"A/b c": walk}, **keys), progress=False)


@pytest.mark.parametrize(
    ("year", "budget", "marks"),
    [
        (2017, 100_000, [1000, 2000, 3000, 5000, *range(10_000, 100_001, 10_000)]),
        (2022, 200_000, [int(200 * 10 ** (k / 5)) for k in range(16)]),
    ],
)
def test_a_cec_matrix_has_the_errors_at_the_competitions_marks(year, budget, marks, tmp_path):
    problem = hp.suites.get(f"cec{year}/f1")
    goal = problem.args[0]
    folder = export(walking(problem, goal, max_evals=budget, tolerance=1e-8), tmp_path)
    matrix = np.loadtxt(folder / f"cec{year}" / "A-b-c_1_10.txt")
    reference = organisers.function(year, 1, 10)
    errors = np.subtract(
        reference(path_to(goal, budget)[np.subtract(marks, 1)].tolist()), problem.optimum
    )
    least = 1e-8 if year == 2022 else 0
    np.testing.assert_allclose(matrix[: len(marks), 1], np.maximum(errors, least), rtol=1e-6)
    if year == 2022:
        path = path_to(goal, budget)
        before, at = reference(path[int(matrix[-1, 0]) - np.array([51, 1])].tolist())
        assert before > 300 + 1e-8 >= at

    again = load(folder)
    assert (
        again.runs[["problem", "error", "max_evals"]].values.tolist()
        == [[problem.name, 0, budget]] * 2
    )
    assert again.history.query("run == 1")["nfev"].tolist() == marks
    np.testing.assert_allclose(again.history.query("run == 1")["error"], errors, 1e-6, 1e-9)


def test_cocopp_reads_the_instances_the_counts_and_the_runtimes(tmp_path, environment):
    references = [cocoex.BareProblem("bbob", 1, 2, instance) for instance in (1, 2)]
    goal = np.array(references[0].best_parameter())
    results = walking({"name": "bbob/f1", "instances": [1, 2]}, goal, dims=2, max_evals=1000)
    folder = export(results, tmp_path / "out") / "bbob" / "A-b-c"
    command = [sys.executable, "-c", READ_WITH_COCOPP, str(folder)]
    done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "First evaluation" not in done.stderr, done.stderr
    ((function, dim, instances, counts, finals, runtimes),) = json.loads(
        done.stdout.splitlines()[-1]
    )
    assert (function, dim, instances, counts) == (1, 2, [1, 1, 2, 2], [1000] * 4)
    near, far = ([f(x) - f.best_value() for x in path_to(goal, 1000)] for f in references)
    np.testing.assert_allclose(finals, [0, 0, min(far), min(far)], 1e-8, 1e-12)
    first = 1 + np.argmax(np.less_equal(near, 1))
    assert first <= runtimes[0] <= 1.13 * first and np.isnan(runtimes[2])


def test_what_cannot_be_written_is_explained_and_nothing_is_overwritten(tmp_path, capsys):
    goal = hp.suites.cec2022(1).args[0]
    for problem, keys, reason in [
        ("cec2017/f1", {"max_evals": 50}, "not the competition's 100,000"),
        ("cec2017/f1", {"history": 50}, "lacks some of the competition's records"),
        ("cec2017/f1", {"tolerance": 1e20}, "cut its runs short"),
        ("cec2022/f1", {"max_evals": 200_000}, "when it solved the function"),
        ("classic/sphere", {"max_evals": 50}, "has no format"),
    ]:
        with pytest.raises(ValueError, match=f'{reason}.*history = "competition"'):
            export(walking(problem, goal, runs=1, **keys), tmp_path / "out")
    assert main(["export", "kept:cec2017-10d", "--out", str(tmp_path / "out")]) == 2
    assert "it has no history" in capsys.readouterr().err and not (tmp_path / "out").exists()

    mixed = walking(["bbob/f1", "classic/sphere"], goal, max_evals=50)
    with pytest.warns(hp.HeDEPSOWarning, match="classic/sphere at 10D is left out"):
        export(mixed, tmp_path / "out")
    with pytest.raises(ValueError, match="is not empty"):
        export(mixed, tmp_path / "out")
