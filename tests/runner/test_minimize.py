"""The front door: runs, seeds, budgets, history, and what compiles."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hedepso_jax as hp
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices import placement
from hedepso_jax.runner.job import make_job
from tests.counting import Spy, assert_same_bits, compilations

BOUNDS = [(-5, 5)] * 3
CENTRE = np.array([1.0, -2.0, 3.0])


def rastrigin(x, centre):
    z = x - centre
    return jnp.sum(z**2 + 10 * jnp.sin(jnp.pi * z) ** 2)


def solve(**options):
    return hp.minimize(rastrigin, BOUNDS, **{"args": (CENTRE,), "max_evals": 9000} | options)


@pytest.mark.usefixtures("hedepso")
def test_one_run_finds_the_global_minimum():
    result = solve()
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-7)
    assert result.success and result.status == hp.Status.FINISHED and result.history is None
    assert result.fun.shape == () and result.nfev <= 9000 and result.best() is result
    assert result.message in repr(result)


@pytest.mark.thorough("stepped")
def test_run_i_depends_on_the_seed_and_i_alone(loop):
    few, many = solve(runs=5, max_evals=400), solve(runs=70, max_evals=400)  # one block, and two
    assert many.x.shape == (70, 3)
    assert_same_bits(few, jax.tree.map(lambda leaf: leaf[:5], many))
    assert_same_bits(few, solve(runs=5, max_evals=400, seed=jax.random.key(0)))
    np.testing.assert_allclose(solve(max_evals=400).x, few.x[0], atol=1e-6)
    assert not np.array_equal(solve(runs=5, max_evals=400, seed=1).x, few.x)
    first_swarms = [solve(runs=70, max_evals=200, seed=s, target=1e9).fun for s in (0, 1)]
    assert len(np.unique(first_swarms)) == 140
    assert many.best().fun == many.fun.min() and "70 runs" in repr(many)
    assert many.message.shape == (70,)


def test_devices_and_vectorising_change_only_rounding(monkeypatch, fused_loop):
    options = {"runs": 5, "max_evals": 1003, "history": 3, "algorithm": "hedepso-nols"}
    spread = solve(**options)
    job = make_job(hp.Problem(rastrigin, BOUNDS), "de", 0, None, None, None, 0)
    assert len(placement.place(5, 1000, placement.read_devices(None), job, Workload()).devices) == 2
    on_one = solve(**options, devices=jax.devices()[1])
    monkeypatch.setattr(placement, "vectorises", lambda device: True)  # as on an accelerator
    for other in (on_one, solve(**options)):
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), spread, other)


@pytest.mark.thorough
def test_the_accelerator_path_polishes(monkeypatch):
    monkeypatch.setattr(placement, "vectorises", lambda device: True)
    result = solve(runs=3, max_evals=3000)
    assert np.all(result.nfev <= 3000) and np.all(result.njev > 0)
    np.testing.assert_allclose(
        jax.vmap(jax.grad(rastrigin), (0, None))(result.x, CENTRE), 0, atol=1e-5
    )


SPY = Spy(rastrigin)


@pytest.mark.parametrize(
    ("polish", "runs"),
    [(hp.BFGS(), 3), (hp.LBFGS(), None), (hp.LBFGS(gradient="finite"), None), (None, 3)],
    ids=["bfgs", "lbfgs", "finite", "none"],
)
@settings(max_examples=6)
@given(budget=st.integers(190, 900), seed=st.integers(0, 99))
@pytest.mark.thorough("stepped-finite", "fused-bfgs")
def test_an_independent_counter_confirms_nfev(loop, polish, runs, budget, seed):
    algorithm = hp.HeDEPSO(population_size=12, polish=polish)
    options = {"algorithm": algorithm, "runs": runs, "seed": seed, "max_evals": budget}
    result = hp.minimize(SPY, BOUNDS, args=(CENTRE + 2.2,), **options)
    points = SPY.take()
    assert len(points) == result.nfev.sum() and np.all(result.nfev <= budget)
    assert np.abs(points).max() <= 5
    if polish is None:
        assert np.all(result.nfev == budget)
    has_autodiff = polish is not None and polish.gradient != "finite"
    np.testing.assert_array_equal(result.njev, (result.nfev - 12 - 18 * result.nit) * has_autodiff)


@pytest.mark.usefixtures("hedepso")
def test_new_numbers_compile_nothing(loop):
    solve(runs=4, target=-1.0, x0=[0, 0, 0])
    algorithm = hp.HeDEPSO(scale_factor=1, top_share=0.4, polish=hp.BFGS(evals_per_dim=50))
    key = jax.random.key(3)
    jax.random.key_data(key)
    with compilations() as compiled:
        solve(runs=4, seed=key, max_evals=2e3, x0=[1, 1, 1], algorithm=algorithm)
        hp.minimize(rastrigin, [(0, 9)] * 3, args=(CENTRE + 1,), runs=9, seed=8, x0=np.ones(3))
    assert not compiled
    with compilations() as compiled:
        jax.jit(lambda x: x + 17)(1.0)
    assert compiled  # the counter works


@pytest.mark.usefixtures("hedepso")
def test_a_target_stops_each_run(loop):
    result = solve(runs=4, target=1e-3)
    assert np.all(result.fun <= 1e-3) and np.all(result.status == hp.Status.TARGET_REACHED)
    unstopped = solve(runs=4, target=-1, history=120)  # a record for each generation
    assert np.all(unstopped.status == hp.Status.FINISHED) and np.all(result.njev == 0)
    first = np.argmax(unstopped.history.fun <= 1e-3, axis=1)
    np.testing.assert_array_equal(result.nfev, unstopped.history.nfev[np.arange(4), first])


@pytest.mark.usefixtures("hedepso")
def test_history_agrees_with_stepping_by_hand(loop):
    algorithm, fractions = hp.HeDEPSO(), [0.01, 0.1, 0.5, 1.0]
    result = solve(max_evals=2000, history=fractions)
    problem = hp.Problem(rastrigin, BOUNDS, (CENTRE,))
    state = jax.jit(algorithm.init)(problem, jax.random.fold_in(jax.random.key(0), 0), 2000)
    step = jax.jit(algorithm.step)
    for record, fraction in enumerate(fractions[:-1]):
        while state.nfev < fraction * 2000:
            state, _ = step(problem, state)
        position = np.asarray(state.position)
        spread = np.linalg.norm(position - position.mean(axis=0), axis=1).mean()
        assert result.history.nfev[record] == state.nfev
        assert result.history.fun[record] == pytest.approx(state.pbest_score.value.min())
        assert result.history.diversity[record] == pytest.approx(spread)
    assert (result.history.fun[-1], result.history.nfev[-1]) == (result.fun, result.nfev)
    assert solve(max_evals=2000, history=4).history.nfev[:3].tolist() == [500, 1025, 1550]


@pytest.mark.usefixtures("hedepso")
def test_it_works_inside_jit_and_vmap(precision):
    def fit(centre, seed, budget):
        return hp.minimize(rastrigin, BOUNDS, args=(centre,), seed=seed, max_evals=budget, runs=2)

    centres = np.array([CENTRE, [np.nan] * 3, -CENTRE])
    result = jax.jit(jax.vmap(fit, (0, 0, None)))(centres, np.arange(3), 9000)
    assert result.x.dtype == precision and result.success.tolist() == [[1, 1], [0, 0], [1, 1]]
    np.testing.assert_allclose(result.best().x[::2], centres[::2], atol=1e-5)
    assert np.all(result.status[1] == hp.Status.NOT_FINITE)


def test_vmap_over_a_closure_and_over_a_setting():
    def fit(centre, scale_factor):
        algorithm = hp.HeDEPSO(scale_factor=scale_factor, polish=None)
        return hp.minimize(lambda x: rastrigin(x, centre), BOUNDS, algorithm=algorithm).x

    centres = jnp.array([CENTRE, -CENTRE])
    np.testing.assert_allclose(jax.vmap(fit)(centres, jnp.array([0.4, 0.6])), centres, atol=1e-6)


@pytest.mark.usefixtures("hedepso")
def test_large_data_is_an_argument_of_the_program():
    data = np.random.default_rng(0).normal(size=100_000)

    def fit(data):
        return hp.minimize(
            lambda x, data: jnp.mean((data - x[0]) ** 2), [(-1, 1)], args=(data,), runs=8
        )

    text = jax.jit(fit).lower(data).as_text()
    assert len(text) < data.nbytes and "tensor<8x100000x" not in text


def test_a_problem_adds_its_offset_after_the_search(precision):
    problem = hp.Problem(rastrigin, BOUNDS, (CENTRE,), offset=1e7, optimum=1e7)
    result = hp.minimize(problem, max_evals=9000)
    assert result.fun == problem(result.x) == pytest.approx(1e7) and problem.error(result.x) < 1e-8


def test_progress_shows_when_asked(capsys):
    solve(progress=True)
    assert "evals" in capsys.readouterr().err
    solve()
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_evals": 0}, "at least 1"),
        ({"max_evals": -5}, "at least 1"),
        ({"max_evals": 2.5}, "whole number"),
        ({"max_evals": 49}, "at least 50"),
        ({"max_evals": 1e10}, "at most 2,000,000,000"),
        ({"runs": 0}, "runs must be at least 1"),
        ({"runs": True}, "whole number"),
        ({"runs": 10**8}, "at most 10,000,000"),
        ({"seed": "a"}, "int or a JAX key"),
        ({"seed": -1}, "at least 0"),
        ({"target": np.nan}, "target"),
        ({"history": -1}, "at least 0"),
        ({"history": [0.5, 2]}, r"\[0, 1\]"),
        ({"history": [0.5, 0.1]}, "increase"),
        ({"algorithm": "hedpso"}, "Did you mean 'hedepso'"),
        ({"algorithm": 3}, "hp.Algorithm"),
        ({"max_eval": 100}, "Did you mean 'max_evals'"),
        ({"maxiter": 100}, "SciPy's argument. Here, use max_evals"),
        ({"constraints": hp.Constraints(lambda x: x[0] <= 1)}, "True or False"),
        ({"constraints": hp.Constraints(lambda x, limit=1: x[0] - limit)}, "keyword-only"),
        ({"x0": [0, 0, 6]}, r"x\[2\] = 6.0, which lies outside"),
        ({"x0": [0, np.nan, 0]}, r"x\[1\] = nan"),
        ({"x0": [0, 0]}, "shape"),
        ({"x0": np.zeros((51, 3))}, "more than the population"),
        ({"x0": [0, 0.5, 0], "integrality": [0, 1, 0]}, "no whole number"),
        ({"integrality": [True]}, "shape"),
        ({"callback": 3}, "function"),
        ({"max_seconds": -1}, "max_seconds"),
        ({"devices": "gpu"}, "jax.devices"),
        ({"spread": True}, "'runs' or 'population'"),
        ({"constraints": {"type": "ineq"}}, "and a 'fun'"),
        ({"runs": 10**7, "history": 10**5}, r"needs about [\d,.]+ GB.*fewer runs"),
    ],
)
@pytest.mark.usefixtures("hedepso")
def test_a_bad_request_is_refused_before_anything_compiles(options, message):
    with (
        compilations() as compiled,
        pytest.raises((ValueError, TypeError, MemoryError), match=message),
    ):
        solve(**options)
    assert not compiled


def test_a_problem_takes_no_second_bounds():
    with pytest.raises(TypeError, match="its own bounds"):
        hp.minimize(hp.suites.classic("sphere", 3), BOUNDS)


@pytest.mark.parametrize("option", [{"progress": True}, {"callback": print}, {"max_seconds": 1}])
def test_host_options_are_refused_inside_jit(option):
    with pytest.raises(ValueError, match="inside jit"):
        jax.jit(lambda: solve(**option).fun)()


def test_importing_changes_nothing_and_starts_no_backend():
    script = """
import sys, jax
before = dict(jax.config.values)
import hedepso_jax as hp
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"pandas", "matplotlib"} & set(sys.modules)
hp.use_all_cores(3)  # possible only while no backend has started
assert jax.local_device_count() == 3
"""
    subprocess.run([sys.executable, "-c", script], check=True)
    with pytest.raises(RuntimeError, match="already started"):
        hp.use_all_cores(3)


def test_a_long_x0_does_not_pass_for_several_starts_of_one_variable():
    with pytest.raises(ValueError, match=r"shape \(3,\) where the bounds have \(1,\)"):
        hp.minimize(jnp.sum, [(-5, 5)], x0=[0, 0, 0])


class Configuration:
    centre = 0.0


class Column:
    """What a pandas Series is to NumPy."""

    def __array__(self, dtype=None, copy=None):
        return np.array([0.25, 0.25])


def test_objects_in_args_are_read_as_they_are_now():
    def loss(x, configuration, column):
        return (x[0] - configuration.centre - jnp.sum(column)) ** 2

    configuration, options = Configuration(), {"algorithm": "de", "max_evals": 2000}
    for configuration.centre, is_new in ((1.0, True), (1.0, False), (3.0, True)):
        with compilations() as compiled:
            result = hp.minimize(loss, [(-5, 5)], args=[configuration, Column()], **options)
        assert bool(compiled) == is_new
        assert result.x[0] == pytest.approx(configuration.centre + 0.5, abs=1e-2)
