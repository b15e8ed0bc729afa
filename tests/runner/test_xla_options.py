import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import hedepso_jax as hp
from hedepso_jax.runner.compiling import xla_options
from hedepso_jax.runner.compiling.traces import freeze
from hedepso_jax.runner.compiling.workload import workload_of
from hedepso_jax.runner.job import make_job


def is_unoptimised(fun, args=(), dim=3):
    job = make_job(hp.Problem(fun, [(0, 1)] * dim, args), "hedepso", 0, None, None, None, 0)
    numbers = workload_of(freeze(job).problem).numbers
    options = xla_options.for_stepping(jax.devices()[0], 50, dim, numbers)[1]
    return options.get("xla_backend_optimization_level") == 0


def repeated(x, count):
    return lax.fori_loop(0, count, lambda _, x: jnp.sin(x), x).sum()


def test_only_a_cheap_objective_goes_unoptimised():
    assert is_unoptimised(jnp.sum)
    assert is_unoptimised(lambda x: repeated(x, 10))
    assert not is_unoptimised(jnp.sum, dim=5000)
    assert not is_unoptimised(jax.jit(lambda x, a: jnp.sum(a @ x)), args=(np.ones((200_000, 3)),))
    assert not is_unoptimised(lambda x: repeated(x, 100_000))
    assert not is_unoptimised(repeated, args=(np.int32(2),))
    assert not is_unoptimised(lambda x: lax.cond(x[0] > 0, lambda: repeated(x, 10**6), x.sum))


def test_an_option_that_xla_lacks_is_dropped_alone():
    class Recorded:
        def compile(self, options):
            self.options = options
            return jax.jit(jnp.sin).lower(1.0).compile(options)

    lowered, known = Recorded(), {"xla_backend_optimization_level": 1}
    program = xla_options.compile_with(lowered, {"xla_no_such_thing": True, **known})
    assert lowered.options == known
    assert program(1.0) == pytest.approx(np.sin(1))


def test_the_kernels_of_a_small_swarm_stay_on_one_thread(monkeypatch, fused_loop):
    programs, compile_with = [], xla_options.compile_with

    def recorded(lowered, options):
        programs.append(compile_with(lowered, options))
        return programs[-1]

    monkeypatch.setattr(xla_options, "compile_with", recorded)
    hp.minimize(lambda x: jnp.sum(x**6), [(0, 1)] * 300, algorithm="hedepso-nols", max_evals=200)
    assert programs and not any('partitions":["' in each.as_text() for each in programs)
