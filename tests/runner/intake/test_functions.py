"""Frozen noise, the order of keys, bounds that a precision cannot resolve, and hints."""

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
def test_frozen_noise_gives_a_warning(name):
    np.random.seed(0)
    check(lambda x: bowl(x, np.ones(3)))  # the same trace, but for its constants
    for call in (check, lambda g: check(jnp.sum, constraints=hp.Constraints(g))):
        with pytest.warns(hp.HeDEPSOWarning, match=r"frozen draw.*hp\.host") as caught:
            call(noises()[name])
        assert [warning.filename for warning in caught] == [__file__]


def test_frozen_noise_gives_a_warning_inside_jit():
    with pytest.warns(hp.HeDEPSOWarning, match="frozen draw") as caught:
        jax.eval_shape(lambda: hp.minimize(noises()["numpy"], BOX, algorithm="de"))
    assert [warning.filename for warning in caught] == [__file__]


def test_fixed_draws_and_host_functions_give_none():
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


def test_an_algorithm_that_draws_from_numpy_gives_a_warning():
    check(jnp.sum, algorithm=Jitter())
    for call in (functools.partial(check, jnp.sum), hp.AskTell):
        with pytest.warns(hp.HeDEPSOWarning, match=r"Jitter.*context\.random"):
            call(BOX, algorithm=Jitter(draws="numpy"))


KEYS = ("tau", "amplitude", "offset")
NAMED = hp.Box(dict.fromkeys(KEYS, 0), dict.fromkeys(KEYS, 1))


def by_name(p):
    return p["tau"] + 2 * p["amplitude"] + 3 * p["offset"]


def by_place(p):
    first, second, third = p.values()
    return first + 2 * second + 3 * third


@pytest.mark.parametrize(
    "call",
    [
        lambda: check(by_place, NAMED),
        lambda: check(hp.host(by_place), NAMED),
        lambda: check(by_name, NAMED, constraints=LinearConstraint([[1, 0, 0]], -np.inf, 0.7)),
        lambda: check(by_name, NAMED, constraints=hp.Constraints(by_place)),
        lambda: check(lambda p: by_place(p[0]), hp.Box([dict.fromkeys(KEYS, 0)], 1)),
        lambda: check(
            lambda x, d: x[0] * by_place(d), args=(dict(zip(KEYS, (1, 2, 3), strict=True)),)
        ),
    ],
)
def test_a_function_that_depends_on_the_order_of_keys_gives_a_warning(call):
    with pytest.warns(hp.HeDEPSOWarning, match=r"\['amplitude', 'offset', 'tau'\] in place of"):
        call()


def test_where_the_order_does_not_matter_there_is_no_warning():
    check(by_name, NAMED, constraints=LinearConstraint([[1, 1, 1]], -np.inf, 0.7))
    check(lambda p: sum(v**2 for v in p.values()), NAMED)
    jax.eval_shape(lambda c: check(lambda p: sum(c * v for v in p.values()), NAMED), 1.0)
    check(hp.host(by_name), NAMED)
    check(by_place, hp.Box(dict.fromkeys(sorted(KEYS), 0), 1))
    assert NAMED.layout.unflatten(np.arange(3)) == {"amplitude": 0, "offset": 1, "tau": 2}


@pytest.mark.parametrize(
    ("bounds", "is_whole"),
    [((1.7e9 + 10, 1.7e9 + 60), False), ((1 + 1e-9, 1 + 3e-9), False), ((2**24, 2**24 + 9), True)],
)
def test_bounds_that_float32_cannot_resolve_are_refused(bounds, is_whole):
    options = {"bounds": [(0, 1), bounds], "integrality": [False, is_whole]}
    check(jnp.sum, **options)
    with flags.in_precision(np.float32):
        for call in (functools.partial(hp.minimize, hp.host(np.sum)), hp.AskTell):
            with pytest.raises(ValueError, match=r"x\[1\].*float64"):
                call(**options)


def test_bounds_that_float32_hardly_resolves_give_a_warning():
    with flags.in_precision(np.float32):
        check(jnp.sum, [(0.1, 0.1), (0.1, 0.1 + 1e-13), (1e-9, 2e-9), (300, 301)])
        check(jnp.sum, [(-(2**24), 2**24)], integrality=True)
        with pytest.warns(hp.HeDEPSOWarning, match="coarse.*float64"):
            check(jnp.sum, [(1.7e9, 1.7e9 + 600)])
        with pytest.warns(hp.HeDEPSOWarning, match="skips whole numbers.*float64"):
            check(jnp.sum, [(0, 10**9)], integrality=True)
    with pytest.raises(ValueError, match="float64 skips"):
        check(jnp.sum, [(2**53, 2**53 + 10)], integrality=True)


@pytest.mark.parametrize(
    ("fun", "options", "hint"),
    [
        (jnp.sum, {"maximize": True}, "minus the value"),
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
