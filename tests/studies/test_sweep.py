import json
import os
import shutil
import signal
import weakref
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import hedepso_jax as hp
from hedepso_jax.runner.devices import placement
from hedepso_jax.studies import Study, load, run
from hedepso_jax.studies.running import solving
from hedepso_jax.studies.running import sweep as sweeping
from hedepso_jax.studies.running.sweep import sweep
from hedepso_jax.studies.storing.store import Shelf, Store
from tests.studies import toys
from tests.studies.toys import Steps

SMALL = {"runs": 5, "max_evals": 400, "history": 4}


def study(problems=toys.problem, algorithms=Steps, **keys):
    return Study(problems, algorithms, **SMALL | keys)


def assert_same(first, second):
    for name in ("runs", "history"):
        pd.testing.assert_frame_equal(getattr(first, name), getattr(second, name), check_exact=True)


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_the_numbers_are_those_of_minimize(tmp_path):
    results = run(study(seed=4), tmp_path)
    alone = hp.minimize(toys.problem, algorithm=Steps(), seed=4, **SMALL)
    assert results.runs["value"].tolist() == alone.fun.tolist()
    assert results.runs["error"].tolist() == pytest.approx(alone.fun - toys.OPTIMUM)
    assert results.history["error"].tolist() == pytest.approx(alone.history.fun.ravel() - 3)
    assert results.history["fraction"].tolist() == [0.25, 0.5, 0.75, 1] * 5
    stored = pd.read_csv(next(tmp_path.rglob("runs-*")))
    assert [json.loads(x) for x in stored["x"]] == alone.x.tolist()
    assert results.runs["x"].tolist() == list(map(tuple, alone.x.tolist()))
    (cell,) = results.cells.to_dict("records")
    assert cell["settings"]["stride"] == 0.25 and jax.__version__ in cell["versions"]
    assert (cell["precision"], cell["device"]) == ("float64", "cpu")


def test_an_extension_computes_what_is_new_and_changes_no_bit(tmp_path):
    both = [Steps, Steps(stride=0.1)]
    steps = [study(runs=1), study(runs=4, batch=1), study(algorithms=both), study(runs=2)]
    assert [sweep(step, Store(tmp_path)).runs for step in steps] == [1, 3, 6, 0]
    assert_same(load(tmp_path), run(study(algorithms=both)))
    assert len(run(study(runs=2), tmp_path).runs) == 2


def test_a_lost_chunk_is_made_again(tmp_path):
    whole = run(study(batch=1), tmp_path)
    next(tmp_path.rglob("runs-0000002-*")).write_bytes(b"\x1f\x8b")
    with pytest.raises(ValueError, match=r"damaged\. Delete runs-0000002"):
        load(tmp_path)
    next(tmp_path.rglob("runs-0000002-*")).unlink()
    assert_same(run(study(), tmp_path), whole)


def test_a_history_without_runs_is_kept_while_they_may_still_come(tmp_path):
    recent, old = (tmp_path / f"history-000000{n}-000000{n}.csv.gz" for n in (0, 1))
    for path in (recent, old):
        path.touch()
    os.utime(old, (0, 0))
    Shelf(tmp_path).sweep_up()
    assert list(tmp_path.iterdir()) == [recent]


def test_a_run_stops_at_the_tolerance():
    runs = run(study(tolerance=0.5)).runs
    assert (runs["error"] <= 0.5).all() and (runs["nfev"] < 400).all()
    assert set(runs["status"]) == {"TARGET_REACHED"}


def test_single_precision_keeps_small_errors_and_leaves_jax_as_it_was():
    far = hp.Problem(toys.bowl, [(-2, 2)] * 3, 0.5, offset=1e9, optimum=1e9)
    results = run(study(far, precision="float32"))
    errors = results.runs["error"].to_numpy()
    assert np.all((errors > 0) & (errors < 1) & (errors == errors.astype(np.float32)))
    assert jax.config.jax_enable_x64


def test_a_grid_compiles_once_and_old_programs_are_released(monkeypatch, fused_loop):
    programs = []

    class Watched(solving.Solver):
        def solve(self, numbers):
            program = self._runner(0).plan.loop.compilations[0].result()
            if not programs or programs[-1]() is not program:
                programs.append(weakref.ref(program))
            return super().solve(numbers)

    monkeypatch.setattr(solving, "Solver", Watched)
    monkeypatch.setattr(sweeping, "_KEPT_PROGRAMS", 1)
    monkeypatch.setattr(sweeping, "_has_spare_core", lambda: True)
    grid = {"name": Steps, "grid": {"stride": [0.1, 0.2, 0.3]}}
    results = run(study("classic/sphere", grid, dims=[1, 2, 3], history=0))
    assert results.runs["error"].nunique() == 45 and results.history.empty
    assert len(programs) == 3 and programs[0]() is None


@pytest.fixture
def batches(monkeypatch):
    """Act as an accelerator, and list the runs of each cell in each batch."""
    seen, solve = [], solving.Solver.solve
    monkeypatch.setattr(placement, "vectorises", lambda device: True)

    def watched(self, batch):
        seen.append([len(chunk.numbers) for chunk in batch])
        return solve(self, batch)

    monkeypatch.setattr(solving.Solver, "solve", watched)
    return seen


def test_on_an_accelerator_the_cells_of_one_shape_share_a_block(batches, tmp_path):
    strides = [0.1, 0.2, 0.3, 0.4]
    algorithms = [{"name": Steps, "grid": {"stride": strides}}, Steps(population_size=4)]
    run(study(algorithms=Steps(stride=0.2), runs=2, batch=8), tmp_path / "alone")
    run(study(algorithms=algorithms, runs=2, batch=8), tmp_path / "grid")
    results = run(study(algorithms=algorithms, runs=7, batch=8), tmp_path / "grid")
    assert batches == [[2], [2] * 4, [2], [5] * 3, [5], [5]]
    values = results.runs["value"].to_numpy().reshape(5, 7)
    assert values[1, :2].tolist() == load(tmp_path / "alone").runs["value"].tolist()
    for stride, found in zip(strides, values, strict=False):
        alone = hp.minimize(toys.problem, algorithm=Steps(stride=stride), **SMALL | {"runs": 7})
        np.testing.assert_allclose(found, alone.fun, rtol=1e-12)


def test_a_cell_that_fails_in_a_shared_block_fails_alone(batches, monkeypatch):
    tables = solving.Task.tables

    def faulty(task, *parts):
        return 1 / 0 if task.cell.contender.algorithm.stride == 0.2 else tables(task, *parts)

    monkeypatch.setattr(solving.Task, "tables", faulty)
    grid = {"name": Steps, "grid": {"stride": [0.1, 0.2, 0.3]}}
    with pytest.warns(RuntimeWarning, match=r"stride=0\.2.* failed"):
        results = run(study(algorithms=grid, batch=8))
    assert batches[0] == [5] * 3 and len(results.runs) == 10
    assert [bool(failure) for failure in results.cells["failure"]] == [False, True, False]


def test_runs_whose_polish_does_not_fit_are_not_stored(tmp_path, monkeypatch):
    def too_large(*_):
        raise MemoryError("This needs about 9 GB.")

    polished = study(algorithms={"name": Steps, "settings": {"polish": "lbfgs"}}, runs=2)
    with monkeypatch.context() as patch, pytest.warns((hp.HeDEPSOWarning, RuntimeWarning)):
        patch.setattr("hedepso_jax.runner.runner.Runner._follow", too_large)
        assert run(polished, tmp_path).runs.empty
    assert run(polished, tmp_path).runs["njev"].min() > 0


def test_a_failure_loses_nothing_else_and_is_tried_again(tmp_path):
    broken = hp.Problem(lambda x: x[0] * (1 / 0), [(0, 1)], name="mine")
    with pytest.warns(RuntimeWarning, match="Steps on mine at 1D failed: ZeroDivisionError"):
        results = run(study([broken, toys.problem]), tmp_path)
    assert results.runs["problem"].tolist() == ["bowl"] * 5
    assert [text[:4] for text in load(tmp_path).cells["failure"]] == ["Zero", ""]
    mended = hp.Problem(lambda x: x[0] + 7, [(0, 1)], name="mine")
    results = run(study([mended, toys.problem]), tmp_path).select(problems="mine")
    assert results.runs["error"].tolist() == results.runs["value"].tolist() == [7] * 5
    assert results.cells["failure"].tolist() == [""]


def test_ctrl_c_stores_only_whole_runs_of_a_host_function(tmp_path):
    calls = []

    def simulate(x):
        calls.append(x)
        if len(calls) == 50:
            signal.raise_signal(signal.SIGINT)
        return float(x @ x)

    asked = study(hp.Problem(hp.host(simulate), [(-1, 1)] * 2), runs=2, max_evals=40)
    with pytest.raises(KeyboardInterrupt):
        run(asked, tmp_path)
    assert load(tmp_path).runs["nfev"].tolist() == [40]
    before = len(calls)
    again = study(hp.Problem(hp.host(simulate), [(-1, 1)] * 2), runs=2, max_evals=40)
    assert run(again, tmp_path).runs["nfev"].tolist() == [40, 40] and len(calls) == before + 41


def test_progress_in_a_log_has_the_time_left(tmp_path, capsys):
    sweep(study(algorithms=[Steps, Steps(stride=0.1)]), Store(tmp_path), progress=True)
    first, last = capsys.readouterr().err.splitlines()
    assert first.startswith("[1/2, ") and last.startswith("[2/2, 00:00 left] Steps (stride=0.1)")


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_changes_are_refused_before_any_work(tmp_path):
    sweep(study(), Store(tmp_path))
    before = snapshot(tmp_path)
    moved = hp.Problem(toys.bowl, [(-2, 2)] * 3, 0.6, offset=3, optimum=3, name="bowl")
    changed = {"Steps": Steps(stride=0.5)}
    for asked, message in [
        (study(algorithms=changed), "stride = 0.25, not 0.5. .* another label"),
        (study("classic/sphere", changed), "stride"),
        (study(algorithms={"Steps": "de"}), "class = Steps, not DE"),
        (study(seed=1), "seed = 0, not 1"),
        (study(algorithms="de", max_evals=500), "max_evals = 400, not 500"),
        (study(precision="float32"), "precision"),
        (study(tolerance=1e-8), "tolerance = none"),
        (study(history=5), "history"),
        (study(moved), "other bounds or data"),
    ]:
        with pytest.raises(ValueError, match=message):
            sweep(asked, Store(tmp_path))
    assert snapshot(tmp_path) == before


def test_the_users_code_counts_but_not_its_comments(workshop):
    def resume():
        return sweep(Study.read("study.toml", runs=1), Store("results")).runs

    code = workshop / "toys.py"
    assert resume() == 3
    edit(code, "def bowl(x, centre):", 'unused = 1\ndef bowl(x, centre):  # new\n    """Too."""')
    assert resume() == 0
    for old, new, message in [
        ("position + self", "position - self", "an algorithm that behaved otherwise"),
        ("jnp.cos(3", "jnp.cos(4.0", "a problem that gave other values"),
    ]:
        edit(code, old, new)
        with pytest.raises(ValueError, match=message):
            resume()
        edit(code, new, old)


def test_data_that_a_problem_reads_for_itself_counts(tmp_path):
    path = tmp_path / "centre.txt"
    problem = lambda: hp.Problem(lambda x: toys.bowl(x, np.loadtxt(path)), [(0, 1)])  # noqa: E731
    path.write_text("0.5")
    sweep(study(problem(), history=0), Store(tmp_path))
    path.write_text("0.6")
    with pytest.raises(ValueError, match="other values"):
        sweep(study(problem(), history=0), Store(tmp_path))


def test_a_folder_of_format_1_is_read_and_resumed(tmp_path):
    """It names other versions, and lacks `relax_constraints` as if that were a later setting."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "study-v1", tmp_path / "old")
    results = load(folder)
    assert results.runs["value"].tolist() == pytest.approx(
        [2.01835325522267e-05, 0.0002225410809938521], rel=1e-12
    )
    assert len(results.history) == 4 and "0.0.1" in results.cells["versions"][0]
    keys = {"dims": 2, "runs": 2, "max_evals": 200, "history": 2}
    settings = {"population_size": 10}
    entry = {"name": "de", "label": "de", "settings": settings}
    assert sweep(Study("classic/sphere", entry, **keys), Store(folder)).runs == 0
    settings["relax_constraints"] = False  # which means nothing without constraints
    assert sweep(Study("classic/sphere", entry, **keys), Store(folder)).runs == 0
    edit(folder / "study.json", '"version": 2', '"version": 3')
    with pytest.raises(ValueError, match="Upgrade"):
        load(folder)
