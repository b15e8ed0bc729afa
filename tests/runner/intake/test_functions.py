"""Frozen noise, indices, the order of keys, the forms of bounds, and hints."""

import functools
import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import hedepso_jax as hp
from hedepso_jax.core import flags
from hedepso_jax.core.settings import setting
from hedepso_jax.runner.intake.admit import admit
from hedepso_jax.runner.job import make_job

BOX = [(-5, 5)] * 3


def check(fun, bounds=BOX, algorithm="hedepso", **options):
    """All that `minimize` does before it searches."""
    admit(make_job(hp.Problem(fun, bounds, **options), algorithm, 0, None, None, None, 0))


def bowl(x, shift):
    return jnp.sum((x - shift) ** 2)


def noises():
    generator, counter, data = np.random.default_rng(0), itertools.count(), np.arange(999.0)

    def batch(x):
        start = generator.integers(900)
        return bowl(x, jnp.asarray(data)[start : start + 3])

    return {
        "numpy": lambda x: bowl(x, np.random.normal(size=3)),
        "random": lambda x: bowl(x, random.gauss(0, 1)),
        "coin": lambda x: bowl(x, np.random.randint(2)),
        "generator": lambda x: bowl(x, generator.normal(size=3)),
        "new generator": lambda x: bowl(x, np.random.default_rng().normal()),
        "key": lambda x: bowl(x, jax.random.normal(jax.random.key(next(counter)))),
        "loop": lambda x: jax.lax.fori_loop(0, 3, lambda i, s: s + x[i] * generator.random(), 0.0),
        "jit": jax.jit(lambda x: bowl(x, np.random.normal(size=3))),
        "batch": batch,
    }


@pytest.mark.parametrize("name", noises())
def test_frozen_noise_is_refused(name):
    np.random.seed(0)
    check(lambda x: bowl(x, np.ones(3)))  # the same trace, but for its constants
    for call in (check, lambda g: check(jnp.sum, constraints=hp.Constraints(g))):
        with pytest.raises(ValueError, match=r"frozen draw.*hp\.host"):
            call(noises()[name])


def test_frozen_noise_is_refused_inside_jit():
    with pytest.raises(ValueError, match="frozen draw"):
        jax.eval_shape(lambda: hp.minimize(noises()["numpy"], BOX, algorithm="de"))


def test_fixed_draws_and_host_functions_are_accepted():
    calls = []

    def seeded(x):
        np.random.seed(1)
        calls.append(x)
        return bowl(x, np.random.normal(size=3) + np.random.default_rng(1).normal())

    check(seeded)
    check(lambda x: bowl(x, jax.random.normal(jax.random.key(0))))
    check(hp.host(lambda x: np.random.normal()))
    assert calls


class Jitter(hp.Algorithm):
    draws: str = "context"

    def propose(self, state, context):
        source = context.random.normal if self.draws == "context" else np.random.standard_normal
        return state.position + source(state.position.shape)

    def accept(self, state, proposal, score, context):
        return state


def test_an_algorithm_that_draws_from_numpy_is_refused():
    check(jnp.sum, algorithm=Jitter())
    for call in (functools.partial(check, jnp.sum), hp.AskTell):
        with pytest.raises(ValueError, match=r"Jitter.*context\.random"):
            call(BOX, algorithm=Jitter(draws="numpy"))


INDEXING = {
    "plain": lambda x, i: x[i],
    "from the end": lambda x, i: x[-1 - i],
    "of a result": lambda x, i: jnp.exp(x)[i],
    "in a jit": lambda x, i: jax.jit(lambda x: x[i])(x),
    "an array in a jit": lambda x, i: jax.jit(lambda x: x[np.array([0, i])].sum())(x),
    "an array": lambda x, i: x[jnp.array([0, i])].sum(),
    "a range": lambda x, i: x[jnp.arange(i + 1)].sum(),
    "counted from 1": lambda x, i: x[jnp.array([[1, 0], [i + 1, 0]])[:, 0] - 1].sum(),
    "a column": lambda x, i: x.reshape(1, 3)[:, i].sum(),
    "in a loop": lambda x, i: jax.lax.fori_loop(0, 2, lambda _, total: total + x[i], 0.0),
}


@pytest.mark.parametrize("take", INDEXING.values(), ids=INDEXING)
def test_an_index_past_the_end_is_an_error_as_in_numpy(take):
    check(take, args=(2,))
    with pytest.raises(IndexError, match=r"index (3|-4) of an axis of length 3"):
        hp.minimize(take, BOX, args=(3,))
    with pytest.raises(IndexError):
        hp.minimize(jnp.sum, BOX, constraints=hp.Constraints(lambda x: take(x, 3)))


def test_indices_in_the_data_are_checked_in_every_call():
    def by_group(x, groups):
        return jnp.sum(x[groups])

    check(by_group, args=(np.array([0, 2, -3]),))
    with pytest.raises(IndexError, match="index 5"):
        check(by_group, args=(np.array([0, 5, -3]),))


def test_clipping_that_is_asked_for_is_no_error():
    check(lambda x: x.at[7].get(mode="clip") + jax.lax.dynamic_slice(x, (2,), (2,)).sum())
    check(lambda x: jnp.interp(9.0, jnp.arange(3.0), x) + x[1:9].sum())


WRITTEN = {"tau": 1.0, "amplitude": 2.0, "offset": 3.0}
NAMED = hp.Box(dict.fromkeys(WRITTEN, 0), 5)


def by_place(p, wanted=WRITTEN):
    assert type(p) is dict and type(wanted) is dict
    return sum((a - b) ** 2 for a, b in zip(p.values(), wanted.values(), strict=True))


@pytest.mark.parametrize("wrap", [lambda fun: fun, hp.host], ids=["traced", "host"])
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": NAMED},
        {"x0": dict.fromkeys(WRITTEN, 2.0)},
        {"bounds": NAMED, "args": (WRITTEN,)},
        {"bounds": NAMED, "args": (hp.each([WRITTEN, WRITTEN]),)},
    ],
    ids=["box", "x0", "args", "rows"],
)
def test_a_dict_keeps_the_order_in_which_it_was_written(wrap, options):
    found = hp.minimize(wrap(by_place), algorithm="local", **options).best()
    assert list(found.x) == list(found.at_bounds) == list(WRITTEN)
    assert found.x == pytest.approx(WRITTEN, abs=1e-5)
    assert str(found).index("tau") < str(found).index("amplitude")


def test_the_order_survives_jit_and_files_and_pairs_with_the_users_own_dict(tmp_path):
    def loss(p):
        return by_place(p[0]) + sum(jax.tree.leaves(jax.tree.map(jnp.subtract, p[0], WRITTEN))) ** 2

    found = jax.jit(lambda: hp.minimize(loss, x0=[WRITTEN], algorithm="de", max_evals=60))()
    found.save(tmp_path / "found.npz")
    for x in (found.x, hp.Result.load(tmp_path / "found.npz").x):
        assert list(x[0]) == list(WRITTEN) and loss(x) == pytest.approx(0)


def test_matrices_have_their_columns_in_that_order():
    first_is_half = LinearConstraint([[1, 0, 0]], -np.inf, 0.5)
    found = hp.minimize(by_place, NAMED, constraints=first_is_half, algorithm="local")
    assert found.x == pytest.approx(WRITTEN | {"tau": 0.5}, abs=1e-6)

    def residuals(p):
        return jnp.array([1, 10, 100]) * (jnp.array([*p.values()]) - 1)

    fit = hp.least_squares(residuals, NAMED, absolute_sigma=True, algorithm="local")
    np.testing.assert_allclose(np.diag(fit.covariance), [1, 1e-2, 1e-4])
    assert list(fit.stderr.values()) == pytest.approx([1, 0.1, 0.01])


def fit_decay(bounds):
    t = np.linspace(0, 3, 30)
    return hp.fit(lambda p, t: p[0] * jnp.exp(-p[1] * t), t, 2.5 * np.exp(-1.3 * t), bounds)


@pytest.mark.parametrize(
    "bounds",
    [([0, 1], [10, 20]), ((0, 1), (10, 20)), [[0, 0], [10, 20]], (np.zeros(2), np.array([8, 9]))],
)
def test_bounds_with_two_readings_are_refused_with_both(bounds):
    (a, b), (c, d) = np.array(bounds, float).tolist()
    with pytest.raises(ValueError) as caught:
        fit_decay(bounds)
    assert str([(a, b), (c, d)]) in str(caught.value) and str([(a, c), (b, d)]) in str(caught.value)


@pytest.mark.parametrize(
    "bounds",
    [([0, 1], [10, 5]), (0, [10, 20]), ((0, 5), (0, 10)), ([0, 0], [9, 9]), [(0, 3), (1, 20)]],
)
def test_bounds_with_one_reading_get_it(bounds):
    np.testing.assert_allclose(fit_decay(bounds).x, [2.5, 1.3], atol=1e-6)


def test_minimize_reads_lows_and_highs_but_takes_tuples_for_pairs():
    assert hp.Problem(jnp.sum, ([0, 1, 2], [3, 4, 5])).box.upper.tolist() == [3, 4, 5]
    assert hp.Problem(jnp.sum, ((0, 1), (10, 20))).box.upper.tolist() == [1, 20]
    with pytest.raises(ValueError, match="lows and highs"):
        hp.minimize(jnp.sum, ([0, 1], [10, 20]))


@pytest.mark.parametrize(
    ("bounds", "is_whole"),
    [
        ((1.7e9 + 10, 1.7e9 + 60), False),
        ((1.7e9, 1.7e9 + 600), False),
        ((1 + 1e-9, 1 + 3e-9), False),
        ((2**24, 2**24 + 9), True),
        ((0, 10**9), True),
    ],
)
def test_bounds_that_float32_cannot_resolve_are_refused(bounds, is_whole):
    options = {"bounds": [(0, 1), bounds], "integrality": [False, is_whole]}
    check(jnp.sum, **options)
    for call in (functools.partial(hp.minimize, hp.host(np.sum)), hp.AskTell):
        with pytest.raises(ValueError, match=r"x\[1\].*float64"):
            call(**options, dtype="float32")


def test_narrow_bounds_that_float32_resolves_are_accepted():
    with flags.in_precision(np.float32):
        check(jnp.sum, [(0.1, 0.1), (0.1, 0.1 + 1e-13), (1e-9, 2e-9), (300, 301)])
        check(jnp.sum, [(-(2**24), 2**24)], integrality=True)
    with pytest.raises(ValueError, match="float64 skips"):
        check(jnp.sum, [(2**53, 2**53 + 10)], integrality=True)


@pytest.mark.parametrize(
    ("fun", "options", "hint"),
    [
        (jnp.sum, {"maximize": True}, "^To maximise, return minus the value"),
        (jnp.sum, {"workers": -1}, "use_all_cores"),
        (lambda x: (x[0], {"extra": x}), {}, "has_aux=True"),
        (lambda x: x - 1, {}, "hp.least_squares"),
    ],
)
def test_hints(fun, options, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        hp.minimize(fun, BOX, **options)


def test_a_setting_that_would_wrap_round_is_refused():
    class Counted(Jitter):
        count: int = setting(1, traced=True)

    with flags.in_precision(np.float32), pytest.raises(ValueError, match="overflow int32"):
        check(jnp.sum, algorithm=Counted(count=2**40))
