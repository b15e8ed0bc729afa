"""The vectorised sine, cosine and complex exponential, against mpmath and against plain JAX."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax

import hedepso_jax as hp
from hedepso_jax.runner.compiling import waves, xla_options

SIZE = 256
EXACT = {np.sin: mpmath.sin, np.cos: mpmath.cos}


def rewritten(function, example):
    trace = jax.make_jaxpr(function)(example)
    return lambda x: jax.core.eval_jaxpr(waves.vectorised(trace.jaxpr), trace.consts, x)


def both(x):
    return jnp.sin(x), jnp.cos(x)


@pytest.fixture(scope="module", params=["float64", "float32"])
def compiled(request):
    """With XLA's optimiser on, which fuses multiplications with additions."""
    example = np.zeros(SIZE, request.param)
    with jax.enable_x64(request.param == "float64"):
        lowered = jax.jit(rewritten(both, example)).lower(example)
    program = xla_options.compile_with(lowered, {"xla_backend_optimization_level": 3})
    return lambda angles: (x := np.resize(angles, SIZE).astype(request.param), *program(x))


def assert_within_two_units(angles, *found):
    with mpmath.workprec(1200):
        for exact, values in zip(EXACT.values(), map(np.asarray, found), strict=True):
            for angle, value in set(zip(angles, values, strict=True)):
                miss = abs(exact(float(angle)) - float(value))
                assert miss <= 2 * float(np.spacing(abs(value))), angle


@given(st.integers(0, 2**32), st.floats(-8, 12))
def test_angles_of_every_size_are_right_to_two_units(compiled, seed, decades):
    angles = np.random.default_rng(seed).uniform(-1, 1, SIZE) * 10**decades
    assert_within_two_units(*compiled(angles))


@given(st.lists(st.integers(-(9 * 10**8), 9 * 10**8), min_size=1))
def test_so_are_those_nearest_to_a_whole_number_of_quarter_turns(compiled, turns):
    with mpmath.workprec(200):
        # These two come closer than any smaller ones.
        angles = [float(mpmath.pi / 2 * each) for each in (*turns, 29, 9206271)]
    assert_within_two_units(*compiled(angles))


@pytest.mark.parametrize("other", [1.0, 1e30, np.inf, -np.inf, np.nan])
def test_special_numbers_are_as_in_numpy(compiled, other):
    angles, *found = compiled([0.0, -0.0, 1e-30, other])
    with np.errstate(invalid="ignore"):
        for function, values in zip(EXACT, found, strict=True):
            np.testing.assert_allclose(
                values, function(angles), rtol=3 * np.finfo(angles.dtype).eps
            )
    assert np.signbit(found[0][:2]).tolist() == [False, True]


@pytest.mark.parametrize("other", [0, 1e20j, 800, complex(-np.inf, 1)])
def test_a_complex_exponential_is_numpys(other):
    random = np.random.default_rng(0)
    powers = np.append(random.uniform(-50, 50, SIZE) + 1e9j * random.uniform(-1, 1, SIZE), other)
    (found,) = jax.jit(rewritten(jnp.exp, powers))(powers)
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(found, np.exp(powers), rtol=4e-16 * 1.5)


@jax.custom_jvp
def with_a_rule(x):
    return jnp.cos(x)


with_a_rule.defjvps(lambda tangent, _, x: 7 * tangent)


def nested(x):
    x = lax.fori_loop(0, 3, lambda _, x: x + jnp.sin(x) * jnp.cos(x), x)
    x = lax.cond(x[0] > 0, jax.jit(jnp.cos), jax.checkpoint(jnp.sin), x)
    return jnp.sum(jnp.exp(1j * x).imag * with_a_rule(x))


def test_loops_branches_and_derivatives_get_them_and_agree_with_jax():
    points = np.random.default_rng(0).uniform(-3, 3, (SIZE, 2))
    ours = rewritten(nested, points[0])
    text = str(jax.make_jaxpr(ours)(points[0]))
    assert text.count("= sincos") == 4 and "= cexp" in text
    assert " sin " not in text and " cos " not in text
    for transform in (jax.jit, jax.grad, jax.jacfwd, jax.hessian):
        found, expected = (
            jax.jit(jax.vmap(transform(each)))(points) for each in (lambda x: ours(x)[0], nested)
        )
        np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize(("platform", "is_ours"), [("cpu", True), ("cuda", False)])
def test_a_call_uses_them_on_a_cpu_alone(platform, is_ours):
    def solve(shift):
        options = {"algorithm": "de", "max_evals": 500, "args": (shift,)}
        return hp.minimize(lambda x, s: jnp.sum(jnp.sin(x - s)), [(0, 9)] * 9, **options).fun

    text = jax.jit(solve).trace(1.0).lower(lowering_platforms=(platform,)).as_text()
    assert ("round_nearest_even" in text) == is_ours
