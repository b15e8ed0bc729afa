"""What only an accelerator would run, run here and compared with what a CPU runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.core import trees
from hedepso_jax.operators import sampling, shrinking
from hedepso_jax.runner.devices import placement
from tests.counting import assert_same_bits


@pytest.fixture
def on_both(monkeypatch):
    """Call a function as on a CPU and as on an accelerator. It must reach a branch between them."""

    def call(function, platform):
        reached = []

        def choose(*operands, **ways):
            reached.append(platform)
            return ways.get(platform, ways["default"])(*operands)

        with monkeypatch.context() as patch:
            patch.setattr(jax.lax, "platform_dependent", choose)
            patch.setattr(placement, "vectorises", lambda device: platform != "cpu")
            patch.setattr("hedepso_jax.problem.driver._traced_once", lambda part, _: part)
            answer = function()
        assert reached
        return answer

    return lambda function: (call(function, "cpu"), call(function, "tpu"))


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


def test_a_shrinking_search_differs_only_by_rounding(on_both):
    """L-SHADE writes rows, overwrites its archive, and has loops that differ between runs."""

    def solve():
        # A new function each time, so that nothing traced for the other platform is reused.
        problem = hp.Problem(lambda x: jnp.sum((x - 0.5) ** 2), [(-5, 5)] * 3)
        return hp.minimize(problem, algorithm="l-shade", runs=5, max_evals=503)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), *on_both(solve))


def test_a_generation_of_the_swarm_differs_only_by_rounding(on_both):
    def advance():
        problem, algorithm = hp.suites.classic("rastrigin", 3), hp.HeDEPSO(population_size=40)
        return jax.jit(lambda: algorithm.step(problem, algorithm.init(problem, 0, 500))[0])()

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), *on_both(advance))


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
