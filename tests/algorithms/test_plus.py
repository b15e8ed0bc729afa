"""HeDE-PSO Plus: what it solves, what it is charged, and when it gives up on gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from tests.counting import HostSpy, Spy, assert_same_bits, compilations

PLUS = {"algorithm": "hedepso-plus"}
BOUNDS = [(-5, 4), (-3, 5), (-5, 5)]


def crate(x):
    return jnp.sum((x - 1) ** 2 + 10 * jnp.sin(jnp.pi * (x - 1)) ** 2)


def spent(result, cost=3):
    return np.asarray(result.nfev + (cost - 1) * result.njev)


@pytest.mark.parametrize(
    ("name", "published"), [("lennard_jones_13", -44.326801), ("mgh10", 87.945855171)]
)
@pytest.mark.thorough
def test_it_solves_what_the_papers_algorithm_cannot(name, published):
    target = published + 1e-6
    result = hp.minimize(hp.suites.applied(name), runs=16, target=target, **PLUS)
    assert np.sum(result.fun <= target) >= 15


@pytest.mark.parametrize("cost", [1, 3, 7])
@pytest.mark.thorough("3")
def test_every_gradient_is_counted_and_charged(cost):
    differentiated, valued = Spy(crate), Spy(crate)
    objective = jax.custom_vjp(lambda x: valued(x))
    objective.defvjp(lambda x: (differentiated(x), jax.grad(crate)(x)), lambda g, w: (w * g,))
    # Steps of one trial leave no point computed in vain.
    algorithm = hp.HeDEPSOPlus(gradient_cost=cost, block_size=1)
    for budget in (60, 61, 157, 1234):
        result = hp.minimize(objective, BOUNDS, algorithm=algorithm, max_evals=budget)
        gradients, values = differentiated.take().reshape(-1, 3), valued.take()
        assert (result.njev, result.nfev) == (len(gradients), len(gradients) + len(values))
        assert len(values) + cost * len(gradients) <= budget
        points = np.concatenate([gradients, values])
        assert np.all((np.transpose(BOUNDS)[0] <= points) & (points <= np.transpose(BOUNDS)[1]))
        assert result.fun == pytest.approx(float(jax.vmap(crate)(points).min()), abs=1e-12)
    assert cost * len(gradients) > 0.1 * budget


@pytest.mark.parametrize(
    "options", [{"polish": hp.BFGS()}, {"polish": hp.LBFGS(), "constraints": True}], ids=str
)
@pytest.mark.thorough
def test_every_polish_pays_for_its_gradients_too(options):
    algorithm = hp.HeDEPSOPlus(polish=options["polish"], gradient_cost=4, opening_share=0)
    limit = hp.Constraints(lambda x: 30 - x[0] - x[1]) if "constraints" in options else None
    valley = hp.suites.classic("rosenbrock", 10).fun
    result = hp.minimize(
        valley, [(-50, 50)] * 10, algorithm=algorithm, constraints=limit, max_evals=1000
    )
    assert result.njev > 5 and 800 < spent(result, 4) <= 1000


@pytest.mark.thorough
def test_history_and_checkpoints_follow_the_budget(tmp_path):
    options = {"runs": 3, "max_evals": 30_000, "history": 4, **PLUS}
    whole = hp.minimize(crate, BOUNDS, **options)
    assert np.all(whole.fun < 1e-20) and np.all(spent(whole) <= 30_000)
    # A quarter of the budget has bought fewer evaluations than that, since most had gradients.
    assert np.all((whole.history.nfev[:, 0] >= 2500) & (whole.history.nfev[:, 0] < 6000))
    seen = []
    options["checkpoint"] = tmp_path / "run"
    hp.minimize(crate, BOUNDS, callback=lambda r: seen.append(spent(r)) or len(seen) > 3, **options)
    assert 1000 < seen[-1].min() < 5000
    assert_same_bits(hp.minimize(crate, BOUNDS, **options), whole)


def test_real_valued_settings_compile_nothing():
    hp.minimize(crate, BOUNDS, max_evals=500, **PLUS)
    with compilations() as seen:
        other = hp.HeDEPSOPlus(opening_share=0.5, patience=5, gradient_cost=2)
        hp.minimize(crate, BOUNDS, algorithm=other, max_evals=700)
    assert not seen


@pytest.mark.thorough
def test_a_staircase_is_not_charged_for_useless_gradients():
    def stairs(x):
        return jnp.sum(jnp.floor(x + 0.5) ** 2)

    result = hp.minimize(stairs, [(-100, 80)] * 8, runs=4, **PLUS)
    assert np.all(result.fun == 0) and np.all(3 * result.njev < 0.1 * 80_000)


def test_without_autodiff_it_takes_no_gradient():
    spy = HostSpy(lambda x: np.sum((x - 1) ** 2))
    on_host = hp.minimize(hp.host(spy), BOUNDS, max_evals=3000, **PLUS)
    assert on_host.njev == 0 and on_host.nfev == len(spy.take()) and on_host.fun < 1e-10
    off = hp.minimize(crate, BOUNDS, algorithm=hp.HeDEPSOPlus(gradient="finite"))
    assert off.njev == 0 and off.fun < 1e-10


def test_forward_mode_integers_and_nan():
    def awkward(x):
        looped = jax.lax.while_loop(lambda y: y > 100, lambda y: y / 2, x[1])  # no reverse mode
        return jnp.where(x[2] < 0, jnp.nan, (x[0] - 2.3) ** 2 + (looped - 1) ** 2 + (x[2] - 1) ** 2)

    spy = Spy(awkward)
    result = hp.minimize(spy, BOUNDS, integrality=[1, 0, 0], max_evals=2000, **PLUS)
    assert result.njev > 100 and not np.any(spy.take()[:, 0] % 1)
    np.testing.assert_allclose(result.x, [2, 1, 1], atol=1e-7)


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
@pytest.mark.thorough
def test_it_works_inside_vmap_in_single_precision(precision):
    def solve(centre):
        return hp.minimize(lambda x: crate(x - centre), BOUNDS, max_evals=6000, **PLUS).x

    found = jax.vmap(solve)(jnp.array([0.0, 1.5]))
    np.testing.assert_allclose(found, [[1] * 3, [2.5] * 3], atol=1e-3)


@pytest.mark.thorough
def test_a_rate_far_below_its_upper_bound_is_found():
    def decay(rates):
        t = np.array([1e6, 3e6, 1e7])
        return jnp.sum((jnp.exp(-rates[:, None] * t) - np.exp(-2e-7 * t)) ** 2)

    def solved(algorithm):
        return np.sum(hp.minimize(decay, [(0, 1)] * 3, algorithm=algorithm, runs=16).fun < 1e-10)

    assert solved(hp.HeDEPSOPlus()) >= 12 and solved(hp.HeDEPSOPlus(logarithmic_share=0)) <= 6


@pytest.mark.parametrize("restarts", [True, False])
def test_points_that_have_met_are_drawn_again(restarts):
    algorithm = hp.HeDEPSOPlus(gradient="finite", restarts=restarts)
    result = hp.minimize(lambda x: 1 + jnp.sum(x**2), BOUNDS, algorithm=algorithm, history=200)
    diversity = np.asarray(result.history.diversity)
    assert (diversity[np.argmax(diversity < 1e-3) :].max() > 0.5) == restarts


@pytest.mark.parametrize(("size", "dim"), [(3, 1), (7, 5), (20, 3), (20, 30)])
@pytest.mark.thorough("7-5")
def test_the_lanes_serve_every_member_and_only_lower_it(size, dim):
    problem = hp.suites.classic("rastrigin", dim)
    plus = hp.HeDEPSOPlus(minima_count=size, restarts=False)

    def step(state, _):
        swarm = (state := plus.step(problem, state)[0]).minima.swarm
        return state, (swarm.target, swarm.score.value)

    state, (targets, values) = jax.lax.scan(step, plus.init(problem, 0, 10**6), length=600)
    assert set(targets.ravel().tolist()) == set(range(size))
    assert not np.any(np.diff(values, axis=0) > 0)
    members = state.minima.swarm.position
    np.testing.assert_allclose(jax.vmap(problem)(members), values[-1], atol=1e-12)


@pytest.mark.thorough
def test_the_best_points_descend_at_the_end_even_if_the_minima_lead():
    # With so few evaluations the points never catch up, but they are nearer the funnel's centre.
    rastrigin, centre = hp.suites.classic("rastrigin", 30).fun, np.linspace(-2, 2, 30)

    def worst(algorithm):
        options = {"runs": 8, "max_evals": 20_000, "algorithm": algorithm}
        return hp.minimize(lambda x: rastrigin(x - centre), [(-5, 4)] * 30, **options).fun.max()

    assert worst(hp.HeDEPSOPlus()) < 30 < worst(hp.HeDEPSOPlus(closing_steps=0))


def test_x0_descends_however_poor_its_value():
    def well(x):
        return jnp.sum(x**2) / 25 - 5 * jnp.exp(-jnp.sum((x - 4) ** 2) / 0.02)

    assert hp.minimize(well, [(-5, 5)] * 5, x0=[4.1] * 5, max_evals=5000, **PLUS).fun < -1.8


@pytest.mark.thorough
def test_points_are_not_drawn_again_while_their_violation_falls():
    equal = hp.Constraints(equalities=lambda x: x - np.array([10, 20, 30]), tolerance=1e-4)
    algorithm = hp.HeDEPSOPlus(polish=None)
    result = hp.minimize(lambda x: 0 * x[0], [(0, 100)] * 3, constraints=equal, algorithm=algorithm)
    assert result.success


def test_whole_numbers_get_no_gradients():
    result = hp.minimize(crate, BOUNDS, integrality=True, max_evals=2000, **PLUS)
    assert (result.njev, result.nfev, result.fun) == (0, 2000, 0)


@pytest.mark.parametrize(
    ("algorithm", "penalty"),
    [(hp.HeDEPSOPlus(gradient="finite"), 1e10), (hp.algorithm("l-srtde"), jnp.nan)],
    ids=["plus", "l-srtde"],
)
@pytest.mark.thorough
def test_ties_in_a_wide_forbidden_region_do_not_flush_out_the_good_points(algorithm, penalty):
    def orthant(x):
        return jnp.where((x < 0).any(), penalty, jnp.sum((x + 1) ** 2))

    result = hp.minimize(orthant, [(-5, 5)] * 5, algorithm=algorithm, runs=4)
    np.testing.assert_allclose(result.fun, 5, atol=1e-3)
