"""The algorithms "auto" and "local", and `tol` for the others."""

import copy
import json
import pickle
import re
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import hedepso_jax as hp
from hedepso_jax.algorithms.auto import evidence
from hedepso_jax.core.ledger import open_ledger
from tests.counting import HostSpy, Spy, assert_same_bits, compilations

BOX = [(-5, 5)] * 2
CONVERGED, FINISHED = hp.Status.CONVERGED, hp.Status.FINISHED
# Himmelblau (1972)
WELLS = np.array([(3, 2), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)])


def bowl(x):
    return (x[0] - 1) ** 2 + 3 * (x[1] + 2) ** 2


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def ripples(x, numpy=jnp):
    """Rastrigin's function, turned so that it is not separable. Its minimum is at (1, 1)."""
    z = numpy.array([[0.8, 0.6], [-0.6, 0.8]]) @ (x - 1) * 2
    return numpy.sum(z**2 + 10 - 10 * numpy.cos(2 * np.pi * z))


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def solve(fun, bounds=BOX, **options):
    return hp.minimize(fun, bounds, **{"algorithm": "auto", **options})


def spent(result):
    return result.nfev + 2 * result.njev


def test_an_easy_problem_stops_soon_and_says_why(precision):
    found = hp.minimize(hp.host(bowl), BOX)
    assert found.status == CONVERGED and found.success and found.algorithm == "auto"
    assert found.nfev < 5000 and re.match(r"Converged: (\d+) of \1 descents ended", found.message)
    np.testing.assert_allclose(found.x, [1, -2], atol=1e-4)


@pytest.mark.parametrize(("scale", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_the_objectives_units_do_not_matter(scale, offset):
    def tilted(x, scale, offset):
        return scale * (himmelblau(x) + 0.1 * jnp.sum((x - WELLS[3]) ** 2)) + offset

    found = solve(tilted, args=(float(scale), float(offset)))
    assert found.status == CONVERGED and spent(found) < 11_000
    np.testing.assert_allclose(found.x, WELLS[3], atol=1e-3)


def test_minima_far_below_the_tolerance_are_told_apart():
    t = np.linspace(0, 10, 60)

    def misfit(p):
        return jnp.sum((p[0] * jnp.sin(p[1] * t) - 1e-6 * np.sin(7.3 * t)) ** 2)

    found = solve(misfit, [(0, 1), (0.1, 20)], runs=3)
    np.testing.assert_allclose(found.x, [[1e-6, 7.3]] * 3, rtol=1e-3)


def test_a_start_at_the_minimum_and_whole_numbers_are_listed():
    assert np.isnan(solve(bowl, x0=[[1, -2]] * 5, minima=2).minima.fun).tolist() == [False, True]
    found = solve(bowl, [hp.Integer(0, 2), hp.Integer(-3, -1)], minima=3, max_evals=300)
    assert found.minima.fun.tolist() == [0, 1, 1]


def test_a_target_or_a_zero_tol_turns_stopping_off():
    assert solve(bowl, target=1e-9).status == hp.Status.TARGET_REACHED
    for options in ({"tol": 0}, {"target": -1}):
        found = solve(bowl, max_evals=4001, **options)
        assert found.status == FINISHED and 4001 - 16 < spent(found) <= 4001
        assert found.success == ("tol" in options)


def test_a_hard_problem_is_solved_by_separate_populations():
    found = solve(ripples, runs=3, max_evals=60_000)
    assert found.fun.max() < 1e-10 and np.all(found.status == CONVERGED)
    assert "separate population" in found.message[0] and found.success.all()


def test_a_budget_that_runs_out_with_the_answer_in_question_says_so():
    found = solve(ripples, max_evals=900)
    assert found.status == FINISHED and "still in question" in found.message and not found.success


def test_a_plateau_is_no_evidence():
    def hole(x):
        return jnp.minimum(jnp.sum((x - 3) ** 2) - 0.04, 0)

    found = solve(hole, runs=2)
    np.testing.assert_allclose(found.fun, -0.04)
    assert solve(lambda x: 0 * x[0], max_evals=300).success == np.False_


def test_all_the_minima_are_listed_and_survive_saving(tmp_path):
    found = solve(
        lambda p: himmelblau([p["a"], p["b"]]), {"a": (-5, 5), "b": (-5, 5)}, minima=5, runs=2
    )
    found.save(tmp_path / "wells")
    loaded = hp.Result.load(tmp_path / "wells")
    assert loaded.message.tolist() == found.message.tolist()
    minima = loaded[1].minima
    points = np.stack([minima.x["a"], minima.x["b"]], axis=1)
    assert np.abs(points[:4, None] - WELLS).max(axis=2).min(axis=0).max() < 1e-4
    assert minima.count[:4].min() >= 2 and np.all(np.diff(minima.fun[:4]) >= 0)
    assert minima.count[4] == 0 and np.isnan(points[4]).all() and np.isnan(minima.fun[4])


@pytest.mark.parametrize(
    ("counts", "spent", "stops"),
    [
        ({"descents": 16, "hits": 16, "random_hits": 14}, 600, True),
        ({"descents": 15, "hits": 15, "random_hits": 14}, 600, False),
        ({"descents": 47, "hits": 9, "random_hits": 6}, 600, False),
        ({"descents": 48, "hits": 9, "random_hits": 6}, 600, True),
        ({"descents": 48, "hits": 9, "random_hits": 6, "found_at": 301}, 600, False),
        ({"descents": 48, "hits": 9, "random_hits": 6}, 99, False),  # evaluations are still cheap
        ({"descents": 99, "hits": 30, "random_hits": 2, "searches": 1}, 600, False),
        ({"descents": 99, "hits": 30, "random_hits": 3, "searches": 1}, 600, True),
        ({"descents": 48, "hits": 9, "random_hits": 6, "random_descents": 11}, 400, False),
        ({"descents": 48, "hits": 9, "random_hits": 6, "random_descents": 12}, 400, True),
        ({"descents": 48, "hits": 6}, 899, False),
        ({"descents": 48, "hits": 6}, 900, True),
        ({"descents": 48, "hits": 6, "found_at": 451}, 900, False),
        ({"descents": 4, "hits": 4, "random_hits": 4}, 899, False),
        ({"descents": 4, "hits": 4, "random_hits": 4}, 900, True),
        ({"descents": 16, "hits": 3, "random_hits": 3, "is_white": True}, 99, False),
        ({"descents": 16, "hits": 1, "is_exact": True}, 99, True),
    ],
)
def test_the_stopping_rule_by_hand(counts, spent, stops):
    ledger = open_ledger(jnp.zeros(2), 1000, 0, np.nan, False).charge(spent)
    tally = evidence.blank(ledger)._replace(best=hp.Score(value=jnp.ones(())), **counts)
    assert evidence.judged(tally, ledger, cheap_points=100).is_enough == stops


def test_a_level_valley_is_one_minimum_and_close_wells_are_not():
    valley = solve(lambda x: (x[0] * x[1] - 1) ** 2 + 1, [(0.1, 5)] * 2, minima=3)
    assert valley.success and np.isnan(valley.minima.fun).tolist() == [False, True, True]
    assert valley.message.startswith(f"Converged: {valley.minima.count[0]} of")
    wells = solve(lambda x: jnp.cos(20 * x[0]), [(0, 20)], minima=10).minima
    assert np.allclose(wells.fun, -1) and len(set(np.round(wells.x[:, 0], 2))) == 10


def test_the_list_begins_with_the_answer_although_no_descent_has_ended():
    found = solve(lambda x: jnp.sum(ripples(x[:2]) + x**2), BOX * 3, minima=3, max_evals=25)
    assert found.minima.fun[0] == found.fun and np.all(found.minima.x[0] == found.x)
    assert found.minima.count.tolist() == [0, 0, 0] and not found.success


def test_a_narrow_well_beside_a_wide_bowl_is_found():
    def well(x):
        return jnp.sum(x * x) - 100 * jnp.exp(-jnp.sum((x - 3) ** 2) / (2 * 0.15**2))

    assert np.all(solve(well, runs=10).fun < -82)


@pytest.mark.parametrize(
    ("wrap", "runs"), [(lambda fun: fun, 40), (hp.host, 4)], ids=["jax", "host"]
)
def test_many_runs_and_simulators_also_look_for_a_small_basin(wrap, runs):
    def wells(x):
        numpy = x.__array_namespace__()
        return ((x - 1) ** 2).sum() - 40 * numpy.exp(-((x + 3) ** 2).sum() / 0.5)

    assert np.mean(solve(wrap(wells), runs=runs).fun < -8) >= 0.9


def test_a_plateau_of_whole_numbers_is_no_evidence():
    found = solve(lambda x: jnp.minimum(abs(x - 70).sum(), 10), [hp.Integer(0, 99)] * 2, runs=6)
    assert np.all(found.fun == 0) and found.success.any()
    assert solve(lambda x: jnp.maximum(x[0], 8), [hp.Integer(0, 9)]).success


def test_no_whole_number_beside_the_answer_is_better():
    found = solve(lambda x: ((x - 777) ** 2).sum(), [hp.Integer(0, 9999)] * 5, runs=12)
    assert np.all(found.x == 777) and found.success.any()


def test_an_added_constant_merges_no_minima():
    found = solve(lambda x: ripples(x) + 1e7, runs=10)
    assert np.all(found.fun - 1e7 < 1e-5) and found.success.any()


def test_the_message_names_a_missed_target_and_a_plateau():
    missed = solve(bowl, target=-1, max_evals=1000)
    assert not missed.success and "before the target was reached" in missed.message
    level = solve(lambda x: 0 * x[0], max_evals=1000)
    assert not level.success and "came down to the best value" in level.message


@pytest.mark.parametrize("wrap", [lambda fun: fun, hp.host], ids=["jax", "host"])
def test_a_box_that_means_i_do_not_know(wrap):
    def rosenbrock(x):
        return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()

    assert solve(wrap(rosenbrock), [(-1e6, 1e6)] * 4).fun < 1e-6


def test_a_minimum_far_along_an_open_side():
    t = np.linspace(290, 330, 12)
    y = 1e12 * np.exp(-9000 / t)
    found = hp.fit(lambda p, t: p[0] * jnp.exp(-p[1] / t), t, y, [(0, np.inf), (0, 2e4)])
    assert found.success and found.x == pytest.approx([1e12, 9000], rel=1e-6)


def test_a_checkpoint_of_the_papers_method_goes_on_with_it(tmp_path):
    options = {"checkpoint": tmp_path / "run", "max_evals": 2000}
    hp.minimize(bowl, BOX, algorithm="hedepso", callback=lambda _: True, **options)
    assert hp.minimize(bowl, BOX, **options).algorithm == "hedepso"


def test_a_result_names_its_algorithm_when_printed_and_saved(tmp_path):
    found = solve(bowl, algorithm="hedepso-nols", max_evals=200, runs=2)
    found.save(tmp_path / "found")
    assert hp.Result.load(tmp_path / "found")[0].algorithm == "hedepso-nols"
    assert "hedepso-nols" in str(found) and "algorithm: hedepso-nols" in str(found.best())


def test_an_ill_conditioned_bowl_of_60_variables_stops_within_30000_evaluations():
    random = np.random.default_rng(0)
    axes = np.geomspace(1, 1e3, 60)[:, None] * np.linalg.qr(random.normal(size=(60, 60)))[0]
    found = solve(lambda x: jnp.sum((axes @ (x - 1)) ** 2), [(-5, 5)] * 60)
    assert found.status == CONVERGED and spent(found) < 30_000 and found.fun < 1e-8


def test_ten_thousand_variables_need_no_square_matrix():
    problem = hp.Problem(jnp.sum, hp.Box(np.zeros(10_000), 1))
    state = jax.eval_shape(lambda: hp.algorithm("auto").init(problem, 0, 10**8))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 500 * 10_000


def test_constraints_are_met_by_sqp_from_the_start():
    problem = hp.suites.cec2006(13)
    found = solve(problem, None, runs=4, target=problem.optimum + 1e-4)
    assert np.all(found.status == hp.Status.TARGET_REACHED) and spent(found).mean() < 1500


def test_an_equality_in_scipys_form_is_met_exactly():
    found = solve(bowl, constraints=optimize.LinearConstraint([[1, 1]], 3, 3))
    np.testing.assert_allclose(found.x, [4, -1], atol=1e-7)


@pytest.mark.thorough("auto")
@pytest.mark.parametrize("name", ["auto", "local"])
def test_a_nan_gradient_is_mended(name):
    def careless(x):
        return bowl(x) + jnp.where(x[0] > 9, jnp.sqrt(x[0] - 9), 0)

    found = solve(careless, algorithm=name, x0=[4, 4])
    assert found.status == CONVERGED and found.fun < 1e-10


def test_ask_and_tell_make_the_run_of_a_host_function(no_trial):
    spy = HostSpy(lambda x: ripples(x, np))
    found, points = solve(hp.host(spy), max_evals=2500), spy.take()
    assert len(points) == found.nfev == 2500 and found.njev == 0
    search = hp.AskTell(BOX, algorithm="auto", max_evals=2500)
    while not search.done:
        search.tell([spy(x) for x in search.ask()])
        if search.result().nfev == 16:
            search = pickle.loads(pickle.dumps(search))
    np.testing.assert_allclose(spy.take()[:1000], points[:1000], atol=1e-12)
    assert search.result().nfev == 2500 and search.result().fun == pytest.approx(found.fun)


@pytest.mark.thorough
def test_ask_and_tell_descend_by_sqp():
    search = hp.AskTell(BOX, algorithm="auto", constrained=True, target=1 + 1e-6)
    while not search.done:
        points = search.ask()
        search.tell(bowl(points.T), inequalities=2 - points[:, :1])
    assert search.result().status == hp.Status.TARGET_REACHED and search.result().nfev < 100


@pytest.mark.thorough
def test_every_gradient_is_counted():
    spy = Spy(bowl)
    found = solve(spy, algorithm="local")
    assert len(spy.take()) == found.nfev == 1 + found.njev


def test_a_checkpoint_resumes_and_goes_on_with_a_larger_budget(tmp_path):
    spy = HostSpy(lambda x: ripples(x, np))
    options = {"history": 4, "checkpoint": tmp_path / "run", "tol": 0}
    solve(hp.host(spy), max_evals=1000, callback=lambda so_far: so_far.nfev > 300, **options)
    first = solve(hp.host(spy), max_evals=1000, **options)
    assert len(spy.take()) - 1 == first.nfev > 984  # each resumption checks one point
    assert_same_bits(first, solve(hp.host(spy), max_evals=1000, history=4, tol=0))
    spy.take()
    more = solve(hp.host(spy), max_evals=4000, **options)
    assert len(spy.take()) == 1 + more.nfev - first.nfev and more.nfev > 3984 and more.fun < 1e-9
    assert 1000 <= more.history.nfev[0] < 1016 and np.all(np.diff(more.history.nfev) > 0)
    with pytest.raises(ValueError, match="max_evals"):
        solve(hp.host(spy), max_evals=2000, **options)


def test_another_revisions_checkpoint_goes_on_from_its_best_points(tmp_path):
    spy, path = HostSpy(lambda x: ripples(x, np)), tmp_path / "run.npz"
    first = solve(hp.host(spy), max_evals=1000, checkpoint=path)
    with np.load(path) as file:
        kept = {name: file[name] for name in file if not name.startswith("state.agenda")}
    header = json.loads(str(kept.pop("header")))
    header["request"] |= {"algorithm.revision": "0", "algorithm.gone": "3"}
    np.savez(path, header=json.dumps(header), **kept)
    assert solve(hp.host(spy), max_evals=1000, checkpoint=path).fun == first.fun
    spy.take()
    more, points = solve(hp.host(spy), max_evals=1500, checkpoint=path), spy.take()
    assert len(points) == 1 + more.nfev - first.nfev and more.fun <= first.fun


def kept_call(**options):
    return solve(himmelblau, minima=4, **options)


def test_the_kept_files_of_the_first_revision_open_and_go_on(tmp_path):
    data = Path(__file__).parents[1] / "data"
    path = shutil.copy(data / "checkpoint-auto-1.npz", tmp_path)
    saved, same = (
        hp.Result.load(data / "result-v1-auto.npz"),
        kept_call(max_evals=300, checkpoint=path),
    )
    assert saved.evidence.revision == 1 and saved.minima.count.sum() > 0
    assert (same.fun, same.nfev) == (saved.fun, saved.nfev)
    # Two minima tie, and today the answer comes first.
    np.testing.assert_array_equal(same.minima.x[[1, 0, 2, 3]], saved.minima.x)
    np.testing.assert_array_equal(same.minima.count[[1, 0, 2, 3]], saved.minima.count)
    np.testing.assert_array_equal(same.minima.fun, saved.minima.fun)
    more = kept_call(checkpoint=path)
    assert more.status == CONVERGED and more.nfev > saved.nfev and np.all(more.minima.fun < 1e-9)


def test_another_objective_compiles_only_itself():
    solve(bowl)
    with compilations() as compiled:
        solve(lambda x: (x[0] - 2) ** 2 + jnp.cosh(x[1]) + x[0] ** 2)
    assert len(compiled) == 2  # its values, and its gradient


def test_it_works_inside_jit_and_vmap():
    found = jax.jit(jax.vmap(lambda shift: solve(lambda x: ripples(x - shift), minima=2)))(
        jnp.array([0.0, -2.0])
    )
    np.testing.assert_allclose(found.x, [[1, 1], [-1, -1]], atol=1e-6)
    np.testing.assert_allclose(found.minima.fun, [[0, 0.994959]] * 2, atol=1e-5)


@pytest.mark.thorough
def test_every_kind_of_variable_and_one_that_runs_away():
    def loss(p):
        terms = jnp.log(p["rate"] / 3e-7), p["shift"] / 1e3 - 1, p["layers"] - 2, p["bore"] - 8
        return sum(term**2 for term in terms) + 1 - jnp.cos(p["phase"] - 3.1)

    bounds = {
        "rate": hp.Log(1e-9, 1),
        "shift": hp.Free(),
        "phase": hp.Periodic(-np.pi, np.pi),
        "layers": hp.Integer(1, 5),
        "bore": hp.Choice([6.3, 8, 12.5]),
    }
    found = solve(loss, bounds, minima=2)
    assert found.success and found.fun < 1e-12
    np.testing.assert_allclose(found.minima.fun, [0, 1], atol=1e-9)
    for name in ("auto", "local"):
        assert (
            solve(lambda x: jnp.exp(-x[0]), None, x0=[0.0], algorithm=name).status
            == hp.Status.UNBOUNDED
        )


def test_the_derivative_of_the_answer():
    slope = jax.grad(lambda a: solve(lambda x, a: (x[0] - a**2) ** 2, [(0, 9)], args=(a,)).x[0])
    assert slope(1.5) == pytest.approx(3)


@pytest.mark.thorough
def test_a_study_spends_the_budget_and_records_the_revision(tmp_path):
    problem = hp.Problem(bowl, BOX, name="bowl")
    results = hp.studies.run(hp.studies.Study(problem, "auto", runs=1, max_evals=900), tmp_path)
    left = 900 - (results.runs.nfev + 2 * results.runs.njev).item()
    assert 0 <= left < 3  # too little for a gradient
    assert any('"revision": 2' in path.read_text() for path in tmp_path.rglob("*.json"))


def test_local_ends_where_scipy_does():
    found = solve(valley, algorithm="local", x0=[-1.2, 1])
    assert found.status == CONVERGED and found.nfev < 80 and found.fun < 1e-12
    for well in WELLS:
        near = optimize.minimize(himmelblau, 0.9 * well, tol=1e-12).x
        found = solve(himmelblau, algorithm="local", x0=0.9 * well)
        np.testing.assert_allclose(found.x, near, atol=1e-5)
    tiny = solve(lambda x: 1e-15 * valley(x), algorithm="local", x0=[-1.2, 1])
    np.testing.assert_allclose(tiny.x, 1, atol=1e-4)
    walled = solve(
        lambda x: jnp.where(x.sum() > -4, jnp.nan, bowl(x)), algorithm="local", x0=[-5, -5]
    )
    assert walled.status == FINISHED
    short = solve(valley, algorithm="local", x0=[-1.2, 1], max_evals=10)
    assert short.status == FINISHED and short.nfev == 10


@pytest.mark.thorough("hedepso")
@pytest.mark.parametrize("name", ["hedepso", "hedepso-plus", "de", "pso", "l-shade", "l-srtde"])
def test_tol_stops_any_algorithm_once_its_population_agrees(name):
    found = solve(bowl, algorithm=name, tol=1e-6)
    assert found.status == CONVERGED and found.nfev < 20_000 and found.fun < 1e-6
    flat = solve(lambda x: 0 * x[0], algorithm=name, tol=1e-6, max_evals=500)
    assert flat.status == FINISHED


def test_tol_is_fooled_neither_by_a_plateau_nor_by_low_infeasible_values():
    found = solve(
        lambda x: 1 - jnp.exp(-10 * jnp.sum((x - 3) ** 2)),
        algorithm="de",
        tol=1e-6,
        runs=8,
        max_evals=2000,
    )
    assert np.all((found.fun < 1e-4) | (found.status == FINISHED))
    limit = hp.Constraints(lambda x: x.sum() - 2)
    found = solve(
        lambda x: -(x.prod() ** 2), [(0, 300)] * 2, algorithm="de", tol=1e-6, constraints=limit
    )
    assert found.status == CONVERGED and found.fun < -0.9999


def test_an_interrupted_tell_and_a_copy_lose_nothing(monkeypatch):
    def finish(search):
        while not search.done:
            search.tell(bowl(search.ask().T))
        return search.result()

    def interrupt(*_):
        raise KeyboardInterrupt

    search = hp.AskTell(BOX, algorithm="de", max_evals=200)
    twin = copy.copy(search)
    points = search.ask()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        search.tell(bowl(points.T))
        patch.setattr(hp.AskTell, "_next", interrupt)
        search.ask()
    assert search.result().nfev == 20 and twin.result().nfev == 0
    assert_same_bits(finish(search), finish(twin))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must lie"),
        ({"minima": 0}, "at least 1"),
        ({"minima": 3, "algorithm": "de"}, "Only algorithm='auto'"),
        ({"fun": hp.noisy(lambda x, key: x[0]), "tol": 1e-3}, "Noisy"),
        ({"fun": hp.noisy(lambda x, key: x[0]), "algorithm": "local"}, "Noise"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(**{"fun": bowl} | options)
