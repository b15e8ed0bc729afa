"""A study's folder is never taken for that of other code, nor refused to its own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import hedepso_jax as hp
from hedepso_jax.core import files
from hedepso_jax.studies import Study, load, run
from tests.studies.test_sweep import assert_same, snapshot
from tests.studies.toys import Steps

DATA = Path(__file__).parents[1] / "data"
DE = {"ours": hp.algorithm("de", population_size=10)}

both_kinds = pytest.mark.parametrize("wrap", [hp.host, lambda f: f], ids=["host", "traced"])


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def study(fun=bowl, algorithms=DE, runs=1, bounds=((-5, 5),) * 2, **parts):
    problem = hp.Problem(fun, list(bounds), name="mine", **parts)
    return Study(problem, algorithms, runs=runs, max_evals=100, history=2, precision="float64")


def assert_refused(asked, folder, message):
    before = snapshot(folder)
    with pytest.raises(ValueError, match=message):
        run(asked, folder)
    assert snapshot(folder) == before


def scipy_de(strategy):
    def optimiser(fun, bounds, max_evals, seed):
        scipy.optimize.differential_evolution(fun, bounds, strategy=strategy, seed=seed, popsize=5)

    return optimiser


@pytest.mark.parametrize("first", [DE["ours"], scipy_de("best1bin")], ids=["ours", "outside"])
def test_a_simulator_is_asked_once_and_its_input_file_counts(tmp_path, first):
    def simulate(x):
        paid.append(x)
        return bowl(x, float(file.read_text()))

    file, folder, paid = tmp_path / "centre", tmp_path / "out", []
    file.write_text("1")
    run(study(hp.host(simulate), {"first": first}), folder)
    assert len(paid) == 100
    run(study(hp.host(lambda x: simulate(x)), {"first": first} | DE, runs=2), folder)
    assert len(paid) == 400 + 1
    file.write_text("1.001")
    assert_refused(study(hp.host(simulate), "jade"), folder, "its objective gave")
    file.unlink()
    with pytest.raises(FileNotFoundError):
        run(study(hp.host(simulate)), folder)
    assert len(load(folder).runs) == 4


@both_kinds
def test_a_constraint_counts_though_the_best_point_stays_feasible(tmp_path, wrap):
    def limited(limit):
        return study(wrap(bowl), constraints=hp.Constraints(wrap(lambda x: x[0] - limit)))

    first = run(limited(3), tmp_path)
    assert_refused(limited(4), tmp_path, "its constraint 1 gave")
    assert_same(run(limited(3), tmp_path), first)


def test_bounds_and_arrays_count_even_if_changed_in_place(tmp_path):
    unread, fun = np.ones(3), hp.host(lambda x, _: bowl(x))
    run(asked := study(fun, args=(unread,)), tmp_path)
    assert_refused(study(fun, args=(unread,), bounds=[(-5, 6)] * 2), tmp_path, "in its bounds")
    unread[1] = 2
    assert_refused(asked, tmp_path, r"in its args\[0\]")


@both_kinds
def test_folders_of_an_edited_problem_do_not_merge(tmp_path, wrap):
    for name, centre in {"a": 1.0, "b": 1.0, "c": 2.0}.items():
        run(study(wrap(lambda x, centre=centre: bowl(x, centre)), {name: "de"}), tmp_path / name)
    assert len(load(tmp_path / "a", tmp_path / "b").runs) == 2
    with pytest.raises(ValueError, match="gave other values"):
        load(tmp_path / "a", tmp_path / "c")


def test_a_class_is_known_by_what_it_does(tmp_path):
    class Renamed(Steps):
        pass

    class CalmsLate(Steps):
        def propose(self, state, context):
            step = super().propose(state, context) - state.position
            return state.position + step * (1 - 0.5 * (context.progress > 0.5))

    first = run(study(algorithms={"mine": Steps}), tmp_path)
    assert_same(run(study(algorithms={"mine": Renamed}), tmp_path), first)
    assert_refused(study(algorithms={"mine": CalmsLate}), tmp_path, "behaved otherwise")


def test_an_outside_optimiser_is_known_by_what_it_asks(tmp_path):
    def renamed(fun, bounds, max_evals, seed):
        scipy_de("best1bin")(fun, bounds, max_evals, seed)

    def unseeded(fun, bounds, max_evals, seed):
        fun(np.random.default_rng().uniform(*bounds.T))

    def walking(steps):
        return lambda fun, bounds, max_evals, seed: [fun([i / 10, 0]) for i in range(steps)]

    first = run(
        study(algorithms={"a": scipy_de("best1bin"), "b": unseeded, "c": walking(5)}), tmp_path
    )
    again = run(study(algorithms={"a": renamed, "b": unseeded, "c": walking(5)}), tmp_path)
    assert_same(again, first)
    for edited in ({"a": scipy_de("rand1bin")}, {"c": walking(4)}, {"c": walking(6)}):
        assert_refused(study(algorithms=edited), tmp_path, "behaved otherwise")


def test_functions_in_a_grid_get_labels_of_their_own(tmp_path):
    def optimiser(fun, bounds, max_evals, seed, start=np.zeros):
        fun(start(2))

    def varied(*starts):
        return study(algorithms={"name": optimiser, "grid": {"start": list(starts)}})

    starts = (lambda n: np.zeros(n)), (lambda n: np.ones(n))
    assert run(varied(*starts), tmp_path).runs["value"].tolist() == [2, 0]
    assert_refused(varied(*starts[::-1]), tmp_path, "behaved otherwise")


def test_an_older_constrained_cell_goes_on_under_its_own_rule(tmp_path, monkeypatch):
    def older(runs, **settings):
        settings |= {"population_size": 20, "polish": {"max_share": 0.1}}
        entry = {"name": "hedepso", "label": "tuning (polish.max_share=0.1)", "settings": settings}
        file = Path(__file__).parents[1] / "releases" / "study.toml"
        return Study.read(file, algorithms=[entry], problems="models.py:above_a_line", runs=runs)

    def with_a_strict_default(runs):
        asked = older(runs)
        vars(asked.contenders[0].algorithm)["relax_constraints"] = False
        return asked

    folders = [shutil.copytree(DATA / "release-0.2.0" / "study", tmp_path / n) for n in "ab"]
    relaxed = run(older(4), folders[0])
    monkeypatch.setattr(hp.HeDEPSO, "relax_constraints", False)
    assert_refused(older(4, relax_constraints=False), folders[1], "relax_constraints = true")
    run(with_a_strict_default(3), folders[1])
    assert_same(run(with_a_strict_default(4), folders[1]), relaxed)


def of_format_2(centre=1.0, runs=1):
    algorithms = {"steps": Steps, "corner": lambda fun, bounds, max_evals, seed: fun(bounds[:, 0])}
    return study(lambda x: bowl(x, centre), algorithms, runs)


def test_a_stored_folder_of_format_2_goes_on(tmp_path):
    folder = shutil.copytree(DATA / "study-v2", tmp_path / "study")
    assert_refused(of_format_2(centre=2.0), folder, "gave other values")
    runs = run(of_format_2(runs=2), folder).runs
    assert len(runs) == 4 and runs["value"].tolist()[2:] == [72, 72]


@pytest.mark.parametrize("stored", ["study-v1", "study-v2"])
@pytest.mark.parametrize("name", ["study.json", "cell.json"])
def test_any_damage_to_a_record_names_the_file_and_the_remedy(tmp_path, stored, name):
    folder = shutil.copytree(DATA / stored, tmp_path / "study")
    path = max(folder.rglob(name))
    whole = json.loads(path.read_text())
    damaged = [[], whole | {"version" if name == "study.json" else "dim": "2"}]
    for key in whole.keys() - {"contents", "population"}:
        damaged.append({other: value for other, value in whole.items() if other != key})
        damaged += [whole | {key: [{}] if key != "history" else {}}]
    for content in damaged:
        path.write_text(json.dumps(content))
        for call in (load, lambda out: run(of_format_2(), out)):
            with pytest.raises(ValueError, match=rf"{name} is missing, damaged.*[Dd]elete"):
                call(folder)


def test_a_file_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    def write(path, *given):
        if path.name.startswith("runs-"):
            raise OSError(28, "No space left on device")
        really_write(path, *given)

    really_write = files.write_atomically
    monkeypatch.setattr(files, "write_atomically", write)
    with pytest.raises(OSError, match=r"runs-0+-0+\.csv\.gz cannot be written \(No space.*again"):
        run(study(), tmp_path)
