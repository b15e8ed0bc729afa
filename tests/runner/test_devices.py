"""Blocks that follow a device's memory, donated buffers, and a population spread over devices."""

import collections
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.problem.evaluation import Evaluator
from hedepso_jax.runner import runner
from hedepso_jax.runner.compiling import traces
from hedepso_jax.runner.devices import placement
from tests.counting import Spy, assert_same_bits

BOUNDS = [(-5, 5)] * 3


def bowl(x, centre):
    return jnp.sum((x - centre) ** 2)


def solve(fun=bowl, **options):
    return hp.minimize(fun, BOUNDS, **{"args": (0.5,), "max_evals": 300} | options)


@dataclasses.dataclass(frozen=True)
class Accelerator:
    memory: int
    platform: str = "gpu"
    process_index: int = 0

    def memory_stats(self):
        return {"bytes_limit": self.memory}


def test_blocks_follow_the_memory_of_an_accelerator(monkeypatch):
    monkeypatch.setattr(jax, "process_index", lambda _: 0)

    def lanes(memory, runs):
        problem = Evaluator(hp.Problem(bowl, BOUNDS))
        return placement.place(runs, 10**6, (Accelerator(memory),), problem).lanes

    # A sixteenth of 16 GB holds 1,000 runs of 1 MB. Blocks are evened out, and never empty.
    assert [lanes(16 * 10**9, runs) for runs in (7, 1000, 1002, 10**5)] == [7, 1000, 501, 1000]
    assert [lanes(memory, 10**5) for memory in (10**6, 8 * 10**9, 80 * 10**9)] == [1, 500, 5000]


@pytest.mark.parametrize("is_vectorised", [False, True])
def test_a_slice_reuses_the_buffers_of_the_last(monkeypatch, fused_loop, is_vectorised):
    monkeypatch.setattr(placement, "vectorises", lambda device: is_vectorised)
    search, first = runner.Runner._search, []

    def watched_search(self, blocks):
        first.extend(jax.tree.leaves(blocks[0].run.state))
        assert not any(leaf.is_deleted() for leaf in first)
        search(self, blocks)

    monkeypatch.setattr(runner.Runner, "_search", watched_search)
    solve(algorithm="de", runs=4 if is_vectorised else None)
    assert first and all(leaf.is_deleted() for leaf in first)


def limit(x, _):
    return 2 - jnp.sum(x)


@pytest.mark.parametrize(
    ("algorithm", "is_constrained"),
    [
        (hp.HeDEPSO(population_size=11), False),
        (hp.HeDEPSO(population_size=11), True),
        (hp.algorithm("de", population_size=7, polish=hp.LBFGS(gradient="finite")), False),
        (hp.algorithm("de", population_size=7), True),
    ],
    ids=["autodiff", "jacobians", "differences", "cut short"],
)
@pytest.mark.thorough(every=3)
def test_a_spread_population_computes_each_point_once(algorithm, is_constrained):
    spy, limit_spy = Spy(bowl), Spy(limit)
    constraints = hp.Constraints(limit_spy) if is_constrained else None
    options = {"algorithm": algorithm, "constraints": constraints, "runs": 2}
    spread, points = solve(spy, spread="population", **options), spy.take()
    assert len(points) == spread.nfev.sum()
    assert len(limit_spy.take()) == is_constrained * len(points)
    if algorithm.polish is None:
        assert np.all(spread.nfev == 300)
    else:  # only a right gradient gets this close
        np.testing.assert_allclose(spread.x, 2 / 3 if is_constrained else 0.5, atol=1e-6)


def test_each_device_computes_its_share_and_the_result_is_the_same(tmp_path, monkeypatch):
    # The objective learns its device only if it is traced where it is computed.
    monkeypatch.setattr(traces, "freeze", lambda job: job)
    counts = collections.Counter()

    def counted(x, centre):
        jax.debug.callback(lambda device, _: counts.update([int(device)]), axis_index(), x)
        return bowl(x, centre)

    def axis_index():
        names = jax.sharding.get_abstract_mesh().manual_axes
        return jax.lax.axis_index(names) if names else -1

    options = {"algorithm": hp.algorithm("de", population_size=7), "max_evals": 283, "history": 3}
    plain = solve(counted, **options, checkpoint=tmp_path / "run", callback=lambda r: r.nfev > 139)
    assert plain.nfev == 140
    spread = solve(counted, **options, checkpoint=tmp_path / "run", spread="population")
    jax.effects_barrier()
    # Twenty generations of 4 and 3 points, and a last one that is cut to 3.
    assert counts == {-1: 140, 0: 20 * 4 + 3, 1: 20 * 3}
    unbroken = solve(counted, **options)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-9), spread, unbroken)


def test_a_population_is_spread_inside_jit_and_grad():
    def answer(centre):
        return solve(args=(centre,), algorithm="de", max_evals=6000, spread="population").x[0]

    program = jax.jit(jax.value_and_grad(answer)).lower(0.5).compile()
    np.testing.assert_allclose(program(0.5), (0.5, 1), atol=1e-6)
    assert "all-gather" in program.as_text()


def test_one_device_has_nothing_to_spread():
    alone = solve(algorithm="de", spread="population", devices=jax.devices()[0])
    assert_same_bits(alone, solve(algorithm="de"))


def test_a_host_function_cannot_be_spread():
    with pytest.raises(ValueError, match="pool of workers"):
        solve(hp.host(bowl), spread="population")
