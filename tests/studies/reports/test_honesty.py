"""A report says how its runs were made, and when they cannot fairly be compared."""

import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
from matplotlib import font_manager

import hedepso_jax as hp
from hedepso_jax.studies.reports import fonts
from tests.studies import toys
from tests.studies.reports.synthetic import results

KEPT = "kept:cec2017-10d"


class Sized(toys.Steps):
    def size(self, dim):
        return dim + 2


def test_a_report_states_its_protocol(tmp_path):
    algorithms = {"plain": Sized(), "polished": toys.Steps(polish=hp.LBFGS())}
    study = hp.studies.Study(toys.problem, algorithms, runs=2, max_evals=1200, seed=7, history=0)
    text = (hp.studies.report(hp.studies.run(study), tmp_path) / "report.md").read_text()
    assert "Budget, in evaluations: 1,200. Seed: 7." in text
    assert "Gradients by autodiff: no for plain; yes for polished." in text
    assert "size = 5," in text and "different budgets" not in text and "No budget" not in text


@pytest.mark.parametrize(
    ("budget", "said"),
    [("5000", "5,000 for mine; 100,000 for XPSO"), ("", "No budget is stated for mine")],
)
def test_another_budget_than_that_of_the_kept_runs(tmp_path, budget, said):
    header = "algorithm,problem,dim,run,error,max_evals"
    (tmp_path / "mine.csv").write_text(f"{header}\nmine,cec2017/f5,10,0,3,{budget}")
    both = hp.studies.load(tmp_path / "mine.csv", KEPT).select(["mine", "XPSO"], "cec2017/f5")
    folder = hp.studies.report(both, tmp_path / "report")
    lines = (folder / "report.md").read_text().splitlines()
    assert said in next(line for line in lines if line.startswith("- "))
    for table in (folder / "tables").iterdir():
        assert ("different budgets" in table.read_text()) == bool(budget)
    assert len(hp.studies.plot(both, "box").texts) == bool(budget)


def test_five_differences_among_thirty_pairs_are_a_tie():
    found = hp.studies.compare(results({("a", "p"): [0] * 30, ("b", "p"): [0] * 25 + [1] * 5}))
    assert found[["p_value", "outcome"]].values.tolist() == [[2 / 2**5, "tie"]]


@pytest.fixture
def installed(monkeypatch):
    """The system's fonts, as a list that starts empty."""
    files = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: files)
    fonts._installed_family.cache_clear()
    yield files
    fonts._installed_family.cache_clear()


def test_a_character_that_no_font_has_gets_one_warning(installed, tmp_path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        hp.studies.report(results({("灰狼", "p"): [1, 2], ("b", "p"): [3, 4]}), tmp_path)
    said = [
        str(each.message) for each in caught if not issubclass(each.category, DeprecationWarning)
    ]
    assert len(said) == 1 and "No installed font has the characters 灰狼" in said[0]


def test_a_font_that_has_the_characters_is_found(installed):
    installed.append(Path(matplotlib.get_data_path(), "fonts", "ttf", "STIXGeneral.ttf").as_posix())
    name = "\N{MATHEMATICAL SCRIPT CAPITAL A}"  # which DejaVu Sans lacks
    figure = hp.studies.plot(results({(name, "p"): np.ones(2)}), "box")
    (label,) = figure.axes[0].get_yticklabels()
    assert label.get_text() == name and "STIXGeneral" in label.get_fontfamily()
    with warnings.catch_warnings(record=True, action="always") as caught:
        figure._repr_png_()
    assert not [each for each in caught if "Glyph" in str(each.message)]
