"""A new user, who leaves JAX in its 32-bit mode, gets the answers of float64."""

import functools
import io
import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hedepso_jax as hp

pytestmark = pytest.mark.usefixtures("new_user")

BOX = [(-5, 5)] * 2
TIMES = 1.7e9 + np.arange(0, 30 * 86400, 1800.0 + 100)
quickly = functools.partial(hp.minimize, algorithm="local")


def wave(p, t):
    return p[0] * jnp.sin(2 * np.pi * t / 3600 + p[1])


def test_a_phase_is_fitted_to_unix_times_and_drawn():
    y = 2 * np.sin(2 * np.pi * TIMES / 3600 + 0.5)
    found = hp.fit(wave, TIMES, y, [(0, 10), (-3, 3)])
    np.testing.assert_allclose(found.x, [2, 0.5], atol=1e-7)
    residuals = found.plot().figure.axes[1].lines[-1].get_ydata()
    assert len(residuals) == len(y) and np.abs(residuals).max() < 1e-6
    assert jnp.zeros(1).dtype == np.float32


@settings(max_examples=8)
@given(st.floats(0, 9), st.floats(-40, 40))
def test_an_offset_or_a_scale_costs_no_answer(digits, size):
    offset, scale = 10**digits, 10**size

    def loss(x, t, y):
        return jnp.sum((scale_of(y) * (t - x[0]) - y) ** 2) / scale_of(y) ** 2

    def scale_of(y):
        return y[1] - y[0]

    t = offset + np.arange(5.0)
    found = quickly(loss, [(offset - 5, offset + 5)], args=(t, scale * (np.arange(5.0) - 0.3)))
    assert found.x[0] - offset == pytest.approx(0.3, abs=1e-4)


def test_whole_numbers_do_not_wrap_and_a_constant_hides_nothing():
    t = np.arange(0, 100_000, 100)
    found = quickly(
        lambda x, t: 1e6 + jnp.mean((x[0] * t**2 - 2 * t**2) ** 2) / 1e19, BOX, args=(t,)
    )
    assert found.x[0] == pytest.approx(2, abs=1e-4)


def test_float32_data_and_starts_are_no_choice_of_precision():
    def loss(x, first):
        return jax.lax.fori_loop(0, 3, lambda _, total: total + jnp.sum((x - 1 / 3) ** 2), first)

    found = quickly(loss, x0=jnp.ones(2), args=(jnp.zeros(()),))
    np.testing.assert_allclose(found.x, 1 / 3, rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float32", np.float32, jnp.float32])
@pytest.mark.parametrize("is_double", [False, True])
def test_float32_can_be_asked_for(dtype, is_double):
    jax.config.update("jax_enable_x64", is_double)
    centre, options = jnp.array([1.0, 2.0]), {"dtype": dtype, "max_evals": 600}
    found = quickly(lambda x, c: jnp.sum((x - c - centre) ** 2), BOX, args=(centre,), **options)
    fit = hp.least_squares(lambda x: x - 2 * centre, BOX, algorithm="local", **options)
    for result in (found, fit):
        assert result.x.dtype == result.fun.dtype == np.float32
        np.testing.assert_allclose(result.x, [2, 4], atol=1e-3)
    assert hp.AskTell(BOX, **options).ask().dtype == np.float32


@pytest.mark.parametrize("dtype", ["float16", "int32", "double precision", 32])
def test_no_other_dtype_is_accepted(dtype):
    with pytest.raises(ValueError, match="dtype must be 'float64' or 'float32'"):
        hp.minimize(jnp.sum, BOX, dtype=dtype)


def test_ask_and_tell_keep_their_digits():
    search = hp.AskTell([(1.7e9, 1.7e9 + 10)], algorithm="de", max_evals=400)
    while not search.done:
        search.tell(1e6 + (search.ask()[:, 0] - 1.7e9 - 3) ** 2)
    assert search.result().x[0] - 1.7e9 == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap], ids=["jit", "vmap"])
def test_a_transformation_keeps_its_precision_and_refuses_what_that_would_spoil(transform):
    def solve(loss, centre, **options):
        return hp.minimize(lambda x: loss(x, centre), BOX, algorithm="de", max_evals=40, **options)

    def shapes(loss, **options):
        return jax.eval_shape(transform(functools.partial(solve, loss, **options)), np.ones(2))

    assert shapes(lambda x, c: jnp.sum(x * c)).x.dtype == np.float32
    with pytest.raises(ValueError, match="float32 cannot hold"):
        shapes(lambda x, c: jnp.sum(c) * jnp.sum(wave(x, TIMES)))
    with pytest.raises(ValueError, match=r"cannot use float64.*jax_enable_x64"):
        shapes(lambda x, c: jnp.sum(x * c), dtype="float64")


def test_a_closure_under_vmap_and_grad_alone_is_noticed():
    def lowest(centre):
        return quickly(lambda x: jnp.sum((x - centre) ** 2) + centre**2, BOX).fun

    np.testing.assert_allclose(jax.vmap(jax.grad(lowest))(jnp.array([1.0, 2.0])), [2, 4], rtol=1e-3)


def test_float32_can_be_asked_for_inside_a_transformation_in_float64():
    jax.config.update("jax_enable_x64", True)

    def answer(c):
        return quickly(lambda x, c: jnp.sum((x - c**2) ** 2), BOX, args=(c,), dtype="float32").x[0]

    value, slope = jax.jit(jax.value_and_grad(answer))(1.5)
    assert value.dtype == np.float32 and (value, slope) == pytest.approx((2.25, 3), rel=1e-3)


def tied_to_float32():
    """Functions whose minimum is at `centre`, each of which works only in the user's own mode."""
    key, zero = jax.random.key(0), jnp.zeros(2)
    centre, kernel = jax.random.normal(key, (2,)), jnp.ones((1, 1, 1))

    def on_host(x):
        shape = jax.ShapeDtypeStruct(x.shape, jnp.float32)
        return jax.pure_callback(np.square, shape, x, vmap_method="sequential")

    return centre, {
        "carry": lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + (x - centre) ** 2, zero).sum(),
        "kernel": lambda x: jnp.sum(
            jax.lax.conv((x - centre)[None, None], kernel, [1], "SAME") ** 2
        ),
        "key": lambda x: jnp.sum((x - jax.random.normal(key, (2,))) ** 2),
        "key in a jit": jax.jit(lambda x: jnp.sum((x - jax.random.normal(key, (2,))) ** 2)),
        "callback": lambda x: on_host(x - centre).sum(),
        "host": hp.host(lambda x: float(jnp.sum((x - jax.random.normal(key, (2,))) ** 2))),
    }


@pytest.mark.parametrize("name", ["carry", "kernel", "key", "key in a jit", "callback", "host"])
def test_a_function_that_is_tied_to_float32_stays_what_its_owner_sees(name):
    centre, functions = tied_to_float32()
    local = hp.algorithm("local", gradient="finite" if name == "callback" else "auto")
    found = hp.minimize(functions[name], BOX, algorithm=local)
    np.testing.assert_allclose(found.x, centre, atol=2e-3)


@pytest.mark.parametrize(("name", "cause"), [("carry", "float32 array"), ("key", "fixed key")])
def test_such_a_function_is_refused_where_it_needs_float64(name, cause):
    loss = tied_to_float32()[1][name]
    with pytest.raises(ValueError, match=f"cannot use float64.*{cause}"):
        quickly(loss, BOX, dtype="float64")
    with pytest.raises(ValueError, match=f"float32 cannot hold.*because.*{cause}"):
        quickly(lambda x, t: loss(x) + wave(x, t).sum(), BOX, args=(TIMES,))


def test_a_fixed_key_is_not_redrawn_in_float32_either():
    jax.config.update("jax_enable_x64", True)
    with pytest.raises(ValueError, match=r"cannot use float32.*fixed key"):
        quickly(tied_to_float32()[1]["key"], BOX, dtype="float32")


def test_noise_a_network_and_a_check_all_run_in_float64():
    network = eqx.nn.MLP(2, "scalar", 4, 1, key=jax.random.key(0))

    def loss(x, key):
        return network(eqx.error_if(x, x[0] > 9, "outside")) + jax.random.normal(key)

    assert hp.minimize(hp.noisy(loss), BOX, algorithm="de", max_evals=60).x.dtype == np.float64


@pytest.mark.parametrize(("chosen", "wanted"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH,")])
def test_matrix_products_have_full_precision_unless_the_user_chose(chosen, wanted):
    def solve():
        return hp.minimize(lambda x: jnp.sum(np.ones((7, 2)) @ x), BOX, algorithm="de")

    with jax.default_matmul_precision(chosen):
        products = [
            line for line in jax.jit(solve).lower().as_text().splitlines() if "dot_" in line
        ]
    assert products and all(f"precision = [{wanted}" in line for line in products)


def test_results_go_into_pandas_and_json_with_all_their_digits(tmp_path):
    t = np.arange(20.0)
    bounds = {"slope": (0, 5), "level": (-5, 5)}
    fits = hp.fit(
        lambda p, t: p["slope"] * t + p["level"], t, t / 3 + np.sin(7 * t), bounds, runs=2
    )
    fits.save(tmp_path / "fits.npz")
    for found in (fits.best(), hp.Result.load(tmp_path / "fits.npz")[0]):
        assert all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(found))
        assert (pd.DataFrame({"value": found.x, "stderr": found.stderr}).dtypes == "float64").all()
        x, fun = json.loads(json.dumps([found.x, found.fun]))
        line, (squares,), *_ = np.polyfit(t, t / 3 + np.sin(7 * t), 1, full=True)
        assert [*x.values(), fun] == pytest.approx([*line, squares], rel=1e-6)


@pytest.mark.parametrize("page", ["cp1252", "cp437", "cp1251", "cp932", "cp874"])
def test_printing_never_fails_under_a_code_page(page, monkeypatch):
    fits = hp.fit(
        lambda p, t: p["τ́"] * t, [1, 2, 3], hp.each([[2, 4.1, 6]] * 2), {"τ́": (0, 5)}, runs=2
    )
    monkeypatch.setattr("sys.stdout", screen := io.TextIOWrapper(io.BytesIO(), page))
    print(fits, fits[0], fits[0, 0], hp.studies.Study("classic/sphere"), flush=True)
    assert b"\\u0301 = 2.014 +/- 0.016" in screen.buffer.getvalue()


def test_minus_infinity_is_not_blamed_on_nan():
    found = hp.minimize(
        lambda p, y: jnp.log(jnp.nansum(abs(p - y))),
        [hp.Integer(0, 9)],
        args=(np.array([3, np.nan]),),
        algorithm="de",
        max_evals=100,
    )
    assert (found.x[0], found.fun, found.success) == (3, -np.inf, False)
    assert "-inf" in found.message and "NaN" not in found.message


def test_a_study_takes_its_precision_as_a_call_does_or_else_from_its_folder(tmp_path):
    def precision_of(loss, out=None, runs=1, **options):
        problem = hp.Problem(loss, BOX, name="bowl")
        study = hp.studies.Study(problem, "de", runs=runs, max_evals=40, **options)
        results = hp.studies.run(study, out, progress=False)
        found = results.runs
        own = [float(loss(np.array(x))) for x in found["x"]]
        assert list(found["value"]) == pytest.approx(own, rel=1e-5)
        return set(results.cells["precision"])

    tied = tied_to_float32()[1]
    assert precision_of(jnp.sum) == precision_of(tied["host"]) == {"float64"}
    assert precision_of(tied["key"]) == {"float32"}
    assert precision_of(jnp.sum, tmp_path, precision="float32") == {"float32"}
    assert precision_of(jnp.sum, tmp_path, runs=2) == {"float32"}


def closing_over(t, y):
    """Ways to fit y = 3·t, of which JAX remembers the NumPy arrays."""
    zero, key = jnp.zeros(()), jax.random.key(0)

    def plain(x):
        return jnp.sum((x[0] * t - y) ** 2) + x[1] ** 2

    def body(x, _):
        return x, plain(x)

    jitted = jax.jit(plain)
    return {
        "jit": jitted,
        "converted": jax.jit(lambda x: jnp.sum((x[0] * jnp.array(t) - jnp.array(y)) ** 2)),
        "scan": lambda x: jax.lax.scan(body, x, length=2)[1].sum(),
        "carry": lambda x: jitted(x) + jax.lax.fori_loop(0, 2, lambda _, s: s + 0 * x[0], zero),
        "key": lambda x: jitted(x) + 0 * jax.random.normal(key),
        "written": lambda x: plain(zero.repeat(2).at[:].set(x)),
    }


@pytest.mark.parametrize("is_called_first", [False, True])
@pytest.mark.parametrize("name", ["jit", "converted", "scan", "carry", "key", "written"])
def test_the_users_own_traces_and_ours_leave_each_other_their_precision(name, is_called_first):
    t = np.linspace(0.1, 5, 50)
    loss = closing_over(t, 3 * t)[name]
    if is_called_first:
        loss(jnp.ones(2))
    found = quickly(loss, BOX, callback=lambda _: jnp.exp(t) is None)
    is_double = name in ("jit", "converted", "scan")
    assert found.x.dtype == (np.float64 if is_double else np.float32)
    assert found.x[0] == pytest.approx(3, abs=1e-10 if is_double else 1e-4)
    assert loss(found.x) < 1e-5 and jnp.exp(t).dtype == np.float32


def test_so_do_the_data_of_a_fit_that_a_jit_has_seen():
    y = 2 * np.sin(2 * np.pi * TIMES / 3600 + 0.5)
    other = jax.jit(lambda a: a * TIMES - y)
    other(1.0)
    found = hp.fit(jax.jit(wave), TIMES, y, [(0, 10), (-3, 3)], algorithm="local", x0=[1, 0])
    np.testing.assert_allclose(found.x, [2, 0.5], atol=1e-7)
    assert np.abs(found.plot().figure.axes[1].lines[-1].get_ydata()).max() < 1e-6
    assert other(1.0).dtype == (jnp.ones(1) * TIMES).dtype == np.float32
