"""Results from elsewhere: spreadsheets, the CEC competitions' matrices and published means."""

import numpy as np
import openpyxl
import pytest

import hedepso_jax as hp
from hedepso_jax.studies import load

HEADER = "algorithm,problem,dim,run,error"


@pytest.fixture
def saved(tmp_path):
    def save(*lines, name="runs.csv", encoding="utf-8"):
        (tmp_path / name).write_bytes("\r\n".join(lines).encode(encoding))
        return tmp_path / name

    return save


def with_errors(saved, delimiter, texts):
    rows = [delimiter.join(["a", "b", "2", str(run), text]) for run, text in enumerate(texts)]
    return saved(HEADER.replace(",", delimiter), *rows)


@pytest.mark.parametrize(
    ("delimiter", "texts", "errors"),
    [
        (";", ["1,5", "2,5E-03", "7"], [1.5, 0.0025, 7]),
        (";", ["1,234"], [1.234]),
        (";", ["1.234,5", "1.234", "\N{MINUS SIGN}0,5"], [1234.5, 1234, -0.5]),
        (";", ["1.234", "0.2"], [1.234, 0.2]),
        (",", ["1.234", "2"], [1.234, 2]),
        (";", ["1\N{NO-BREAK SPACE}234,5", "12 345"], [1234.5, 12345]),
        (",", ['"1,5"', '"1,234"'], [1.5, 1.234]),
        ("\t", ["1,234", "0.5", "1,234,567.5"], [1234, 0.5, 1234567.5]),
    ],
)
def test_decimal_marks(saved, delimiter, texts, errors):
    assert load(with_errors(saved, delimiter, texts)).runs["error"].tolist() == errors


@pytest.mark.parametrize("texts", [["7", "1,234"], ["1.5", "2,5"], ["1.5", "1,23.4"]])
def test_an_unclear_number_is_refused(saved, texts):
    with pytest.raises(ValueError, match=f"Line 3 .* '{texts[1]}' as its error"):
        load(with_errors(saved, "\t", texts))


@pytest.mark.parametrize("blank", ["", " ", "NA", "#N/A", "-"])
def test_a_blank_error_is_a_missing_run_and_nan_a_failed_one(saved, blank):
    with pytest.warns(hp.HeDEPSOWarning, match="no error on line 3.*write NaN"):
        runs = load(with_errors(saved, ",", ["1", blank, "NaN"])).runs
    np.testing.assert_array_equal(runs[["run", "error"]], [[0, 1], [2, np.nan]])


def test_a_blank_error_of_a_run_that_was_made_is_a_failure(saved):
    with pytest.warns(hp.HeDEPSOWarning, match="no error on line 2.*rank last"):
        runs = load(saved(HEADER + ",status", "a,b,2,0,,NOT_FINITE")).runs
    assert len(runs) == 1 and np.isnan(runs["error"][0])


def test_a_blank_mean_is_not_passed_over_in_silence(saved):
    with pytest.warns(hp.HeDEPSOWarning, match="no mean on line 3.*left out"):
        load(saved("algorithm,problem,dim,mean", "a,b,2,1", "a,c,2,n/a"))


@pytest.mark.parametrize("label", ["Lévy-GWO", "Müller’s DE", "Été"])
def test_western_text_from_excel(saved, label):
    path = saved(HEADER, f"{label},b,2,0,1", encoding="cp1252")
    assert load(path).runs["algorithm"].tolist() == [label]


@pytest.mark.parametrize(
    ("label", "encoding"),
    [("灰狼", "gbk"), ("PSO改", "gbk"), ("ア", "cp932"), ("ДЭ", "cp1251"), ("(μ+λ)", "cp1253")],
)
def test_other_old_encodings_are_not_guessed(saved, label, encoding):
    with pytest.raises(ValueError, match=r'Line 2 .*"CSV UTF-8"'):
        load(saved(HEADER, f"{label},b,2,0,1", encoding=encoding))


def test_a_workbook(tmp_path, saved):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    for name, error in (("灰狼", 0.125), ("Lévy", 1.234)):
        page = book.create_sheet(name)
        for row in (["A title"], [], HEADER.split(","), [name, "cec2017/f5", 10, 0, error]):
            page.append(row)
    book.save(tmp_path / "runs.xlsx")
    runs = load(tmp_path / "runs.xlsx").runs
    assert runs[["algorithm", "error"]].to_numpy().tolist() == [["灰狼", 0.125], ["Lévy", 1.234]]
    for start in ("PK\x03\x04", "\xd0\xcf\x11\xe0"):
        with pytest.raises(ValueError, match="CSV UTF-8"):
            load(saved(start, name="other.xls", encoding="latin-1"))


def matrix(separator=" ", mark="."):
    """Run r has the error (r + 1)·(14.5 - row)."""
    errors = np.outer(14.5 - np.arange(14), np.arange(1, 52))
    return [separator.join(f"{error:e}".replace(".", mark) for error in row) for row in errors]


@pytest.mark.parametrize("marks", [" .", "\t.", ",.", ";,", "\t,"])
def test_a_matrix_of_the_competition(saved, marks):
    results = load(saved(*matrix(*marks), name="my_DE_5_10.txt"))
    assert results.cells[["algorithm", "problem", "dim"]].values.tolist() == [
        ["my_DE", "cec2017/f5", 10]
    ]
    assert results.runs["error"].tolist() == [1.5 * run for run in range(1, 52)]
    assert results.runs.loc[0, ["value", "max_evals"]].tolist() == [501.5, 100_000]
    second = results.history.query("run == 1")
    assert second["nfev"].tolist() == [1000, 2000, 3000, 5000, *range(10_000, 100_001, 10_000)]
    assert second["error"].tolist() == list(range(29, 2, -2))


def test_a_folder_of_matrices(saved, tmp_path):
    for name in ("jSO_10_10.txt", "jSO_3_10.txt", "notes.txt"):
        saved(*matrix(), name=name)
    results = load(tmp_path)
    assert results.cells["problem"].tolist() == ["cec2017/f3", "cec2017/f10"]
    assert hp.studies.plot(results, "convergence").axes[0].lines[0].get_xdata()[-1] == 100_000
    with pytest.raises(ValueError, match="14 rows"):
        load(saved(*matrix()[:5], name="jSO_4_10.txt"))


def test_published_means_are_ranked_and_not_tested(saved, tmp_path):
    means = ["Algorithm,Function,Dim,Mean,Std", "jSO,cec2017/f5,10,1.7,0.7", "old,cec2017/f5,10,9,"]
    means = saved(*means, name="means.csv")
    ours = saved(HEADER, *(f"ours,cec2017/f5,10,{run},{run}" for run in range(7)))
    results = load(ours, means)
    assert hp.studies.ranks(results)["average_rank"].tolist() == [2, 1, 3]
    assert hp.studies.compare(results).empty
    text = (hp.studies.report(results, tmp_path / "report") / "report.md").read_text()
    assert "**1.70e+00" in text and "cannot be tested: jSO, old" in text and "no runs" not in text
    alone = (hp.studies.report(load(means), tmp_path / "alone") / "ranks.csv").read_text()
    assert "jSO,10,1.0" in alone and "old,10,2.0" in alone
    with pytest.raises(ValueError, match="another result for the mean of 'jSO'"):
        load(means, saved("algorithm,problem,dim,mean", "jSO,cec2017/f5,10,2"))


@pytest.mark.parametrize("short", ["F5", "f05", "5", "CEC2017_F5"])
def test_a_short_name_gets_a_hint(saved, short):
    ours = saved(HEADER, "ours,cec2017/f5,10,0,1", "ours,cec2017/f15,10,0,1")
    with pytest.warns(hp.HeDEPSOWarning, match=f"write cec2017/f5 for {short}"):
        load(ours, saved(HEADER, f"jSO,{short},10,0,2", name="theirs.csv"))


@pytest.mark.parametrize("error", ["0.5", "2"])
def test_a_budget_with_a_point_between_thousands_is_not_read_as_a_hundred(saved, error):
    header = f"{HEADER},max_evals".replace(",", ";")
    with pytest.raises(ValueError, match=r"'100\.000' as its max_evals\. Write a whole number"):
        load(saved(header, f"a;b;2;0;{error};100.000"))
    assert load(saved(header, "a;b;2;0;0,5;100.000")).runs["max_evals"].tolist() == [100_000]


@pytest.mark.parametrize("row", ["1,234\t0.5", '"1234"\t"0.5"', "1.234,0;0,5", "1234, 0.5,"])
def test_a_matrix_has_the_decimal_marks_of_a_table(saved, row):
    assert load(saved(*[row] * 14, name="a_5_10.txt")).runs["error"].tolist() == [1234, 0.5]


@pytest.mark.parametrize("name", ["a_CEC2014_5_10.txt", "a_31_10.txt", "a_10_5.txt"])
def test_a_matrix_of_another_suite_is_refused(saved, name):
    with pytest.raises(ValueError, match="another year, function or dimension"):
        load(saved(*["1 2"] * 14, name=name))


def test_a_matrix_of_the_withdrawn_function_may_show_other_numbers(saved):
    with pytest.warns(hp.HeDEPSOWarning, match="from 1 to 29"):
        load(saved(*["1 2"] * 14, name="a_2_10.txt"))


def test_between_semicolons_a_lone_point_may_part_thousands(saved):
    with pytest.raises(ValueError, match=r"Line 2 .* '1\.234' as its error"):
        load(with_errors(saved, ";", ["1.234", "567"]))


def test_an_error_below_the_optimum_gets_a_warning(saved):
    with pytest.warns(hp.HeDEPSOWarning, match="Line 3 .* negative error"):
        load(saved(HEADER, "a,cec2017/f5,10,0,2", "a,cec2017/f5,10,1,-3.5"))
    load(saved(HEADER, "a,cec2017/f5,10,0,-1e-13", "a,cec2006/g17,6,0,-0.5", "a,wing,2,0,-3"))
