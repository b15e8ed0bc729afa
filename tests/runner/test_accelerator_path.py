"""What only an accelerator would run, run here and compared with what a CPU runs."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import hedepso_jax as hp
from hedepso_jax.core import branches, compare, forms, kernels, trees
from hedepso_jax.core.random import Random
from hedepso_jax.operators import sampling, shrinking
from hedepso_jax.runner.devices import placement
from tests.counting import SerialCalls, assert_same_bits
from tests.driving import as_on, context_of

ODD = [np.nan, np.inf, -np.inf, 0.0, 1e-30, -3e38]


@pytest.fixture
def on_both(monkeypatch):
    """Call a function as on a CPU and as on a TPU, which has the other form of every operation."""

    def call(function):
        picked, pick = set(), forms.pick

        def spy(*ways):
            picked.add(forms.platform())
            return pick(*ways)

        monkeypatch.setattr(forms, "pick", spy)
        for platform in ("cpu", "tpu"):
            with as_on(platform):
                answer = function()
            yield answer
        assert "tpu" in picked

    return lambda function: list(call(function))


@pytest.mark.parametrize(("size", "shape"), [(1, (3,)), (7, ()), (23, (40,)), (50, (5, 12))])
def test_take_keeps_nan_and_infinity_to_their_own_rows(on_both, size, shape):
    random = np.random.default_rng(size)
    rows = np.where(random.random((size, 3)) < 0.3, random.choice(ODD, (size, 3)), 1.5)
    rows += np.arange(size)[:, None]
    tree = rows, rows[:, 0], rows > 9, np.arange(2 * size, dtype=np.uint32).reshape(-1, 2)
    index = np.resize(np.arange(-2, size + 2, dtype=np.int32)[::-1], shape)
    expected = tuple(np.take(leaf, index, axis=0, mode="clip") for leaf in tree)
    for taken in on_both(lambda: trees.take(tree, index)):
        assert_same_bits(taken, expected)
        assert [leaf.dtype for leaf in taken] == [leaf.dtype for leaf in tree]


def test_take_by_column(on_both):
    table, index = np.array([[1, np.nan], [np.inf, 4], [5, 6]]), np.array([[2, 0], [1, 1], [0, 9]])
    for taken in on_both(lambda: trees.take_by_column(table, index)):
        np.testing.assert_array_equal(taken, [[5, np.nan], [np.inf, 4], [1, 6]])


def test_put(on_both):
    old, new = np.array([[np.nan, 1], [2, 3], [4, -np.inf]]), np.array([[np.inf, np.nan], [7, 8]])
    index, mask = jnp.array([1, 0], jnp.int32), jnp.array([True, False])
    for written in on_both(lambda: jax.jit(lambda: trees.put(jnp.array(old), index, new, mask))()):
        np.testing.assert_array_equal(written, [old[0], new[0], old[2]])


# What two float32 numbers can hold, with neighbours that only the second tells apart.
PAIRS = st.builds(
    lambda high, low: high * (1 + low * 2.0**-40),
    st.sampled_from([*ODD[:4], -0.0, 1.0, -1.0, 2.0**100, -(2.0**-60)]),
    st.integers(-3, 3),
)


@pytest.mark.parametrize("size", [12, 300])  # by comparing all pairs, and by sorting
@given(data=st.data())
def test_a_tpu_orders_float64_without_its_bits(size, data):
    values = data.draw(arrays(float, size, elements=PAIRS))
    with as_on("tpu"):
        order = _order(values)
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))


_order = jax.jit(lambda values: compare.order(hp.Score(value=values)))


@pytest.mark.parametrize(("platform", "has_both"), [("tpu", False), ("cuda", True), ("cpu", True)])
def test_a_users_own_jit_gets_the_forms_of_its_device(platform, has_both):
    def best_row(rows):
        return trees.take(rows, compare.order(hp.Score(value=rows[:, 0])))

    text = jax.jit(best_row).trace(np.ones((9, 2))).lower(lowering_platforms=(platform,)).as_text()
    reads_bits = any("bitcast" in line and "xf64" in line for line in text.splitlines())
    assert (reads_bits, "stablehlo.gather" in text) == (has_both, has_both)


@pytest.mark.parametrize(("fine", "coarse"), [((), (25, 3)), ((5, 4), (4, 7)), ((3,), (1, 1))])
def test_packed_numbers_are_the_same(on_both, fine, coarse):
    key = jnp.array([3, 4], jnp.uint32)
    assert_same_bits(*on_both(jax.jit(lambda: Random(key, 9).packed(fine, coarse))))


def test_sum_rows(on_both):
    table = np.arange(135 * 2, dtype=np.int32).reshape(-1, 2)
    for total in on_both(lambda: kernels.sum_rows(table)):
        assert total.tolist() == table.sum(axis=0).tolist()


def test_runs_are_counted_through_every_vmap():
    flags = np.array([[True, False, True], [False, False, True]])
    assert branches.count(flags[0]).tolist() == [1, 0, 1]
    assert jax.vmap(branches.count)(flags).tolist() == [[1, 0, 2]] * 2
    assert jax.vmap(jax.vmap(branches.count))(flags).tolist() == [[3] * 3] * 2


def test_only_the_runs_that_are_due_take_a_step(on_both):
    small, any_size = ((lambda x, most=most: (x > 0) & (x < most), jnp.negative) for most in (3, 9))
    numbers = jnp.array([1, np.nan, 5, -np.inf, np.inf, 0])
    for step in (
        lambda x: branches.when_due(small, any_size, state=x),
        lambda x: branches.when_due_and_cheap(any_size, x),
    ):
        for after in on_both(lambda step=step: jax.vmap(step)(numbers)):
            np.testing.assert_array_equal(after, [-1, np.nan, -5, -np.inf, np.inf, 0])


def test_largest_at(on_both):
    place, numbers = jnp.array([3, 0, 3, 7, 1, 3]), jnp.array([2, 0, 5, 9, -1, 4])
    for largest in on_both(lambda: trees.largest_at(place, numbers, 5)):
        np.testing.assert_array_equal(largest, [0, -1, -1, 5, -1])


@pytest.mark.parametrize("start", [0, 1, 3])
@pytest.mark.parametrize("kind", [int, jnp.int32])
def test_overwrite(on_both, start, kind):
    old, new = np.arange(10.0).reshape(5, 2), np.array([[np.nan, -1], [-2, np.inf]])
    expected = old.copy()
    expected[start : start + 2] = new
    trees_of = (old, old[:, 0]), (new, new[:, 0])
    for written in on_both(lambda: shrinking.overwrite(*trees_of, kind(start))):
        assert_same_bits(written, (expected, expected[:, 0]))


@pytest.mark.parametrize("dim", [5, 70])  # unrolled wholly, and in part
def test_subsets(on_both, dim):
    class Draws:
        def integers(self, limit, shape):
            return np.random.default_rng(0).integers(limit, size=shape, dtype=np.int32)

    counts = jnp.array([0, 1, 3, dim], jnp.int32)
    on_cpu, on_accelerator = on_both(lambda: sampling.subsets(Draws(), counts, dim))
    assert_same_bits(on_cpu, on_accelerator)
    np.testing.assert_array_equal(on_cpu.sum(axis=1), counts)


def holed(x):
    """With NaN and infinity in a part of the box each."""
    value = jnp.sum((x - 0.5) ** 2 + 3 * jnp.sin(2 * x) ** 2)
    return jnp.where(x[0] > 4, jnp.nan, jnp.where(x[1] < -4, jnp.inf, value))


@pytest.mark.thorough
def test_a_shrinking_search_differs_only_by_rounding(on_both):
    """L-SHADE writes rows, overwrites its archive, and has loops that differ between runs."""

    def solve():
        problem = hp.Problem(holed, [(-5, 5)] * 3)
        return hp.minimize(problem, algorithm="l-shade", runs=5, max_evals=503)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), *on_both(solve))


def test_a_generation_of_the_swarm_differs_only_by_rounding(on_both):
    def advance():
        problem, algorithm = hp.Problem(holed, [(-5, 5)] * 3), hp.HeDEPSO(population_size=40)
        return jax.jit(lambda: algorithm.step(problem, algorithm.init(problem, 0, 500))[0])()

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), *on_both(advance))


def terraced(x):
    """Its values and slopes have few digits, so that rounding cannot part two searches."""
    coarse = jax.lax.stop_gradient(jnp.round(x * 2**12) / 2**12 - x) + x
    return holed(coarse)


@pytest.mark.parametrize("name", ["hedepso-plus", "auto"])
@pytest.mark.thorough
def test_runs_side_by_side_wait_little_for_one_another(name, fused_loop):
    counter, options = SerialCalls(terraced), {"algorithm": name, "max_evals": 4000, "tol": 0}

    def solve(seed):
        return hp.minimize(counter, [(-5, 5)] * 3, seed=seed, history=7, **options)

    seeds, alone, apart = np.arange(6, dtype=np.int32), jax.jit(solve), []
    for seed in seeds:
        apart.append((jax.block_until_ready(alone(seed)), counter.take()))
    results, calls = zip(*apart, strict=True)
    with as_on("gpu"):
        together = jax.block_until_ready(jax.jit(jax.vmap(solve))(seeds))
    # Each stage makes its own call, and "auto" has four in which a run may be.
    assert max(calls) <= counter.take() <= (2 if name == "auto" else 1.5) * max(calls)
    expected = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    assert len(set(expected.njev)) > 1  # the runs did want different things
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), together, expected)


@jax.custom_jvp
def rounds_otherwise_under_grad(x):
    return holed(x)


@rounds_otherwise_under_grad.defjvp
def _(primals, tangents):
    value, slope = jax.jvp(holed, primals, tangents)
    return value * (1 + 1e-12), slope


def test_a_restart_draws_the_same_numbers_on_any_device():
    """Inside a user's jit both forms of the restart are traced."""
    problem, plus = hp.Problem(jnp.sum, [(0, 1)] * 2), hp.HeDEPSOPlus(population_size=8)
    state = jax.jit(lambda: plus.init(problem, 0, 1000))()
    state = state.replace(top=0 * state.top, top_score=hp.Score(value=jnp.zeros(8)))

    def restarted():
        context = context_of(plus, problem, state)
        points, _, memo = plus.propose(state, context)
        nothing = hp.Proposal(points, jnp.zeros(8, bool), memo)
        return plus.accept(state, nothing, state.score, context).top

    with as_on("cpu"):
        expected = jax.jit(restarted)()
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(forms._PLATFORMS_WITH, "loops", ("gpu",))
        assert_same_bits(jax.jit(restarted)(), expected)
    assert np.all(expected > 0)


def test_runs_side_by_side_pause_and_resume(tmp_path):
    options = {"algorithm": "hedepso-plus", "runs": 6, "max_evals": 3000, "history": 5}
    options |= {"fun": rounds_otherwise_under_grad, "bounds": [(-5, 5)] * 3}
    with as_on("gpu"):
        whole, path = hp.minimize(**options), tmp_path / "run"
        first = hp.minimize(**options, checkpoint=path, callback=lambda r: r.nfev.min() > 500)
        assert np.all(first.nfev < whole.nfev)
        assert_same_bits(hp.minimize(**options, checkpoint=path), whole)


@pytest.mark.parametrize("kind", ["constrained", "fit", "noisy"])
@pytest.mark.thorough
def test_auto_side_by_side_with_other_kinds_of_request(kind):
    options, times = {"algorithm": "auto", "runs": 4, "max_evals": 6000}, np.linspace(0, 5, 40)
    with as_on("gpu"):
        if kind == "constrained":
            limits = hp.Constraints(lambda x: jnp.concatenate([1 - x, jnp.tile(x - 9, 9)]))
            found = hp.minimize(lambda x: x @ x, [(-5, 5)] * 2, constraints=limits, **options)
        elif kind == "fit":
            found = hp.fit(
                lambda p, t: p[0] * jnp.sin(p[1] * t), times, np.sin(times), [(0, 9)] * 2, **options
            )
        else:
            noisy = hp.noisy(lambda x, key: jnp.sum((x - 1) ** 2) + 1e-4 * jax.random.normal(key))
            found = hp.minimize(noisy, [(-5, 5)] * 2, **options)
    np.testing.assert_allclose(found.x, np.ones((4, 2)), atol=0.02 if kind == "noisy" else 1e-6)


@pytest.mark.thorough
def test_the_runs_that_bfgs_leaves_out_change_nothing(on_both, fused_loop):
    """Those that reach the target in the search have no polish."""
    options = {
        "algorithm": "hedepso",
        "runs": 8,
        "max_evals": 1000,
        "target": 1e-2,
        "devices": jax.devices()[0],
    }
    apart, together = on_both(lambda: hp.minimize(lambda x: x @ x, [(-5, 5)] * 3, **options))
    assert 0 < np.sum(apart.njev == 0) < 8 and together.success.all()
    np.testing.assert_array_equal(together.njev == 0, apart.njev == 0)
    np.testing.assert_allclose(together.fun, apart.fun, atol=1e-12)


@pytest.mark.parametrize("way", ["plain", "resumed", "jit"])
def test_a_spare_place_never_shows_an_algorithm_a_blank_state(way, monkeypatch, tmp_path):
    """Three runs on two devices leave a place over. L-SHADE's loops never end on a blank state."""
    monkeypatch.setattr(placement, "vectorises", lambda device: True)
    seen = []

    class Watched(hp.Algorithm):
        population_size: int = 4

        def propose(self, state, context):
            jax.debug.callback(lambda position: seen.append(position.min()), state.position)
            return state.position

        def accept(self, state, proposal, score, context):
            return state

    def solve(**options):
        options |= {"runs": 3, "max_evals": 40, "devices": jax.devices()}
        return hp.minimize(jnp.sum, [(1, 2)], algorithm=Watched(), **options)

    if way == "resumed":
        assert solve(checkpoint=tmp_path / "a", callback=lambda _: True).nfev.max() < 40
        result = solve(checkpoint=tmp_path / "a")
    else:
        result = (jax.jit(solve) if way == "jit" else solve)()
    assert result.nfev.tolist() == [40] * 3
    jax.effects_barrier()
    assert min(seen) >= 1


def test_few_rows_compute_no_more_than_they_are_charged_for():
    points = []

    def loss(x, centre):
        jax.debug.callback(lambda _: points.append(1), x)
        return jnp.sum((x - centre) ** 2)

    options = {"algorithm": hp.HeDEPSO(polish=None), "max_evals": 500, "devices": jax.devices()[0]}
    with as_on("gpu"):
        result = hp.minimize(loss, [(-5, 5)] * 2, args=(hp.each([1.0, 2.0]),), **options)
    jax.effects_barrier()
    assert result.nfev.sum() <= len(points) < 1.1 * result.nfev.sum()


def test_runs_in_several_groups_are_those_of_one(monkeypatch, fused_loop):
    def solve():
        options = {"algorithm": "de", "max_evals": 500, "runs": 5, "devices": jax.devices()[0]}
        with as_on("gpu"):
            return hp.minimize(lambda x: jnp.sum(x**2), [(-5, 5)] * 2, **options).x

    whole, sizes, place = solve(), [], placement.place
    monkeypatch.setattr(placement, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(placement, "place", lambda *a: sizes.append(place(*a).depth) or place(*a))
    np.testing.assert_allclose(solve(), whole, rtol=1e-9)
    assert sizes == [1]


def test_the_solver_of_a_host_function_stays_on_the_cpu():
    gpu = types.SimpleNamespace(platform="gpu")
    assert placement.beside_host(gpu).platform == "cpu"
    assert placement.beside_host(jax.devices("cpu")[1]) == jax.devices("cpu")[1]
