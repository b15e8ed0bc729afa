"""No result is a lucky draw: not if the noise was not declared, nor if the search was stopped."""

import os
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp

BOX = [(-6, 6)] * 3


def bowl(x):
    return np.sum((x - 1) ** 2, axis=-1)


class Simulator:
    """Its mean is `bowl`, and it keeps its own generator and its own count."""

    def __init__(self, kind="normal"):
        self.kind, self.random, self.calls = kind, np.random.default_rng(0), 0

    def __call__(self, x, *key):
        self.calls += len(np.atleast_2d(x))
        if self.kind == "counts":
            return float(self.random.poisson(bowl(x) + 1)) - 1
        if self.kind == "failing" and x[0] > 1.5:
            return np.nan
        return bowl(x) + self.random.normal(size=np.shape(x)[:-1])


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("normal", {}),
        ("normal", {"algorithm": "auto"}),
        ("counts", {}),
        ("failing", {}),
        ("batch", {}),
    ],
)
def test_a_simulator_that_turns_out_to_be_noisy_is_averaged(kind, options):
    simulator = Simulator(kind)
    found = hp.minimize(hp.host(simulator, kind == "batch"), BOX, max_evals=3000, **options)
    # The mean has 120 draws, each with a deviation of about 1.
    assert bowl(found.x) < 0.5 and abs(found.fun - bowl(found.x)) < 0.4
    assert found.nfev == simulator.calls == 3000


@pytest.mark.usefixtures("hedepso")
def test_what_noise_rules_out_is_refused_with_the_cause():
    with pytest.raises(ValueError, match=r"two values at one point.*misleads a descent"):
        hp.minimize(hp.host(Simulator()), BOX, algorithm="local")
    with pytest.raises(ValueError, match=r"two values at one point.*max_evals"):
        hp.minimize(hp.host(Simulator()), BOX, max_evals=100)
    with pytest.raises(ValueError, match=r"two values at one point.*Fix the seed"):
        hp.least_squares(hp.host(Simulator()), BOX)


def test_a_sum_in_another_order_is_no_noise():
    random = np.random.default_rng(0)

    def shuffled(x):
        return float(
            random.permutation(np.outer(np.linspace(0, 1, 99), (x - 1) ** 2).ravel()).sum()
        )

    assert hp.minimize(hp.host(shuffled), BOX, algorithm="local").x == pytest.approx(1, abs=1e-6)


def test_a_simulator_that_rounds_to_float32_still_has_slopes(new_user):
    t = np.linspace(0, 3, 20)

    def all_along(p, t):
        return np.float32(p[0]) * np.exp(-np.float32(p[1]) * t.astype(np.float32))

    def in_part(p, t):
        return p[0] * np.asarray(jnp.exp(-p[1] * t), float)

    for model in (all_along, in_part):
        found = hp.fit(hp.host(model), t, 2.5 * np.exp(-1.3 * t), [(0, 9)] * 2)
        assert found.x == pytest.approx([2.5, 1.3], abs=1e-3) and found.nfev < 2000
    disc = hp.Constraints(hp.host(lambda x: float(jnp.sum(jnp.asarray(x) ** 2) - 2)))
    found = hp.minimize(jnp.sum, [(-5, 5)] * 2, constraints=disc, max_evals=1000)
    assert found.fun == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize(
    "function",
    [lambda x: 1e9 + bowl(x), lambda x: np.abs(x - 1).sum(), lambda x: np.sin(300 * x).sum(), bowl],
    ids=["offset", "kink", "quick", "zero"],
)
@pytest.mark.parametrize("x0", [[1, 1, 1], [0, 0, 0], [-6, 0.3, 6]], ids=str)
def test_one_that_does_not_stays_in_float64(new_user, function, x0):
    found = hp.minimize(hp.host(function), BOX, x0=x0, algorithm="local", max_evals=40)
    assert found.x.dtype == np.float64


@pytest.mark.parametrize(
    "wrap", [hp.host, lambda f: hp.noisy(hp.host(f))], ids=["found", "declared"]
)
def test_a_simulator_with_a_generator_of_its_own_resumes(wrap, tmp_path):
    simulator, options = Simulator(), {"max_evals": 3000, "checkpoint": tmp_path / "run"}
    hp.minimize(wrap(simulator), BOX, callback=lambda so_far: so_far.nfev > 1000, **options)
    found = hp.minimize(wrap(simulator), BOX, **options)
    assert found.nfev == 3000 < simulator.calls < 3100 and abs(found.fun - bowl(found.x)) < 0.4


def test_an_edit_that_is_far_beyond_the_noise_is_refused(tmp_path):
    simulator, options = Simulator(), {"max_evals": 3000, "checkpoint": tmp_path / "run"}
    hp.minimize(hp.host(simulator), BOX, callback=lambda so_far: so_far.nfev > 1000, **options)
    with pytest.raises(ValueError, match="its objective gave"):
        hp.minimize(hp.host(lambda x: simulator(x) + 100), BOX, **options)


def noisy_bowl(x, key, centre=1.0):
    return jnp.sum((x - centre) ** 2) + jax.random.normal(key)


@pytest.mark.parametrize("is_host", [False, True])
def test_a_search_that_is_stopped_reports_a_mean_of_new_draws(is_host):
    simulator = Simulator()
    found = hp.minimize(
        hp.host(simulator) if is_host else hp.noisy(noisy_bowl),
        BOX,
        runs=8,
        max_evals=5000,
        callback=lambda so_far: so_far.nfev.min() > 1500,
    )
    assert np.all(found.status == hp.Status.STOPPED_BY_CALLBACK)
    # Each has 60 draws, where the luckiest draw would be low by 2 or more.
    assert np.abs(found.fun - bowl(found.x)).max() < 0.55
    assert simulator.calls == is_host * found.nfev.sum()


@pytest.mark.usefixtures("hedepso")
def test_so_does_each_row_at_a_time_limit():
    centres = np.array([-3.0, 3.0])
    found = hp.minimize(hp.noisy(noisy_bowl), BOX, args=(hp.each(centres),), max_seconds=0)
    assert np.all(found.status == hp.Status.TIME_LIMIT) and np.all(found.nfev == 50 + 10)
    assert found.fun == pytest.approx(np.sum((found.x - centres[:, None]) ** 2, axis=1), abs=1.3)


def test_after_ctrl_c_the_value_is_not_known():
    def interrupt(so_far):
        os.kill(os.getpid(), signal.SIGINT)

    found = hp.minimize(hp.noisy(noisy_bowl), BOX, callback=interrupt)
    assert found.status == hp.Status.INTERRUPTED and np.isnan(found.fun) and not found.success
