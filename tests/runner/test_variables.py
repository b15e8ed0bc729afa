"""Each kind of variable, crossed with each way of searching."""

import dataclasses

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint

import hedepso_jax as hp
from hedepso_jax.problem.bounds import as_box
from tests.counting import HostSpy, assert_same_bits, compilations

BOUNDS = {
    "tau": (0.1, 2),
    "rate": hp.Log(1e-9, 1),
    "weight": (0, np.inf),
    "shift": hp.Free(0, 10),
    "phase": hp.Periodic(-np.pi, np.pi),
    "layers": hp.Integer(1, 5),
    "bore": hp.Choice([8, 6.3, 12.5]),
    "gain": (-2 - 2j, 2 + 2j),
}
BEST = dict(zip(BOUNDS, (1, 3e-7, 250, -1e4, 3.1, 2, 6.3, 0.5 + 1j), strict=True))


def loss(p, tau=1.0, numpy=jnp):
    gap = p["gain"] - BEST["gain"]
    terms = (
        p["tau"] - tau,
        numpy.log(p["rate"] / 3e-7),
        p["weight"] / 250 - 1,
        p["shift"] / 1e3 + 10,
        numpy.sin((p["phase"] - 3.1) / 2),
        p["layers"] - 2,
        p["bore"] - 6.3,
        gap.real,
        gap.imag,
    )
    return sum(term**2 for term in terms)


def on_host(p, tau=1.0):
    return loss(p, tau, np)


def solve(fun=loss, bounds=BOUNDS, **options):
    return hp.minimize(fun, bounds, **{"args": (1.0,), "max_evals": 8000, **options})


def ask_and_tell():
    search = hp.AskTell(BOUNDS)
    while not search.done:
        search.tell(on_host(search.ask()))
    return search.result()


def assert_solved(x, **changes):
    assert list(x) == list(BOUNDS)
    assert {name: complex(value) for name, value in x.items()} == pytest.approx(
        BEST | changes, rel=2e-3
    )


@pytest.mark.parametrize(
    "search",
    [
        lambda: solve(runs=2, max_evals=None).best(),
        lambda: solve(algorithm="hedepso-plus"),
        lambda: solve(algorithm="jade", max_evals=25_000),
        lambda: solve(hp.host(on_host, vectorized=True), max_evals=None),
        ask_and_tell,
    ],
    ids=["default", "plus", "rival", "host", "ask and tell"],
)
def test_all_kinds_at_once(search):
    found = search()
    assert_solved(found.x)
    assert found.success and abs(found.fun - on_host(found.x)) < 1e-12


def test_inside_jit_with_traced_bounds_and_the_derivative_of_the_answer():
    def answer(tau, most):
        x = solve(args=(tau,), bounds=BOUNDS | {"rate": hp.Log(1e-9, most)}).x
        return 2 * x["tau"] + 3 * x["rate"], x

    slopes, x = jax.jit(jax.grad(answer, (0, 1), has_aux=True))(1.5, 1e-7)
    assert_solved(x, tau=1.5, rate=1e-7)
    assert x["rate"] == 1e-7 and np.array(slopes) == pytest.approx([2, 3])


def test_constraints_see_the_users_variables_in_the_users_order():
    limits = [
        hp.Constraints(lambda p: 2e-6 - p["rate"]),
        LinearConstraint(np.eye(9)[2], -np.inf, 100),
    ]
    assert_solved(solve(constraints=limits).x, rate=2e-6, weight=100)


@pytest.mark.usefixtures("hedepso")
def test_only_valid_values_are_evaluated_and_all_are_counted(precision):
    seen = []
    found = solve(hp.host(lambda p, tau: seen.append(p) or on_host(p)), x0=BEST | {"phase": 9})
    each = {name: np.array([p[name] for p in seen]) for name in BOUNDS}
    assert len(seen) == found.nfev <= 8000 and each["phase"][0] == pytest.approx(9 - 2 * np.pi)
    assert each["rate"].astype(float).min() >= 1e-9 and each["weight"].min() >= 0
    assert each["rate"].max() <= 1 and np.abs(each["phase"].astype(float)).max() <= np.pi
    assert 0.3 < np.mean(each["rate"][:50] < 10**-4.5) < 0.7
    assert np.abs(each["shift"][1:50]).max() <= 15.001
    assert set(each["layers"]) == {1, 2, 3, 4, 5}
    assert set(each["bore"]) == set(np.array([6.3, 8, 12.5], precision))
    hp.AskTell(BOUNDS, x0=found.x)  # a returned x is always a valid x0


def test_a_checkpoint_resumes_and_knows_its_kinds_and_new_numbers_compile_nothing(tmp_path):
    unbroken, path = solve(), tmp_path / "run"
    solve(checkpoint=path, callback=lambda so_far: so_far.nfev > 2000)
    assert_same_bits(solve(checkpoint=path), unbroken)
    other = BOUNDS | {"rate": hp.Log(1e-8, 10), "bore": hp.Choice([6.3, 7, 9])}
    with pytest.raises(ValueError, match="bounds"):
        solve(bounds=other, checkpoint=path)
    with compilations() as compiled:
        found = solve(bounds=other)
    assert not compiled
    assert_solved(found.x)


def test_variables_on_a_bound_are_flagged_and_named():
    found = solve(bounds=BOUNDS | {"tau": (1, 1), "rate": hp.Log(1e-6, 1), "weight": (300, None)})
    assert [name for name, flag in found.at_bounds.items() if flag] == ["rate", "weight"]
    assert "at_bounds: rate, weight" in repr(found) and found.x["rate"] == 1e-6


def test_each_run_goes_on_from_its_own_earlier_one_within_the_new_bounds(loop):
    def call(bounds, **options):
        return hp.minimize(jnp.sum, bounds, algorithm="de", max_evals=30, **options)

    earlier = call([(0, 9)] * 3, runs=2)
    assert np.all(earlier.x[0] != earlier.x[1])
    # The first population is all there is, and no draw beats these points.
    best = np.array([[0.25, 0.01, -7], [0.5, 0.02, 0.03]])
    earlier = dataclasses.replace(earlier, x=best, fun=best.sum(axis=1))
    found = call([(2, 2), (0, 9), (0, 9)], runs=3, x0=earlier)
    assert found.x[:2].tolist() == [[2, 0.01, 0], [2, 0.02, 0.03]] and found.fun[2] > 2.1
    assert hp.AskTell([(0, 9)] * 3, algorithm="de", x0=earlier).ask()[0].tolist() == [0.25, 0.01, 0]


def test_a_study_stores_the_users_values():
    problem = hp.Problem(lambda x: x[0], [hp.Choice([6.5, 8])], optimum=6.5, name="bores")
    runs = hp.studies.run(hp.studies.Study(problem, "de", runs=1, max_evals=60)).runs
    assert runs.error.tolist() == [0] and problem([7.0]) == 7


def test_a_chain_of_angles_meets_no_wall():
    def chain(x):
        return jnp.sum(1 - jnp.cos(jnp.diff(x, prepend=0.0) - 2))

    found = hp.minimize(chain, [hp.Periodic(-np.pi, np.pi)] * 16, runs=8, max_evals=3000)
    assert found.fun.max() < 1e-10 and np.abs(found.x).max() <= np.pi


@pytest.mark.parametrize(
    ("fun", "has_minimum"),
    [
        (lambda x: (x[0] - 1000) ** 2 + (x[1] + 3000) ** 2, True),
        (lambda x: (x[0] - 1) ** 2, True),
        (lambda x: x[1] ** 2 - x[0], False),
        (lambda x: x[1] ** 2 + np.exp(-min(x[0], 700) if x[0] > -700 else 700), False),
        (lambda x: np.logaddexp(0, [x[1] - 2 * x[0], x[0] - x[1]]).sum(), False),
        (lambda x: 1 + x[1] ** 2 + np.exp(-np.clip(x[0], -700, 700)), False),
        (lambda x: max(3 - x[0], 0) + x[1] ** 2, True),
        (lambda x: max(3 - x[0], 0) ** 2 + x[1] ** 2, True),
    ],
    ids=["far", "unused", "falling", "flattening", "separable", "offset", "hinge", "squared hinge"],
)
def test_free_variables_go_far_and_one_that_runs_away_is_no_success(fun, has_minimum):
    search = hp.AskTell(x0=[0, 0], max_evals=4000)
    while not search.done:
        search.tell([fun(x) for x in search.ask()])
    assert search.result().success == has_minimum

    spy = HostSpy(fun)
    found = hp.minimize(hp.host(spy), x0=[0, 0], max_evals=4000)
    assert found.success == has_minimum and len(spy.take()) == found.nfev <= 4000
    assert found.fun == fun(np.asarray(found.x))
    assert found.fun < 1e-6 if has_minimum else found.status == hp.Status.UNBOUNDED


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"bounds": [(None, 1e9)]}, 3),
        ({"bounds": [(-1e6, None)]}, 0.3),
        ({"bounds": [(-1e6, None)]}, -2e5),
        ({"bounds": [(0, None)]}, 9e5),
        ({"x0": np.array([1e-16])}, 1),
        ({"x0": np.array([5e-7])}, 300),
        ({"x0": np.array([2e-12])}, 3e-12),
    ],
)
@pytest.mark.parametrize(("algorithm", "max_evals"), [("hedepso", 3000), ("auto", None)])
def test_a_distant_bound_or_a_tiny_start_costs_no_digits(
    options, answer, algorithm, max_evals, precision
):
    options = options | {"algorithm": algorithm, "max_evals": max_evals}
    found = hp.minimize(lambda x, c: (x[0] / c - 1) ** 2, args=(float(answer),), **options)
    assert found.success and found.x[0] == pytest.approx(answer, rel=1e-5, abs=0)


@pytest.mark.parametrize("bounds", [None, [(0, None)]])
def test_one_rows_start_does_not_confine_another(bounds):
    answers = np.array([1e-6, 1.0, 1e9])
    options = {"args": (hp.each(answers),), "x0": hp.each(answers[:, None]), "max_evals": 100}
    found = hp.minimize(lambda x, c: (x[0] / c - 1) ** 2, bounds, algorithm="de", **options)
    assert found.success.all() and found.fun.max() < 1e-15


@pytest.mark.thorough
def test_separable_logistic_regression_runs_away_beside_a_variable_that_does_not():
    t, y = np.array([1.0, 2, 4, 5]), np.array([-1, -1, 1, 1.0])

    def misfit(w):
        return jnp.sum(jax.nn.softplus(-y * (w[0] + w[1] * t))) + (w[2] - 3) ** 2

    found = hp.minimize(misfit, x0=np.zeros(3), runs=6, max_evals=10_000)
    assert np.all(found.status == hp.Status.UNBOUNDED)


def test_a_model_needs_no_bounds():
    model = equinox.nn.MLP(1, 1, 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    t = np.linspace(-1, 1, 20)[:, None]

    def misfit(model):
        return jnp.mean((jax.vmap(model)(t) - np.tanh(2 * t - 1)) ** 2)

    found = hp.minimize(misfit, x0=model, algorithm=hp.HeDEPSO(polish=hp.LBFGS()), max_evals=3000)
    assert isinstance(found.x, equinox.nn.MLP) and found.success
    assert abs(misfit(found.x) - found.fun) < 1e-12 and found.fun < 1e-6


@given(st.floats(0, 1), st.floats(-20, 20), st.floats(0.1, 9))
def test_coordinates_are_the_inverse_of_values(share, power, decades):
    low, high = 10**power, 10 ** (power + decades)
    box = as_box([hp.Log(low, high), hp.Free(low, high), (low, None), (None, low)])
    u = box.lower + share * (box.upper - box.lower)
    values = box.values(u)
    assert values[0] == pytest.approx(10 ** (power + share * decades), rel=1e-12)
    np.testing.assert_allclose(box.coordinates(values), u, atol=1e-9)
    np.testing.assert_allclose(jax.jit(type(box).values)(box, u), values, rtol=1e-12)


def test_shapes():
    box = as_box({"b": hp.Log(np.ones((2, 3)), 2), "a": {"c": [(0, 1), hp.Free()], "d": [0, 1]}})
    shapes = jax.tree.map(np.shape, box.point(box.lower))
    assert shapes == {"b": (2, 3), "a": {"c": (2,), "d": ()}} and list(shapes) == ["b", "a"]
    box = as_box([(0, 1), (-1j, 2 + 3j)])
    assert box.point(box.upper).tolist() == [1, 2 + 3j]
    box = hp.Box({"a": -1 - 2j, "b": 0}, {"a": np.array([1 + 3j, 2]), "b": 4})
    assert box.lower.tolist() == [-1, -1, -2, -2, 0] and box.upper.tolist() == [1, 2, 3, 0, 4]
    assert box.point(box.upper)["a"].tolist() == [1 + 3j, 2]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hp.Log(0, 1), "0 < low"),
        (lambda: hp.Log(1, np.inf), "finite"),
        (lambda: hp.Choice([]), "one or more"),
        (lambda: hp.Choice(["steel", "brass"]), "hp.Integer"),
        (lambda: hp.Free(0, 0), "positive"),
        (lambda: hp.Periodic(1, 1), "low < high"),
        (lambda: hp.Integer(0.2, 0.8), "whole number"),
        (lambda: solve(bounds={"a": 3}), "in the place of a pair"),
        (lambda: solve(bounds={"a": (2, 1)}), r"x\['a'\].*low exceeds high"),
        (lambda: solve(bounds={"a": np.array(3.0)}), "in the place of a pair"),
        (lambda: solve(bounds=None, x0=equinox.nn.Dropout()), "arrays alone"),
        (lambda: solve(bounds={}), "empty"),
        (lambda: solve(bounds={"a": ([0, 1], [2, 3])}), "may be two pairs"),
        (lambda: solve(bounds=[(0, None)], integrality=True), "finite pair"),
        (lambda: solve(x0=BEST | {"bore": 7}), "none of its choices"),
        (lambda: solve(x0=BEST | {"rate": 0}), r"x\['rate'\].*outside"),
        (lambda: solve(bounds=None, x0=[np.nan]), "finite"),
    ],
)
def test_bad_variables_are_refused_before_anything_compiles(make, message):
    with compilations() as compiled, pytest.raises(ValueError, match=message):
        make()
    assert not compiled
