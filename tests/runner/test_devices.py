"""Blocks that follow a device's memory, donated buffers, and a population spread over devices."""

import collections
import dataclasses
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.runner import runner
from hedepso_jax.runner.compiling import programs, traces
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices import memory, placement
from hedepso_jax.runner.job import make_job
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

    def depth(memory, runs):
        job = make_job(hp.Problem(bowl, BOUNDS), "de", 0, None, None, None, 0)
        return placement.place(runs, 10**5, (Accelerator(memory),), job, Workload()).depth

    # A sixteenth of 1.6 GB holds 1,000 runs of 100 kB. Blocks are evened out, and never empty.
    assert [depth(16 * 10**8, runs) for runs in (7, 1000, 1002, 10**5)] == [7, 1000, 501, 1000]
    assert [depth(memory, 10**5) for memory in (10**5, 8 * 10**8)] == [1, 500]
    assert depth(80 * 10**9, 10**5) == 1334  # 128 MiB hold 1,342, which makes 75 blocks


def test_a_tpu_gets_float32_and_float64_is_refused_before_any_work(monkeypatch, tmp_path):
    tpu = Accelerator(16 * 10**9, "tpu")
    monkeypatch.setattr(jax, "process_index", lambda _: 0)
    for name in ("devices", "local_devices"):
        monkeypatch.setattr(jax, name, lambda backend=None: [tpu])
    assert hp.studies.Study("classic/sphere", "de").precision == "float32"
    with pytest.raises(ValueError, match="float32 cannot hold"):
        solve(args=(1.7e9 + np.arange(len(BOUNDS)),))
    study = hp.studies.Study("classic/sphere", "de", precision="float64")
    for call in (
        lambda: solve(dtype="float64"),
        lambda: hp.AskTell(BOUNDS, dtype="float64"),
        lambda: hp.studies.run(study, tmp_path),
    ):
        with pytest.raises(ValueError, match=r"A TPU has no float64.*Use float32"):
            call()
    assert not list(tmp_path.iterdir())


def misfit(x, times):
    """The compiler stores a residual for each sample, point and run."""
    return jnp.sum(jnp.sort(jnp.abs(x[0] * jnp.sin(x[1] * times) - 2 * jnp.sin(times))))


@pytest.mark.parametrize("is_estimated", [True, False])
def test_an_objective_that_is_too_large_gets_fewer_runs_at_a_time(monkeypatch, is_estimated):
    def fit():
        options = {"algorithm": "de", "runs": 23, "max_evals": 100, "devices": jax.devices()[0]}
        return hp.minimize(misfit, [(0, 3)] * 2, args=(np.linspace(0, 5, 2000),), **options)

    expected, sizes = fit(), []
    refuse = programs.refuse_if_too_large
    monkeypatch.setattr(placement, "vectorises", lambda device: True)
    monkeypatch.setattr(memory, "memory_of", lambda device: 4e6)  # all runs need 7.4 MB
    monkeypatch.setattr(
        programs, "refuse_if_too_large", lambda *a: (refuse(*a), sizes.append(a[0]))
    )
    if not is_estimated:
        monkeypatch.setattr(placement, "numbers_of_batch", lambda *_: 1)
    programs.WITH_OBJECTIVES.clear()
    np.testing.assert_allclose(fit().fun, expected.fun, rtol=1e-9)
    assert 6e5 < max(sizes) < 4e6  # more than one run needs


def long_chain(x):
    """Its value needs little memory, and its gradient 4.8 MB."""
    step = lambda y, _: (y + 1e-9 * jnp.sin(y), None)  # noqa: E731
    return jnp.mean(jax.lax.scan(step, jnp.tile(x, 100), length=2000)[0] ** 2)


@pytest.mark.parametrize("is_vectorised", [False, True])
def test_a_polish_that_does_not_fit_loses_nothing(monkeypatch, tmp_path, is_vectorised):
    monkeypatch.setattr(placement, "vectorises", lambda device: is_vectorised)
    algorithm = hp.algorithm("de", population_size=5, polish=hp.LBFGS(max_share=0.5))
    options = {"algorithm": algorithm, "runs": 2, "max_evals": 40, "checkpoint": tmp_path / "run"}
    options |= {"devices": jax.devices()[0], "max_seconds": 1000}
    with monkeypatch.context() as small:
        small.setattr(memory, "memory_of", lambda device: 2e6)
        with pytest.warns(hp.HeDEPSOWarning, match="polish does not fit in memory.*checkpoint"):
            rough = hp.minimize(long_chain, BOUNDS, **options)
    assert rough.success.all() and rough.nfev.tolist() == [20, 20] and rough.fun.min() > 1e-3
    np.testing.assert_allclose(rough.fun, jax.vmap(long_chain)(rough.x))
    programs.WITH_OBJECTIVES.clear()
    assert hp.minimize(long_chain, BOUNDS, **options).fun.max() < 1e-9  # with more memory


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
@pytest.mark.thorough("autodiff", "cut short")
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
    counts = collections.Counter()

    def counted(x, centre):
        jax.debug.callback(lambda device, _: counts.update([int(device)]), axis_index(), x)
        return bowl(x, centre)

    def axis_index():
        names = jax.sharding.get_abstract_mesh().manual_axes
        return jax.lax.axis_index(names) if names else -1

    options = {"algorithm": hp.algorithm("de", population_size=7), "max_evals": 283, "history": 3}
    plain = solve(**options, checkpoint=tmp_path / "run", callback=lambda r: r.nfev > 139)
    assert plain.nfev == 140
    spread = solve(**options, checkpoint=tmp_path / "run", spread="population")
    unbroken = solve(**options)
    # The objective learns its device only if it is traced where it is computed.
    monkeypatch.setattr(traces, "freeze", lambda job: job)
    solve(counted, **options, spread="population")
    jax.effects_barrier()
    # Forty populations of 4 and 3 points, and a last one that is cut to 3.
    assert counts == {0: 40 * 4 + 3, 1: 40 * 3}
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


@pytest.mark.parametrize("kind", ["fit", "constrained"])
def test_lapack_gets_one_lane_at_a_time(kind):
    """With a batch on every CPU device at once, JAX 0.10 waits for ever."""
    t, limit = np.linspace(0, 1, 30), hp.Constraints(lambda x: x @ x - 1)
    calls = {
        "fit": lambda seed: hp.fit(lambda p, t: p[0] * t + p[1], t, t, [(0, 2)] * 2, seed=seed),
        "constrained": lambda seed: hp.minimize(
            jnp.sum, [(-2, 2)] * 2, constraints=limit, seed=seed
        ),
    }
    text = jax.jit(lambda seed: calls[kind](seed).x).lower(0).as_text()
    shapes = re.findall(r"@lapack_\w+\(.* : \(tensor<([\dx]+)xf64>", text)
    assert shapes and all(shape.count("x") == 1 for shape in shapes)


def test_an_objective_with_linear_algebra_runs_on_all_cores():
    script = """
import jax.numpy as jnp, hedepso_jax as hp
hp.use_all_cores()
def loss(x):
    return jnp.trace(jnp.linalg.cholesky((1 + x @ x) * jnp.eye(40) + 1e-9))
swarm = hp.HeDEPSO(polish=None)
print(hp.minimize(loss, [(-1, 1)] * 2, algorithm=swarm, runs=64, max_evals=6000).fun.max())
"""
    environment = {name: value for name, value in os.environ.items() if name != "PJRT_NPROC"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, timeout=300)
    assert float(printed) == pytest.approx(40)
