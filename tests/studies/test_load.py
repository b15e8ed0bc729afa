import gzip

import numpy as np
import pytest

from hedepso_jax.studies import load, run
from hedepso_jax.studies.reports import spreadsheet
from tests.studies import toys
from tests.studies.test_sweep import assert_same, study
from tests.studies.toys import Steps

HEADER = "algorithm,problem,dim,run,error\n"
ERRORS = HEADER + "NA,cec2017/f5,10,0,0.1\n'=1,cec2017/f5,10,0,nan\n007,bowl,3,0,2e-3\n"


def labels(results):
    return results.cells["algorithm"].tolist()


@pytest.mark.parametrize(
    "content",
    [
        ERRORS.encode(),
        gzip.compress(ERRORS.encode()),
        ERRORS.replace(",", ";").replace("error", " Error").replace("\n", "\r\n").encode("utf-16"),
    ],
    # gzip writes the time, and pytest's workers must agree on every test's name.
    ids=["plain", "gzip", "from a spreadsheet"],
)
def test_a_file_of_errors(tmp_path, content):
    (tmp_path / "runs.csv").write_bytes(content)
    runs = load(tmp_path / "runs.csv").runs
    assert runs["algorithm"].tolist() == ["NA", "=1", "007"]
    np.testing.assert_array_equal(runs["error"], [0.1, np.nan, 0.002])
    np.testing.assert_array_equal(runs["value"], [500.1, np.nan, 0.002])


def test_a_reconstruction_is_known_by_its_label_in_any_case(tmp_path):
    (tmp_path / "runs.csv").write_text(HEADER + "DTT-PSO,b,2,0,1\nXPSO,b,2,0,1")
    assert load(tmp_path / "runs.csv").cells["caveat"].tolist() == ["a reconstruction", ""]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("algorithm,problem,error\na,b,1", "columns algorithm, problem, dim, run, error"),
        (HEADER, "no runs"),
        (HEADER + 'a,b,2,0,"1,500"', "Line 2 .* '1,500' as its error"),
        (HEADER + "a,b,2,0,1,5", "Line 2 .* 6 fields"),
        (HEADER + "a,b,2.5,0,1", "whole number"),
        (HEADER + "a,b,2,0,1\n\na,b,2,0,2", "Line 4 .* repeats"),
    ],
)
def test_a_bad_file_of_errors(tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        load(tmp_path / "runs.csv")


def test_any_label_survives_the_folder_and_a_reports_csv(tmp_path):
    names = ["NA", "na", "=1+1", "'a", "../up", 'é, "b"\nc', "1e5"]
    results = run(study(algorithms=dict.fromkeys(names, Steps), runs=2), tmp_path / "out")
    (tmp_path / "runs.csv").write_text(spreadsheet.render(results.runs), "utf-8", newline="")
    assert {path.name for path in tmp_path.iterdir()} == {"out", "runs.csv"}
    for found in (load(tmp_path / "out"), load(tmp_path / "runs.csv")):
        assert labels(found) == names
        assert found.runs["error"].tolist() == results.runs["error"].tolist()


def test_sources_merge_in_order(tmp_path):
    first, second, file = tmp_path / "a", tmp_path / "b", tmp_path / "runs.csv"
    run(study(algorithms={"z": Steps}, runs=2), first)
    both = run(study(algorithms={"y": Steps(stride=0.1), "z": Steps}), second)
    file.write_text(ERRORS)
    assert_same(load(first, second), both.select(["z", "y"]))
    merged = load(second, file)
    assert labels(merged) == ["y", "z", "NA", "=1", "007"]
    assert merged.select("007").runs["value"].tolist() == [toys.OPTIMUM + 0.002]

    file.write_text(HEADER + "z,bowl,3,1,99\n")
    with pytest.raises(ValueError, match="another result for run 1 of 'z'"):
        load(first, file)
    run(study(algorithms={"y": Steps}, runs=1), first)
    with pytest.raises(ValueError, match=r"stride = 0\.1, not 0\.25"):
        load(first, second)


def test_studies_share_a_folder_and_each_selects_its_own(tmp_path):
    grid = {"name": Steps, "label": "g", "grid": {"stride": [0.1, 0.2]}}
    run(study(algorithms=[Steps, grid]), tmp_path)
    run(study(algorithms=[{"name": Steps, "label": "new"}, Steps]), tmp_path)
    everything = load(tmp_path)
    assert labels(everything) == ["new", "g (stride=0.1)", "g (stride=0.2)", "Steps"]
    part = load(tmp_path, study=study(algorithms=[grid, "de"], runs=2))
    assert_same(part, everything.select("g", "bowl", 3, runs=2))
    assert part.runs["run"].tolist() == [0, 1, 0, 1] and len(part.history) == 16
    assert part.cells["failure"].tolist() == ["", "", "not run yet"]
    with pytest.raises(ValueError, match="Did you mean 'new'"):
        everything.select("neww")


def test_a_folder_without_a_study(tmp_path):
    with pytest.raises(ValueError, match="holds no study"):
        load(tmp_path)


@pytest.mark.parametrize(
    "change", [{"seed": 9}, {"max_evals": 77}, {"algorithms": {"Steps": Steps(stride=0.9)}}]
)
def test_a_study_does_not_select_runs_that_were_made_otherwise(tmp_path, change):
    run(study(), tmp_path)
    with pytest.raises(ValueError, match=r"made with (seed|max_evals|stride) = "):
        load(tmp_path, study=study(**change))


def test_rows_added_to_a_reports_file_keep_their_errors(tmp_path):
    header = HEADER.strip() + ",raw_error,value,violation,optimum,is_constrained\n"
    rows = "old,cec2017/f5,10,0,0,1e-9,500,0,500,False\nnew,cec2017/f5,10,0,0.25,,,,,"
    (tmp_path / "runs.csv").write_text(header + rows)
    runs = load(tmp_path / "runs.csv").runs
    figures = runs[["error", "value", "violation", "optimum"]].to_numpy().tolist()
    assert figures == [[1e-9, 500, 0, 500], [0.25, 500.25, 0, 500]]


def test_labels_that_look_the_same_are_the_same(tmp_path):
    (tmp_path / "runs.csv").write_text(HEADER + "\xe9 1,b,2,0,1\ne\u0301\xa01,b,2,1,1", "utf-8")
    assert labels(load(tmp_path / "runs.csv")) == ["\xe9 1"]
    assert study(algorithms={"e\u0301\xa01": "de"}).cells[0].key[0] == "\xe9 1"
