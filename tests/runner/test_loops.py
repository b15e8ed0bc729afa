"""The stepped loop beside the fused one, and the choice between them."""

import gc
import time
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.runner import choice, fused, watch
from hedepso_jax.runner.compiling import programs
from tests.counting import Spy, assert_same_bits, compilations

BOUNDS = [(-5, 5)] * 3


def ripples(x, centre):
    return jnp.sum((x - centre) ** 2 + jnp.sin(3 * (x - centre)) ** 2)


def solve(fun=ripples, **options):
    return hp.minimize(
        fun, BOUNDS, **{"args": (0.5,), "max_evals": 2000, "algorithm": "hedepso"} | options
    )


def assert_close(first, second):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), first, second)


@pytest.fixture
def fused_slices(monkeypatch):
    """Gains an entry for each slice of a search that the fused loop computes."""
    seen, advance = [], fused.FusedLoop.advance
    monkeypatch.setattr(
        fused.FusedLoop, "advance", lambda *given: seen.append(1) or advance(*given)
    )
    return seen


@pytest.mark.parametrize("name", ["hedepso", "jade", "l-shade", "xpso", "dmoa"])
@pytest.mark.thorough("hedepso", "l-shade")
def test_both_loops_make_the_same_search(name, monkeypatch, fused_slices):
    algorithm = hp.algorithm(name, polish=None, population_size=20)
    options = {"algorithm": algorithm, "max_evals": 233, "history": 3}
    stepped = solve(**options)
    assert not fused_slices
    monkeypatch.setattr(choice, "_BRIEF_STEPS", 0)
    assert_close(solve(**options), stepped)
    assert fused_slices


def limit(x):
    return 2 - jnp.sum(x)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": hp.HeDEPSOPlus(), "max_evals": 1500},
        {"algorithm": hp.algorithm("dmsdl-pso", refine_period=2, refine_evals=20)},
        {"constraints": hp.Constraints(limit), "integrality": [0, 0, 1], "runs": 3},
    ],
    ids=["minima", "leaders", "sqp"],
)
@pytest.mark.thorough("stepped-minima", "stepped-sqp", "fused-leaders")
def test_both_loops_descend_to_the_minimum(options, loop):
    result = solve(**options)
    # With the limit, x₂ = 1 gives the others room to stay at their minimum.
    lowest = 0.25 + np.sin(1.5) ** 2 if "constraints" in options else 0
    np.testing.assert_allclose(result.fun, lowest, atol=1e-8)
    assert np.all(result.nfev <= 2000)


def test_bfgs_takes_the_same_steps_in_both_loops(monkeypatch, fused_slices):
    def valley(x, _):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    spy, algorithm = Spy(valley), hp.HeDEPSO(polish=hp.BFGS(evals_per_dim=600, max_share=0.9))
    stepped, points = solve(spy, algorithm=algorithm), spy.take()
    monkeypatch.setattr(choice, "_BRIEF_STEPS", 0)
    whole, others = solve(spy, algorithm=algorithm), spy.take()
    assert fused_slices and (len(points), len(others)) == (stepped.nfev, whole.nfev)
    first = int(stepped.nfev - stepped.njev)
    np.testing.assert_allclose(points[first : first + 15], others[first : first + 15], rtol=1e-6)
    assert stepped.fun < 1e-20 and whole.fun < 1e-20


def test_long_or_many_runs_are_fused_and_a_costly_one_is_not(fused_slices):
    def fit(x, data):
        return jnp.mean((data - x[0]) ** 2)

    for options, is_fused in (
        ({"runs": 4}, False),
        ({"runs": 200}, True),
        ({"max_evals": 10**6}, True),
        ({"max_evals": 10**6, "fun": fit, "args": (np.ones(10**6),), "callback": bool}, False),
    ):
        fused_slices.clear()
        solve(algorithm="de", **options)
        assert bool(fused_slices) == is_fused, options


@pytest.mark.parametrize("steps", [(0, 10**9), (10**9, 0)], ids=["to stepped", "to fused"])
def test_a_checkpoint_resumes_under_the_other_loop(steps, monkeypatch, tmp_path):
    options = {"runs": 3, "algorithm": "de", "max_evals": 600, "history": 3}
    monkeypatch.setattr(choice, "_BRIEF_STEPS", steps[0])
    unbroken = solve(**options)
    solve(**options, checkpoint=tmp_path / "run", callback=lambda so_far: so_far.nfev[0] >= 300)
    monkeypatch.setattr(choice, "_BRIEF_STEPS", steps[1])
    seen = []
    assert_close(solve(**options, checkpoint=tmp_path / "run", callback=seen.append), unbroken)
    assert seen[0].nfev.min() == 330


def test_a_new_function_with_the_same_body_compiles_nothing(loop):
    def cell(centre):
        data = np.full(3, centre)

        @jax.jit
        def distance(x, y):
            return jnp.sum(jax.nn.softplus(x - y) + jax.nn.softplus(y - x))

        return solve(lambda x: distance(x, data), args=())

    cell(1.0)
    with compilations() as compiled:
        result = cell(2.0)
    assert not compiled
    np.testing.assert_allclose(result.x, 2, atol=1e-6)


def test_another_objective_compiles_only_itself():
    solve()
    with compilations() as compiled:
        result = solve(lambda x, centre: jnp.sum(jnp.cosh(x - 3 * centre)))
    assert len(compiled) == 3  # fifty values, twenty-five values, and the polish
    np.testing.assert_allclose(result.x, 1.5, atol=1e-6)


def with_baked_data(centre):
    data = jnp.full(3, centre)
    return jax.jit(lambda x: jnp.sum((x - data) ** 2))


def with_callback(centre):
    shape = jax.ShapeDtypeStruct((), float)
    return lambda x: jax.pure_callback(
        lambda x: np.sum((np.asarray(x) - centre) ** 2), shape, x, vmap_method="sequential"
    )


class Model:
    def loss(self, x):
        return jnp.sum((x - self.centre) ** 2)


def with_changed_object(centre, model=Model()):  # noqa: B008
    model.centre = np.full(3, centre)
    return model.loss


@pytest.mark.parametrize(
    "make",
    [
        lambda centre: lambda x: jnp.sum((x - centre) ** 2),
        with_baked_data,
        with_callback,
        with_changed_object,
    ],
    ids=["number", "baked data", "callback", "object"],
)
@pytest.mark.thorough("stepped-number", "stepped-object", "fused-callback")
def test_functions_that_look_alike_are_told_apart(make, loop):
    starts = [[1.0] * 3, [1.0 + 1e-12] * 3]
    for centre in (1.0, 1.0 + 1e-12, 1.0):
        result = solve(make(centre), args=(), algorithm="de", max_evals=30, x0=starts)
        assert result.fun == 0 and np.all(result.x == centre)


def test_an_objective_with_a_callback_compiles_once(loop):
    spy = Spy(ripples)
    solve(spy, algorithm="de", max_evals=60)
    with compilations() as compiled:
        solve(spy, algorithm="de", max_evals=60)
    assert not compiled and len(spy.take()) == 120


def test_a_callback_reads_its_own_variables():
    def sweep(centres):
        def distance(x):
            return np.sum((np.asarray(x) - centre) ** 2)

        def fun(x):
            shape = jax.ShapeDtypeStruct((), float)
            return jax.pure_callback(distance, shape, x, vmap_method="sequential")

        found = []
        for centre in centres:  # noqa: B007
            found.append(solve(fun, args=(), algorithm="de", max_evals=30, x0=[1, 1, 1]).fun)
        return found

    assert sweep([1.0, 3.0])[0] == sweep([1.0])[0] == 0


class KeyedState(hp.State):
    own_key: jax.Array


class Keyed(hp.Algorithm):
    """It keeps a JAX key, and passes a plain size and a word to `accept`."""

    def start(self, state, context):
        return KeyedState.extending(state, own_key=jax.random.key(0))

    def propose(self, state, context):
        key, draw = jax.random.split(state.own_key)
        noise = jax.random.normal(draw, state.position.shape)
        return hp.Proposal(state.position + noise, memo=(key, 10, "word"))

    def accept(self, state, proposal, score, context):
        key, size, word = proposal.memo
        assert word == "word"
        position = state.position.at[:size].set(proposal.points[:size])
        return state.replace(position=position, own_key=key)


def test_an_algorithm_may_hold_keys_and_plain_values(monkeypatch):
    stepped = solve(algorithm=Keyed(), max_evals=500)
    monkeypatch.setattr(choice, "_BRIEF_STEPS", 0)
    assert_close(solve(algorithm=Keyed(), max_evals=500), stepped)


def test_a_derivative_rule_is_part_of_a_function():
    def with_rule(factor):
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvps(lambda tangent, _, x: factor * x * tangent)
        return lambda x: jnp.sum(square(x - 1))

    assert solve(with_rule(0.0), args=(), max_evals=300).fun > 1e-6  # the polish is blind
    assert solve(with_rule(2.0), args=(), max_evals=300).fun < 1e-20


@pytest.mark.parametrize("kind", ["closure", "jit", "host"])
@pytest.mark.thorough("stepped-host", "fused-closure")
def test_data_is_freed_with_its_function(kind, loop, tmp_path):
    def call():
        data = np.ones(1000)
        funs = {
            "closure": lambda x: jnp.mean((data - x[0]) ** 2),
            "jit": jax.jit(lambda x: jnp.mean((data - x[0]) ** 2)),
            "host": hp.host(lambda x: np.mean((data - x[0]) ** 2)),
        }
        options = {"args": (), "max_evals": 60, "algorithm": "de", "checkpoint": tmp_path / "run"}
        solve(
            funs[kind],
            **options,
            constraints=hp.Constraints(hp.host(sum)) if kind == "host" else None,
        )
        return weakref.ref(data)

    data = call()
    if kind == "jit":  # which bakes its data in, so that lasts until the programs are evicted
        programs.WITH_OBJECTIVES.clear()
        programs.FACTS.clear()
    gc.collect()
    assert data() is None


@pytest.mark.parametrize(
    ("algorithm", "seconds"),
    [("hedepso-plus", 70), ("hedepso", 205)],
    ids=["among the minima", "in the polish"],
)
@pytest.mark.thorough("among the minima")
def test_a_time_limit_holds_to_one_batch(algorithm, seconds, monkeypatch):
    spy = Spy(lambda x, data: ripples(x, 0.5) + jnp.sum(jnp.abs(x)) * jnp.mean(data))
    clock = types.SimpleNamespace(monotonic=lambda: len(spy._points))  # a second for each point
    monkeypatch.setattr(watch, "time", clock)
    options = {
        "algorithm": hp.algorithm(algorithm, polish=hp.LBFGS(evals_per_dim=1000, max_share=0.9))
    }
    result = solve(spy, args=(np.ones(10**6),), max_seconds=seconds, **options)
    assert result.status == hp.Status.TIME_LIMIT and result.njev > 0
    points = spy.take()
    assert seconds <= result.nfev == len(points) < seconds + 10
    lowest = jax.vmap(spy.fun, (0, None))(points, np.ones(1)).min()
    np.testing.assert_allclose(result.fun, lowest, rtol=1e-10)


def test_the_shortest_time_limit_still_scores_a_population(loop):
    result = solve(max_seconds=0, runs=2)
    assert np.all(result.nfev == 50) and np.all(result.success)


def test_the_fused_polish_stops_and_is_done_again_from_a_checkpoint(
    fused_loop, monkeypatch, tmp_path
):
    algorithm = hp.HeDEPSO(polish=hp.LBFGS(evals_per_dim=1000, max_share=0.9))
    unbroken, polish = solve(algorithm=algorithm, runs=4), fused.FusedLoop.advance

    def slow_polish(self, leg, *given):
        self._watch._deadline = 0 if leg else self._watch._deadline
        return polish(self, leg, *given)

    monkeypatch.setattr(fused.FusedLoop, "advance", slow_polish)
    options = {
        "algorithm": algorithm,
        "runs": 4,
        "checkpoint": tmp_path / "run",
        "max_seconds": 1e6,
    }
    stopped = solve(**options)
    assert np.all(stopped.status == hp.Status.TIME_LIMIT) and np.all(stopped.njev == 1)
    # A call that has nothing else to save finishes the polish, or no call ever would.
    assert_same_bits(solve(**options), unbroken)


def test_the_bar_says_when_it_is_compiling(monkeypatch, capsys):
    def slow_to_trace(x, centre):
        time.sleep(0.5)
        return ripples(x, centre)

    monkeypatch.setattr(watch, "_PATIENCE", 0.05)
    solve(slow_to_trace, progress=True)
    assert "compiling" in capsys.readouterr().err
    solve(slow_to_trace, progress=False)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(watch, "_PATIENCE", 1000)
    solve(slow_to_trace, progress=True)
    assert "compiling" not in capsys.readouterr().err
