"""The convergence plot of a result."""

import sys

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import hedepso_jax as hp
from tests.core.results import made


def recorded(nfev, fun, violation=0):
    nfev, fun, violation = np.broadcast_arrays(nfev, np.array(fun, float), violation)
    return made(*fun.shape[:-1], history=hp.History(nfev, fun, violation, fun))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_one_run_is_drawn_where_it_is_feasible(ax):
    assert recorded([10, 20, 30], [-5, 9, 0.01], [1, 0, 0]).plot(ax, label="mine") is ax
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[10, 20, 30], [np.nan, 9, 0.01]])
    assert ax.get_yscale() == "log" and ax.get_legend().texts[0].get_text() == "mine"
    recorded([10, 20], [1, -1]).plot(ax)
    assert ax.get_yscale() == "linear"


def test_the_median_takes_each_runs_latest_record(ax):
    recorded([[10, 30], [10, 20], [20, 40]], [[8, 1], [6, 5], [7, 2]]).plot(ax)
    np.testing.assert_array_equal(ax.lines[0].get_data(), [[10, 20, 30, 40], [8, 7, 5, 2]])
    assert len(ax.lines) == 4 and ax.get_yscale() == "linear"


def test_many_runs_get_a_band(ax):
    recorded([10, 20], np.arange(1, 100).reshape(9, 11, 1) * [2, 1]).plot(ax)
    (median,), (band,) = ax.lines, ax.collections
    assert list(median.get_ydata()) == [100, 50]
    assert set(band.get_paths()[0].vertices[:, 1]) == {1, 2, 99, 198}


def test_a_new_figure_says_when_there_is_nothing_to_draw():
    ax = recorded([10, 20], [[1, 2], [np.nan, np.inf]], [[1], [0]]).plot()
    pyplot.close(ax.figure)
    assert "no feasible" in ax.texts[0].get_text()


def test_what_a_plot_lacks_is_named(monkeypatch):
    with pytest.raises(ValueError, match="history=100"):
        made(history=None).plot()
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        made().plot(Figure())
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="`plots` extra"):
        made().plot()
