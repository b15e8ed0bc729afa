"""A release's study folder and its report's runs.csv open whole, and the study can be extended."""

import shutil

import numpy as np
import pandas as pd
import pytest

import hedepso_jax as hp
from tests.releases.stored import STUDY, every_release

RUN = ["algorithm", "problem", "dim", "run"]


@pytest.fixture
def folder(release, tmp_path):
    return shutil.copytree(release / "study", tmp_path / "study")


def read_csv(path):
    """By Python's `float`, which is exact in every version of pandas."""
    reals = ["error", "value", "violation", "optimum", "fraction", "diversity"]
    return pd.read_csv(path, converters=dict.fromkeys(reals, float))


def stored_runs(folder):
    return pd.concat(map(read_csv, folder.glob("cells/*/*/runs-*.csv.gz")))


def files(folder):
    """With its time, since a file that is computed again may get the same bytes."""
    paths = folder.glob("cells/*/*/*.csv.gz")
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}


def assert_same_rows(found, wanted, keys, columns):
    found, wanted = (table.set_index(keys).sort_index()[columns] for table in (found, wanted))
    assert len(wanted) > 0
    pd.testing.assert_frame_equal(found, wanted, check_dtype=False, check_exact=True)


def assert_same_runs(found, wanted):
    figures = ["error", "value", "violation", "nfev", "njev", "seed", "max_evals", "optimum"]
    assert_same_rows(found, wanted, RUN, figures)


@every_release
def test_a_study_folder_opens_whole(folder):
    results = hp.studies.load(folder)
    assert_same_runs(results.runs, stored_runs(folder))
    histories = []
    for path in folder.glob("cells/*/*/history-*.csv.gz"):
        labels = read_csv(path.with_name(path.name.replace("history", "runs")))[RUN]
        histories.append(labels.merge(read_csv(path)))
    figures = ["nfev", "error", "violation", "diversity"]
    assert_same_rows(results.history, pd.concat(histories), [*RUN, "fraction"], figures)
    grid = results.select("tuning", "decay").cells["grid"].tolist()
    assert grid == [{"polish.max_share": 0.1}, {"polish.max_share": 0.2}]


@every_release
def test_a_reports_table_of_runs_opens_whole(release):
    assert_same_runs(hp.studies.load(release / "runs.csv").runs, stored_runs(release / "study"))


@every_release
def test_a_finished_study_is_recognised_and_not_run_again(folder):
    before, stored = files(folder), stored_runs(folder)
    assert_same_runs(hp.studies.run(STUDY, folder).runs, stored)
    assert files(folder) == before
    assert_same_runs(hp.studies.run(STUDY, folder).runs, stored)  # now with today's records


@every_release
@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("x - shift", "x + shift", "wrapped .* gave other values"),
        ("0.5, 0.25", "0.5, 0.2", r"decay .* (gave other values|differs in its args\[1\])"),
        ("[[1, 1]], 1,", "[[1, 2]], 1,", "above_a_line"),
        ("population_size, 0.3", "population_size, 0.4", "an algorithm that behaved otherwise"),
    ],
)
def test_a_study_whose_code_has_changed_is_refused(folder, tmp_path, old, new, fault):
    models = STUDY.with_name("models.py").read_text()
    (tmp_path / "models.py").write_text(models.replace(old, new))
    with pytest.raises(ValueError, match=fault):
        hp.studies.run(shutil.copy(STUDY, tmp_path), folder)


@every_release
@pytest.mark.parametrize(
    "part",
    [
        {"algorithms": {"steps": "models.py:Steps"}},
        {"problems": "models.py:above_a_line"},
    ],
    ids=["every problem", "every algorithm"],
)
def test_a_study_gains_runs_and_keeps_those_it_had(folder, part):
    before, stored = files(folder), stored_runs(folder)
    runs = hp.studies.run(hp.studies.Study.read(STUDY, runs=4, **part), folder).runs
    assert set(runs.groupby(["algorithm", "problem"])["run"].agg(tuple)) == {(0, 1, 2, 3)}
    assert before.items() < files(folder).items()
    assert_same_runs(hp.studies.load(folder).select(runs=2).runs, stored)
    assert np.all(runs["violation"] == 0) and np.all(runs["error"].abs() < 1e-2)
