"""What the plots draw."""

import itertools

import numpy as np
import pytest

from hedepso_jax.studies.reports import plot, styles
from tests.studies.reports.synthetic import awkward, errors_alone, results

FIVE = np.array([1.0, 2, 3, 4, 100])


def study(**options):
    errors = {("a", "p"): FIVE, ("b", "p"): 10 * FIVE, ("a", "q"): 0 * FIVE, ("b", "q"): FIVE}
    return results(errors, fractions=[0.5, 1], **options)


def heights(collection):
    return set(collection.get_paths()[0].vertices[:, 1])


def test_convergence_is_the_median_between_the_quartiles():
    (axes,) = plot(study(), "convergence", "p").axes
    assert axes.lines[0].get_xydata().tolist() == [[500, 12], [1000, 3]]
    assert heights(axes.collections[0]) == {8, 16, 2, 4}
    assert axes.get_yscale() == "log"


def test_an_error_of_zero_stays_on_the_logarithmic_axis():
    (axes,) = plot(study(), "convergence", "q").axes
    assert list(axes.lines[0].get_ydata()) == [1e-8, 1e-8]
    assert axes.get_yticklabels()[0].get_text() == "≤10⁻⁸"


@pytest.mark.parametrize("kind", ["convergence", "box", "sensitivity"])
def test_an_axis_keeps_its_extent_when_every_run_is_solved(kind):
    cells = {(f"{size}", "p"): {"family": "a", "grid": {"size": size}} for size in (25.0, 50.5)}
    solved = results(dict.fromkeys(cells, 0 * FIVE), cells=cells, fractions=[0.5, 1])
    (axes,) = plot(solved, kind).axes
    low, high = axes.get_xlim() if kind == "box" else axes.get_ylim()
    assert low < 0.9e-8 and high > 1e-7
    if kind == "sensitivity":
        assert [label.get_text() for label in axes.get_xticklabels()] == ["25", "50.5"]


def test_negative_values_are_drawn_as_they_are():
    (axes,) = plot(results({("a", "p"): -FIVE}, optimum=np.nan, fractions=[1]), "convergence").axes
    assert (axes.get_ylabel(), axes.lines[0].get_ydata()[0]) == ("Value", -3)


def test_infeasible_runs_draw_no_curve_and_reach_no_target():
    infeasible = study(violations={("a", "p"): FIVE})
    assert np.isnan(plot(infeasible, "convergence", "p").axes[0].lines[0].get_ydata()).all()
    assert not plot(infeasible, "targets", "p").axes[0].lines[0].get_ydata().any()


def test_diversity():
    assert list(plot(study(), "diversity", "p").axes[0].lines[0].get_ydata()) == [2, 1]


def test_targets_are_averaged_over_runs_and_problems():
    errors = {("a", "p"): [0, 1e9], ("a", "q"): [0.9, 0.9]}
    (line,) = plot(results(errors, fractions=[0.5, 1]), "targets").axes[0].lines
    # Of the 61 targets, 18 are at least 3.6, and 21 are at least 0.9.
    np.testing.assert_allclose(line.get_ydata(), [(0.5 + 18 / 61) / 2, (0.5 + 21 / 61) / 2])


def test_a_box_has_quartiles_and_outliers_and_counts_failures():
    (axes,) = plot(results({("a", "p"): [*FIVE, np.nan]}), "box").axes
    assert set(axes.collections[0].get_paths()[0].vertices[:, 0]) == {2, 4}
    assert list(axes.lines[0].get_xdata()) == [100]
    assert [text.get_text() for text in axes.texts] == ["1 failed"]


def test_ranks_put_the_best_on_top():
    (axes,) = plot(results({("a", "p"): [3], ("b", "p"): [1], ("c", "p"): [2]}), "ranks").axes
    assert [label.get_text() for label in axes.get_yticklabels()] == ["b", "c", "a"]
    assert [bar.get_width() for bar in axes.patches] == [1, 2, 3]
    assert axes.yaxis_inverted()


def test_sensitivity_has_a_panel_for_each_setting_and_orders_numbers():
    grid = {(f"{size} {mode}", "p"): (size, mode) for size in (100, 5, 20) for mode in "xy"}
    cells = {
        cell: {"family": "a", "grid": {"size": size, "mode": mode}}
        for cell, (size, mode) in grid.items()
    }
    errors = {cell: FIVE * size for cell, (size, _) in grid.items()}
    by_size, by_mode = plot(results(errors, cells=cells), "sensitivity").axes
    assert [label.get_text() for label in by_size.get_xticklabels()] == ["5", "20", "100"]
    assert [list(line.get_ydata()) for line in by_size.lines] == [[15, 60, 300]] * 2
    assert (by_mode.get_xlabel(), len(by_mode.lines)) == ("mode", 3)


def test_colour_is_never_needed_to_tell_two_of_21_lines_apart():
    for one, other in itertools.combinations(map(styles.line, range(21)), 2):
        assert sum(one.get(key) != other.get(key) for key in ("color", "marker", "linestyle")) >= 2


def test_an_algorithm_keeps_its_style_where_another_is_missing():
    on_p, on_q = plot(awkward(), "convergence").axes
    assert on_q.lines[1].get_color() == on_p.lines[2].get_color() != on_p.lines[1].get_color()


@pytest.mark.parametrize("kind", ["convergence", "box"])
def test_21_long_names_fit_in_the_figure(kind):
    names = [f"_$an algorithm with a setting$ = {place}" for place in range(21)]
    figure = plot(results({(name, "p"): FIVE for name in names}, fractions=[0.5, 1]), kind)
    figure.draw_without_rendering()
    labels = figure.legends[0].texts if figure.legends else figure.axes[0].get_yticklabels()
    assert [label.get_text().replace(r"\$", "$") for label in labels] == names
    for box in (label.get_window_extent() for label in labels):
        assert figure.bbox.count_contains(box.corners()) == 4
        assert not box.overlaps(figure.axes[0].bbox)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["boxes"], "Did you mean 'box'"),
        (["box", "pp"], "Did you mean 'p'"),
        (["box", "p", 30], r"Choose from: \[10\]"),
        (["sensitivity"], "needs a study with a grid"),
        (["convergence"], "needs a study that keeps a history"),
        (["targets"], "needs a study that keeps a history"),
    ],
)
def test_what_cannot_be_drawn_is_explained(arguments, message):
    with pytest.raises(ValueError, match=message):
        plot(errors_alone(study().runs), *arguments)


@pytest.mark.parametrize("copies", [1, 3])
def test_the_points_of_a_grid_keep_their_values(copies):
    rest = ", scale_factor=0.3, population_size=20" * copies
    names = [f"de (crossover_rate={rate}{rest})" for rate in (0.1, 0.5)]
    figure = plot(results({(name, "p"): FIVE for name in names}, fractions=[1]), "convergence")
    first, second = (label.get_text() for label in figure.legends[0].texts)
    assert "=0.1," in first and "=0.5," in second and len(first) <= 80


def test_the_axis_of_a_box_plot_fits_its_errors():
    found = results({("a", "p"): [1e-3, 2e-3], ("b", "p"): [0.05, 0.3]})
    low, high = plot(found, "box").axes[0].get_xlim()
    assert 5e-4 < low < 1e-3 and 0.3 < high < 0.6
