"""Python optimisers that call a function, counted by a spy of their own."""

import copy
import pickle
import sys
from multiprocessing.pool import ThreadPool

import cma
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import hedepso_jax as hp
from hedepso_jax.cli.main import main
from hedepso_jax.studies.reports import notes, scoring

BOWL = hp.Problem(lambda x: jnp.sum((x - 1) ** 2), [(-2, 3), (0, 4)], offset=100, optimum=100)


def run(algorithms, problems=BOWL, out=None, **keys):
    keys = {"runs": 2, "max_evals": 500, "history": 5, **keys}
    return hp.studies.run(hp.studies.Study(problems, algorithms, **keys), out, progress=False)


def guessing(fun, bounds, max_evals, seed, rows=7):
    """Never stops by itself, draws from NumPy's global generator, and hides errors."""
    while True:
        try:
            fun(np.random.uniform(*bounds.T, (rows, len(bounds))))
        except Exception:
            continue


@pytest.mark.parametrize("rows", [None, 1, 7, 3000])
def test_the_budget_the_best_point_and_the_history_are_exact(rows):
    asked = {}

    def overrunning(fun, bounds, max_evals, seed):
        assert bounds.tolist() == [[-2, 3], [0, 4]] and max_evals == 2500
        random = np.random.default_rng(seed)
        while True:
            points = random.uniform(-3, 5, (rows, 2) if rows else 2)
            asked.setdefault(seed, []).append(np.clip(points, *bounds.T))
            values = fun(points)
            assert np.allclose(values, 100 + np.sum((asked[seed][-1] - 1) ** 2, axis=-1))
            assert rows or type(values) is float

    results = run(overrunning, max_evals=2500)
    assert results.runs["nfev"].tolist() == [2500] * len(asked) == [2500] * 2
    for number, batches in enumerate(asked.values()):
        points = np.vstack(batches)[:2500]
        errors = np.sum((points - 1) ** 2, axis=1)
        row, history = results.runs.iloc[number], results.history.query(f"run == {number}")
        assert row["x"] == tuple(points[errors.argmin()])
        assert (row["error"], row["value"]) == pytest.approx((errors.min(), 100 + errors.min()))
        assert history["nfev"].tolist() == [500, 1000, 1500, 2000, 2500]
        np.testing.assert_allclose(history["error"], np.minimum.accumulate(errors)[499::500])


def test_scipy_and_pycma_enter_beside_our_own(tmp_path):
    counts = []

    def scipy_de(fun, bounds, max_evals, seed):
        scipy.optimize.differential_evolution(fun, bounds, seed=seed, tol=0, popsize=30)

    def pycma(fun, bounds, max_evals, seed):
        options = {"bounds": bounds.T.tolist(), "seed": seed, "verbose": -9, "maxfevals": 100}
        counts.append(cma.fmin2(fun, bounds.mean(axis=1), 1, options)[1].countevals)

    results = run([scipy_de, pycma, "de"], tolerance=1e-12)
    runs = results.runs.set_index("algorithm")
    assert runs.loc["scipy_de", "nfev"].tolist() == [500, 500]
    assert runs.loc["pycma", "nfev"].tolist() == counts and runs["error"].max() < 0.1
    assert len(hp.studies.ranks(results)) == 3
    assert len(hp.studies.plot(results, "convergence").axes[0].lines) >= 3


def test_a_run_stops_at_the_tolerance():
    def walking(fun, bounds, max_evals, seed):
        for step in range(100):
            fun([step / 10, 1])

    results = run(walking, tolerance=1e-9, runs=1)
    assert results.runs[["nfev", "status"]].values.tolist() == [[11, "TARGET_REACHED"]]
    assert results.history["nfev"].tolist() == [11] * 5


def test_runs_depend_on_their_number_alone_and_keywords_are_settings(tmp_path):
    np.random.seed(5)
    entry = {"name": guessing, "grid": {"rows": [2, 5]}}
    run(entry, out=tmp_path, runs=1)
    resumed, whole = run(entry, out=tmp_path, runs=3), run(entry, runs=3)
    assert resumed.runs.equals(whole.runs) and whole.runs["error"].nunique() == 3
    assert whole.cells["algorithm"].tolist() == ["guessing (rows=2)", "guessing (rows=5)"]
    assert np.random.rand() == np.random.RandomState(5).rand()
    with pytest.raises(ValueError, match="an algorithm that behaved otherwise"):
        other = eval("lambda fun, bounds, max_evals, seed, rows=2: fun(bounds[:, 0])")
        other.__name__ = "guessing"
        run({"guessing (rows=2)": other}, out=tmp_path)


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (lambda fun: 1 / 0, r"ZeroDivisionError on line \d+ of .*test_outside_optimisers"),
        (lambda fun: sys.exit(3), "SystemExit"),
        (lambda fun: fun([1, 2, 3]), r"shape \(2,\), or points of shape \(n, 2\)"),
        (pickle.dumps, "Use one worker"),
        (
            lambda fun: scipy.optimize.differential_evolution(
                fun, [(0, 1)] * 2, vectorized=True, updating="deferred"
            ),
            r"fun\(x\.T\)",
        ),
        (lambda fun: None, "without calling fun"),
    ],
)
def test_a_crash_loses_only_its_own_cell(fault, reason):
    with pytest.warns(RuntimeWarning, match=reason):
        results = run({"broken": lambda fun, *_: fault(fun), "whole": guessing})
    assert results.runs["algorithm"].tolist() == ["whole"] * 2
    assert (results.cells["failure"] != "").tolist() == [True, False]


def test_copies_of_the_function_share_its_count_and_a_wrapped_stop_is_no_crash():
    def wrapping(fun, bounds, max_evals, seed):
        try:
            while True:
                copy.deepcopy(fun)([0, 0])
                assert np.isnan(copy.copy(fun)([np.nan, 1]))
        except BaseException as error:
            raise RuntimeError("the library's own error") from error

    assert run(wrapping, runs=1).runs[["nfev", "error"]].values.tolist() == [[500, 2]]


def test_a_bare_except_and_a_pool_of_threads_are_stopped_too():
    def swallowing(fun, bounds, max_evals, seed):
        for _ in range(10_000):
            try:
                fun([0, 0])
            except:  # noqa: E722
                continue
        finished.append(seed)

    def pooled(fun, bounds, max_evals, seed):
        with ThreadPool(2) as pool:
            while True:
                pool.map_async(fun, np.zeros((30, 2))).get(timeout=60)

    finished, tracer = [], sys.gettrace()
    assert run([swallowing, pooled]).runs["nfev"].tolist() == [500] * 4
    assert not finished and sys.gettrace() is tracer


def test_settings_arrive_as_they_were_written():
    def noting(fun, bounds, max_evals, seed, mode="a", polish=None, options={"p": 1, "q": 1}):  # noqa: B006
        seen.append((mode, polish, options))
        fun([0, 0])

    seen, settings = [], {"mode": "none", "polish": "powell", "options": {"p": 2}}
    results = run({"name": noting, "label": "n", "settings": settings}, runs=1)
    assert seen == [("none", "powell", {"p": 2, "q": 1})]
    scored = scoring.score(results)
    found = notes.notes(scored, hp.studies.summary(results), hp.studies.compare(results))
    assert found[0].startswith("n stopped by itself after 0.2% of its budget")


def test_single_precision_must_be_asked_for(new_user):
    assert run(guessing, "classic/sphere").cells["precision"].tolist() == ["float64"]
    assert run(guessing, "classic/sphere", precision="float32").runs["nfev"].tolist() == [500] * 2


def test_a_host_function_with_named_variables_is_called_once_for_each_evaluation():
    calls = []

    def cost(p):
        calls.append(p)
        return (np.log10(p["rate"]) + 3) ** 2 + (p["layers"] - 2) ** 2

    problem = hp.Problem(hp.host(cost), {"rate": hp.Log(1e-6, 1), "layers": hp.Integer(1, 5)})
    found = run(guessing, problem, runs=1, max_evals=100).runs.iloc[0]
    assert len(calls) == 100 and {float(p["layers"]) for p in calls} == {1, 2, 3, 4, 5}
    assert found["error"] == pytest.approx(cost(dict(zip(calls[0], found["x"], strict=True))))


@pytest.mark.parametrize(
    ("algorithm", "problem", "message"),
    [
        (guessing, "engineering/spring", "with constraints"),
        (lambda fun, bounds: None, BOWL, r"def optimiser\(fun, bounds, max_evals, seed\)"),
        (scipy.optimize.differential_evolution, BOWL, "Call it from a function of that form"),
        (lambda fun, bounds, seed, max_evals: None, BOWL, "of that form"),
        (lambda fun, bounds, particles=30, rounds=100: None, BOWL, "of that form"),
        (dict, BOWL, "Start it from a function"),
        ({"name": guessing, "settings": {"row": 2}}, BOWL, "Did you mean 'rows'"),
    ],
)
def test_mistakes_are_refused_before_any_work(algorithm, problem, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hp.studies.Study(problem, algorithm)


def test_a_script_enters_from_a_study_file(workshop, capsys):
    script = "def corner(fun, bounds, max_evals, seed, side=0):\n    fun(bounds[:, side] / 5.12)\n"
    (workshop / "script.py").write_text(script)
    lines = 'problems = "classic/sphere"', 'algorithms = "script.py:corner"', "runs = 1"
    (workshop / "study.toml").write_text("\n".join(lines))
    assert hp.studies.run("study.toml", progress=False).runs["error"].tolist() == [10]
    assert main(["run", "classic/sphere", "--algorithm", "script.py:corner"]) == 2
    assert "Run it with hedepso study" in capsys.readouterr().err
