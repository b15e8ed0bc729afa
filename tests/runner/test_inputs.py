"""Awkward objectives, bounds and starts, in both precisions and with each kind of polish."""

import contextlib
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hedepso_jax as hp
from tests.counting import HostSpy, Spy, compilations

CASES = {
    "nan_in_part": lambda x, a: jnp.sqrt(x[0]) + x[1] ** 2,
    "inf_in_most": lambda x, a: jnp.where(x[0] > 0.99, jnp.sum(x**2), jnp.inf),
    "never_finite": lambda x, a: jnp.log(-1 - x[0] ** 2),
    "shifted": lambda x, a: jnp.sum(x**2) + a,
    "scaled": lambda x, a: a * (x[0] ** 2 + 50 * x[1] ** 2),
    "uneven": lambda x, a: (1e6 * x[0] - 0.3) ** 2 + (1e-6 * x[1] - 0.6) ** 2 + x[0] * x[1] / 2,
    "root_at_bound": lambda x, a: jnp.sum(x**1.5 + x),
    "needle": lambda x, a: jnp.where(jnp.all(x == 0.25), 0.0, 1.0),
    "cone": lambda x, a: jnp.linalg.norm(x),
}


def any_case(x, case, a):
    """All the cases as one objective, so that they share one compilation."""
    return jax.lax.switch(case, list(CASES.values()), x, a)


@pytest.fixture(params=[hp.BFGS(), hp.LBFGS()], ids=["bfgs", "lbfgs"])
def solve(request, precision):
    def solve(case, bounds=((-1, 1), (-1, 1)), a=0.0, x0=None, max_evals=6000):
        args = (list(CASES).index(case), a)
        x0 = [high for _, high in bounds] if x0 is None else x0
        algorithm = hp.HeDEPSO(polish=request.param)
        result = hp.minimize(
            any_case, bounds, args=args, algorithm=algorithm, x0=x0, max_evals=max_evals
        )
        assert result.x.dtype == result.fun.dtype == precision and result.nfev <= max_evals
        np.testing.assert_allclose(result.fun, CASES[case](result.x, a), rtol=1e-5, atol=1e-30)
        assert np.all((np.array(bounds).T[0] <= result.x) & (result.x <= np.array(bounds).T[1]))
        return result

    return solve


@pytest.mark.thorough("bfgs-float64", "lbfgs-float32")
def test_nan_in_part_of_the_box(solve):
    result = solve("nan_in_part")
    assert result.x[0] >= 0 and result.fun < 1e-3


def test_infinity_as_a_mark_for_the_whole_first_swarm(solve):
    result = solve("inf_in_most", [(0, 1), (0, 1)], x0=[0, 0], max_evals=20_000)
    assert result.fun == pytest.approx(0.99**2, abs=1e-4)


def test_nothing_finite_anywhere(solve):
    result = solve("never_finite")
    assert not result.success and result.status == hp.Status.NOT_FINITE
    assert "not finite" in result.message


def test_a_large_constant(solve, precision):
    resolution = np.spacing(np.dtype(precision).type(3000))
    assert np.sum(solve("shifted", a=3000.0, max_evals=1000).x ** 2) <= resolution


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_any_scale_is_polished(solve, scale):
    assert np.abs(solve("scaled", a=scale, max_evals=1000).x).max() < 1e-7


def test_fixed_variables(solve):
    result = solve("shifted", [(2, 2), (-1, 1)])
    assert result.x[0] == 2 and result.fun == pytest.approx(4)
    assert solve("shifted", [(2, 2), (3, 3)]).fun == 13


def test_widths_that_differ_by_many_orders_are_polished(solve, precision):
    result = solve("uneven", [(0, 1e-6), (0, 1e6)], max_evals=1000)
    exact = np.linalg.solve([[2, 0.5], [0.5, 2]], [0.6, 1.2]) * [1e-6, 1e6]
    np.testing.assert_allclose(result.x, exact, rtol=1e-6 if precision == "float64" else 3e-3)


def test_an_optimum_in_a_corner_is_reached(solve):
    assert solve("root_at_bound", [(0, 1), (0, 1)], max_evals=1000).fun == 0


def test_the_answer_is_never_worse_than_x0(solve):
    assert solve("needle", x0=[0.25, 0.25]).fun == 0


def test_a_kink_with_a_nan_gradient(solve):
    assert solve("cone", x0=[0, 0]).fun == 0
    assert solve("cone", max_evals=1000).fun < 1e-4


@pytest.mark.parametrize("budget", [50, 51, 124, 170])
def test_the_smallest_budgets(solve, budget):
    assert solve("shifted", max_evals=budget).success


def test_a_face_in_forty_dimensions(precision):
    spy = Spy(jnp.sum)
    result = hp.minimize(
        spy, [(1, 2)] * 40, max_evals=1500, algorithm=hp.HeDEPSO(population_size=10)
    )
    points = spy.take()
    assert result.fun == 40 and points.min() == 1 and points.max() <= 2


@pytest.mark.parametrize(
    ("objective", "lowest"),
    [
        (lambda x: jnp.sum(x > 0), 0),
        (lambda x: x[0] > -0.5, 0),
        (lambda x: 7, 7),
        (lambda x: (x[:1] - 0.5) ** 2, 0),
        (lambda x: jnp.sum(x**2).astype(jnp.float32), 0),
        (lambda x: jnp.sum(x**2).astype(jnp.bfloat16), 0),
        (lambda x: jnp.sum(x**2) * np.float64(2), 0),
    ],
    ids=["int", "bool", "constant", "shape (1,)", "float32", "bfloat16", "float64"],
)
def test_any_real_output_is_accepted(precision, objective, lowest):
    algorithm = hp.HeDEPSO(population_size=10, breed=False, accompany="none", polish=hp.LBFGS())
    result = hp.minimize(objective, [(-1, 1)] * 2, algorithm=algorithm, max_evals=1000)
    assert result.fun == pytest.approx(lowest, abs=1e-6) and result.fun.dtype == precision


def writes_in_place(x):
    x[0] = 0
    return x.sum()


@pytest.mark.parametrize(
    ("objective", "message"),
    [
        (lambda x: x**2, r"array of shape \(50,\)"),
        (lambda x: 1j * x[0], "complex"),
        (lambda x: None, "None"),
        (lambda x: (x[0], x), "tuple"),
        (lambda x: "1.0", "str"),
        (lambda x: np.linalg.norm(x), r"hp\.host"),
        (lambda x: np.array([x[0], x[1]]).sum(), r"hp\.host"),
        (lambda x: math.sin(x[0]), r"hp\.host"),
        (lambda x: x[0] if x[0] > 0 else 0.0, r"hp\.host"),
        (lambda x: x[x > 0].sum(), r"hp\.host"),
        (writes_in_place, r"hp\.host"),
    ],
)
def test_an_unusable_objective_is_refused_before_the_search(precision, objective, message):
    with compilations() as compiled, pytest.raises((TypeError, ValueError), match=message):
        hp.minimize(objective, [(0, 1)] * 50)
    assert not compiled


def test_one_variable_with_whole_bounds_and_a_plain_start(precision):
    result = hp.minimize(lambda x: (x - 0.3) ** 2, [(0, 1)], x0=1, runs=1, max_evals=1e3)
    np.testing.assert_allclose(result.x, [[0.3]], atol=1e-6)


def by_while_loop(x):
    root = jax.lax.while_loop(
        lambda r: r**2 > 2.0001 + x[0] ** 2, lambda r: r * 0.999, 2.0 + 0 * x[0]
    )
    return jnp.sum((x - 0.5) ** 2) + 0 * root


def by_callback(x):
    shape = jax.ShapeDtypeStruct((), x.dtype)
    return jax.pure_callback(
        lambda x: np.sum((np.asarray(x) - 0.5) ** 2), shape, x, vmap_method="sequential"
    )


@pytest.mark.parametrize(
    ("objective", "has_autodiff"), [(by_while_loop, True), (by_callback, False)]
)
@pytest.mark.usefixtures("hedepso")
def test_another_gradient_takes_over_from_reverse_mode(precision, objective, has_autodiff):
    warns = pytest.warns(hp.HeDEPSOWarning, match="finite differences")
    with contextlib.nullcontext() if has_autodiff else warns:
        result = hp.minimize(objective, [(-1, 1)] * 4, max_evals=400)
    assert result.fun < 1e-6 and (result.njev > 0) == has_autodiff
    insisting = hp.HeDEPSO(polish=hp.BFGS(gradient="reverse"))
    with pytest.raises(ValueError, match="no reverse-mode gradient"):
        hp.minimize(objective, [(-1, 1)] * 4, algorithm=insisting)


def test_integer_variables_are_whole_at_every_evaluation(precision):
    spy = Spy(lambda x: (x[0] - 2.4) ** 2 + (x[1] - 0.5) ** 2)
    result = hp.minimize(spy, [(-0.5, 5.7), (0, 1)], integrality=[True, False], max_evals=1000)
    assert set(spy.take()[:, 0]) == set(range(6))
    assert result.x[0] == 2 and result.fun == pytest.approx(0.16, abs=1e-6) and result.njev > 0


def test_the_end_values_of_an_integer_are_as_likely_as_the_others():
    algorithm = hp.algorithm("hedepso-node", population_size=6000, accompany="none")
    first = hp.AskTell([(1, 3)], integrality=True, algorithm=algorithm, max_evals=10**5).ask()
    np.testing.assert_allclose(np.bincount(first[:, 0].astype(int))[1:], 2000, atol=120)


def test_an_integer_with_no_whole_number_in_range_is_refused():
    with pytest.raises(ValueError, match=r"x\[0\].*no whole number"):
        hp.Problem(jnp.sum, [(0.2, 0.8)], integrality=[True])


def test_a_dict_goes_in_and_comes_back():
    goal = {"w": np.array([[1.5, -2.0], [0.5, 0.0]]), "n": 2.0}

    def loss(p):
        return jnp.sum((p["w"] - goal["w"]) ** 2) + (p["n"] - 2.2) ** 2

    box = hp.Box(-3, {"w": np.full((2, 2), 3), "n": 5})
    options = {"integrality": {"w": False, "n": True}, "runs": 2, "max_evals": 4000}
    first = hp.minimize(loss, box, x0=[{"w": np.zeros((2, 2)), "n": 0}] * 2, **options)
    assert first.x["w"].shape == (2, 2, 2)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), first.best().x, goal)
    assert hp.minimize(loss, box, x0=first.x, **options).fun.max() <= first.fun.min()


@pytest.mark.thorough
def test_the_weights_of_an_equinox_model():
    weights, rest = eqx.partition(
        eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0)), eqx.is_array
    )
    inputs = np.linspace(-1, 1, 9)[:, None]

    def loss(weights, rest):
        return jnp.mean((jax.vmap(eqx.combine(weights, rest))(inputs) - np.tanh(2 * inputs)) ** 2)

    box = hp.Box(-3, jax.tree.map(lambda w: jnp.full_like(w, 3), weights))
    result = hp.minimize(loss, box, args=(rest,), x0=weights, max_evals=10_000)
    assert isinstance(result.x, eqx.nn.MLP) and loss(result.x, rest) < 1e-6


def test_ten_thousand_variables_need_no_square_matrix():
    def fit(centre):
        algorithm = hp.HeDEPSO(population_size=8)
        box = hp.Box(-1, np.ones(10_000))
        return hp.minimize(
            lambda x, c: jnp.sum((x - c) ** 2),
            box,
            args=(centre,),
            algorithm=algorithm,
            max_evals=200,
        )

    assert "10000x10000" not in jax.jit(fit).lower(0.3).as_text()
    assert fit(0.3).fun < 1e-12


HOST_SPY = HostSpy(lambda x, centre: float(np.sum(np.abs(x - centre))))
SIDES = st.tuples(
    st.floats(-1e4, 1e4, width=32, allow_subnormal=False), st.sampled_from([0, 1e-3, 1, 1e5])
)


@pytest.mark.parametrize("size", [4, 13])
@settings(max_examples=12)
@given(
    sides=st.lists(SIDES, min_size=2, max_size=2),
    budget=st.integers(13, 400),
    seed=st.integers(0, 99),
)
@pytest.mark.thorough("float64-4", "float32-13")
def test_any_box_budget_and_population(precision, size, sides, budget, seed):
    bounds = np.array([(low, low + width) for low, width in sides])
    algorithm = hp.HeDEPSO(population_size=size, accompany="independent", polish=hp.LBFGS())
    options = {"args": (0.1,), "algorithm": algorithm, "max_evals": budget, "seed": seed}
    try:
        result = hp.minimize(hp.host(HOST_SPY), bounds, **options)
    except ValueError as error:
        steps = np.diff(bounds)[:, 0] / np.spacing(np.abs(bounds).max(axis=1).astype(precision))
        assert "too few numbers" in str(error) and np.any((steps > 0) & (steps < 1000))
        return
    points = HOST_SPY.take()
    assert len(points) == result.nfev <= budget
    assert np.all((bounds[:, 0] <= points) & (points <= bounds[:, 1]))
    assert result.fun == pytest.approx(np.abs(points - 0.1).sum(axis=1).min(), rel=1e-6)
    hp.AskTell(bounds, x0=result.x)  # a returned x is always a valid x0
