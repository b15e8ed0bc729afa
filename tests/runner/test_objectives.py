"""Extras, noise and rows, crossed with each way of searching."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from tests.counting import assert_same_bits, compilations

BOX = [(-6, 6)] * 3
CENTRE = np.array([1.0, -2.0, 0.5])
CENTRES = np.array([[1.0, -2.0, 0.5], [3.0, 0.0, -1.0], [-4.0, 2.0, 2.0]])


def bowl(x, centre):
    return ((x - centre) ** 2).sum()


def with_extras(x, centre):
    return bowl(x, centre), {"gap": x - centre, "name": "bowl"}


def shaken(x, key, centre):
    return bowl(x, centre) + 0.5 * jax.random.normal(key)


def everything(x, key, centre):
    return bowl(x, centre) + 1e-3 * jax.random.normal(key), x - centre


def solve(fun, centre=CENTRE, **options):
    return hp.minimize(fun, BOX, args=(centre,), **{"max_evals": 2000, **options})


def inside_jit(fun, centre, **options):
    return jax.jit(lambda centre: solve(fun, centre, **options))(centre)


WAYS = {
    "default": lambda f, c, **o: solve(hp.noisy(f), c, **o),
    "plus": lambda f, c, **o: solve(hp.noisy(f), c, algorithm="hedepso-plus", **o),
    "rival": lambda f, c, **o: solve(hp.noisy(f), c, algorithm="dmsdl-pso", **o),
    "host": lambda f, c, **o: solve(hp.noisy(hp.host(f)), c, **o | {"max_evals": 1000}),
    "batches": lambda f, c, **o: solve(
        hp.host(hp.noisy(jax.jit(jax.vmap(f, (0, 0, None)))), vectorized=True), c, **o
    ),
    "jit": lambda f, c, **o: inside_jit(hp.noisy(f), c, **o),
    "population": lambda f, c, **o: solve(hp.noisy(f), c, spread="population", **o),
    "constraint": lambda f, c, **o: solve(
        hp.noisy(f), c, constraints=hp.Constraints(lambda x, c: bowl(x, c) - 4), **o
    ),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.thorough("default", "host", "jit")
def test_all_three_at_once(way):
    found = WAYS[way](everything, hp.each(CENTRES), runs=2, has_aux=True)
    assert found.fun.shape == (3, 2) and found.success.all()
    assert np.abs(found.x - CENTRES[:, None]).max() < 0.1
    np.testing.assert_allclose(found.aux, found.x - CENTRES[:, None], atol=1e-12)
    np.testing.assert_allclose(found.fun, (found.aux**2).sum(axis=-1), atol=1e-3)
    assert len(np.unique(found.fun)) == 6 and found.nfev.max() <= 2000
    assert found.best()[1].aux.shape == (3,)


# Extras.


def test_the_extras_are_those_at_the_answer_and_new_data_compile_nothing():
    solve(with_extras, has_aux=True)
    with compilations() as compiled:
        found = solve(with_extras, CENTRE + 9, has_aux=True)
    assert not compiled and found.aux["name"] == "bowl"
    assert found.aux["gap"].tolist() == [-4, -1, -3.5]


def test_a_host_functions_extras_may_be_anything_and_their_call_is_counted():
    calls = []

    def simulate(x, centre):
        calls.append(x)
        return bowl(x, centre), {"log": f"call {len(calls)}", "trace": np.zeros(len(calls))}

    found = solve(hp.host(simulate), has_aux=True, runs=2, algorithm="de", max_evals=100)
    assert found.nfev.tolist() == [100, 100] and len(calls) == 200
    assert found.aux["log"].tolist() == ["call 199", "call 200"]
    assert found.aux["trace"][1].shape == (200,) and np.all(calls[-1] == found.x[1])


def test_a_failure_in_the_last_call_loses_only_the_extras():
    budget = iter(range(99))
    fun = hp.host(lambda x, centre: (bowl(x, centre), next(budget)))
    with pytest.warns(hp.HeDEPSOWarning, match="aux is None"):
        found = solve(fun, has_aux=True, algorithm="de", max_evals=100)
    assert found.aux is None and found.success


@pytest.mark.thorough
def test_the_derivative_of_the_extras_of_each_row_follows_its_answer():
    def total(scale):
        def fun(x, centre):
            return bowl(x, centre), x**2

        return solve(fun, hp.each(scale * CENTRES), has_aux=True).aux.sum()

    assert jax.grad(total)(1.0) == pytest.approx(2 * np.sum(CENTRES**2))


# Noise.


@pytest.mark.thorough("float64")
def test_a_noisy_answer_is_near_the_centre_and_its_value_is_unbiased(precision):
    found = solve(hp.noisy(shaken), runs=32, max_evals=30_000)
    distance = np.linalg.norm(found.x - CENTRE, axis=1)
    # Of 400 runs, half end within 0.045, nine in ten within 0.095, and the worst at 0.21.
    assert np.all(np.quantile(distance, [0.5, 0.9, 1]) < [0.07, 0.15, 0.25])
    assert np.all(found.nfev == 30_000) and not found.njev.any()
    # 1,200 draws of deviation 0.5 make each mean. The luckiest draw would be near -2.
    errors = (found.fun - distance**2) / (0.5 / 1200**0.5)
    assert abs(errors.mean()) < 3 / 32**0.5 and 0.6 < errors.std() < 1.4


def test_every_evaluation_has_a_new_key_and_fun_is_the_mean_of_the_last_ones():
    draws = []

    def simulate(x, key, centre):
        words = np.asarray(jax.random.key_data(key))
        draws.append((x, tuple(words), bowl(x, centre) + np.random.default_rng(words).normal()))
        return draws[-1][2]

    found = solve(hp.noisy(hp.host(simulate)), max_evals=1000, runs=2, target=-1.0)
    points, keys, values = zip(*draws, strict=True)
    assert len(set(keys)) == len(keys) == found.nfev.sum() == 2000
    # A tenth of what the search left: 400, and part of a generation.
    (count,) = (n for n in range(40, 50) if abs(np.mean(values[-n:]) - found.fun[1]) < 1e-12)
    assert np.all(np.array(points[-count:]) == found.x[1])
    assert min(values) < -1 and np.all(found.status == hp.Status.FINISHED)


def test_noise_with_every_kind_of_variable():
    def simulate(p, key):
        terms = jnp.log10(p["rate"]) + 5, p["layers"] - 2, p["bore"] - 8, p["shift"] - 30, p["edge"]
        noise = 0.2 * jax.random.normal(key)
        return sum(term**2 for term in terms) + p["edge"] - 2 * jnp.cos(p["phase"] - np.pi) + noise

    bounds = {
        "rate": hp.Log(1e-9, 1),
        "layers": hp.Integer(1, 5),
        "bore": hp.Choice([6.3, 8, 12.5]),
        "shift": hp.Free(0, 10),
        "phase": hp.Periodic(-np.pi, np.pi),
        "edge": (0, 1),
        "fixed": (3, 3),
    }
    found = hp.minimize(hp.noisy(simulate), bounds, max_evals=20_000, target=-1.8)
    assert found.status == hp.Status.TARGET_REACHED and abs(found.fun + 2) < 0.1
    assert (found.x["layers"], found.x["bore"], found.x["fixed"]) == (2, 8, 3)


def test_a_noisy_search_that_stops_resumes(tmp_path):
    options = {"checkpoint": tmp_path / "run"}
    solve(hp.noisy(shaken), callback=lambda so_far: so_far.nfev > 500, **options)
    for _ in range(2):
        assert_same_bits(solve(hp.noisy(shaken), **options), solve(hp.noisy(shaken)))


def test_a_study_of_a_noisy_problem_stores_means():
    problem = hp.Problem(hp.noisy(shaken), BOX, (CENTRE,), optimum=0, name="shaken")
    runs = hp.studies.run(hp.studies.Study(problem, "de", runs=2, max_evals=5000)).runs
    assert np.all(np.abs(runs.value) < 0.3) and runs.nfev.tolist() == [5000] * 2


# Rows.


@pytest.mark.usefixtures("hedepso")
def test_a_row_does_not_depend_on_the_others_and_a_new_count_compiles_nothing():
    centres = np.random.default_rng(0).uniform(-5, 5, (150, 3))
    few = solve(bowl, hp.each(centres[:1]), history=2)
    with compilations() as compiled:
        many = solve(bowl, hp.each(jax.device_put(centres)), history=2)
        twins = solve(bowl, hp.each([CENTRE, CENTRE]), history=2, runs=2)
    assert not compiled and many.history.fun.shape == (150, 2)
    np.testing.assert_allclose(many.x, centres, atol=1e-6)
    assert_same_bits(many[:1], few)
    assert len(np.unique(twins.history.fun[..., 0])) == 4


def test_rows_come_as_they_were_written():
    seen = []

    def simulate(x, shared, data):
        seen.append((shared, data["row"]))
        return float(x[0])

    shared, rows = {"b": 1, "a": "text"}, [{"n": 2**40, "y": [1.5, 2]}, {"n": 7, "y": [3, 4]}]
    args = shared, {"row": hp.each(rows)}
    hp.minimize(hp.host(simulate), [(0, 1)], args=args, algorithm="de", max_evals=10)
    assert all(given is shared for given, _ in seen) and len(seen) == 20
    assert [(row["n"], row["y"].tolist()) for _, row in seen[::10]] == [
        (2**40, [1.5, 2]),
        (7, [3, 4]),
    ]


def test_each_row_starts_from_its_own_point_or_its_own_earlier_runs():
    def first_population(x0, **options):
        return solve(bowl, hp.each(CENTRES), x0=x0, algorithm="de", max_evals=30, **options)

    earlier = first_population(hp.each(CENTRES + 0.01))
    assert np.all(earlier.x == CENTRES + 0.01)
    later = first_population(earlier, runs=2)
    assert np.all(later.x[:, 0] == earlier.x) and np.all(later.fun[:, 1] > 0.01)
    assert np.all(first_population(later, seed=1).x == earlier.x)


@pytest.mark.parametrize("centre", [CENTRE, hp.each(CENTRES)], ids=["runs", "rows"])
def test_a_checkpoint_with_more_runs_computes_only_the_new_ones(tmp_path, centre):
    calls = []
    fun = hp.host(lambda x, centre: calls.append(None) or bowl(x, centre))
    options = {"algorithm": "de", "max_evals": 90, "checkpoint": tmp_path / "run"}
    solve(fun, centre, **options)
    first = len(calls)
    more = solve(fun, centre, runs=3, **options)
    assert len(calls) - 1 == 3 * first == more.nfev.sum()  # one call checks the function
    assert_same_bits(more, solve(fun, centre, runs=3, **options | {"checkpoint": None}))
    with pytest.raises(ValueError, match=r"runs \(3 there, 2 here"):
        solve(fun, centre, runs=2, **options)


def test_fused_blocks_mix_saved_and_new_runs_and_know_their_rows(tmp_path):
    options = {"history": 2, "checkpoint": tmp_path / "run"}
    solve(bowl, hp.each(CENTRES), callback=lambda so_far: so_far.nfev[2] > 500, **options)
    more = solve(bowl, hp.each(CENTRES), runs=30, **options)
    assert_same_bits(more, solve(bowl, hp.each(CENTRES), runs=30, history=2))
    with pytest.raises(ValueError, match=r"rows of hp\.each"):
        solve(bowl, hp.each(CENTRES[[0, 2, 1]]), runs=30, **options)


def test_rows_that_float32_would_spoil_are_refused():
    times = hp.each(1.7e9 + np.arange(3.0))
    with pytest.raises(ValueError, match="cannot hold"):
        solve(lambda x, t: bowl(x, t - 1.7e9), times, algorithm="de", dtype="float32")


def test_without_jit_the_function_gets_its_key_and_its_row():
    with jax.disable_jit():
        found = solve(
            hp.noisy(everything), hp.each(CENTRES[:2]), has_aux=True, algorithm="de", max_evals=45
        )
    np.testing.assert_allclose(found.aux, found.x - CENTRES[:2])
    np.testing.assert_allclose(found.fun, (found.aux**2).sum(axis=-1), atol=1e-2)


ROWS = hp.Problem(bowl, BOX, (hp.each(CENTRES),))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: solve(with_extras), "has_aux=True"),
        (lambda: solve(bowl, has_aux=True), r"\(value, extras\)"),
        (lambda: solve(with_extras, has_aux=True, max_evals=50), "at least 51"),
        (lambda: hp.minimize(ROWS, has_aux=True), "hp.Problem"),
        (lambda: inside_jit(hp.host(with_extras), CENTRE, has_aux=True), "shapes"),
        (lambda: solve(hp.noisy(shaken), max_evals=55), "at least 60"),
        (lambda: solve(hp.noisy(bowl)), r"fun\(x, key"),
        (lambda: solve(bowl, constraints=hp.Constraints(hp.noisy(jnp.sum))), "Only the objective"),
        (lambda: jax.grad(lambda c: solve(hp.noisy(shaken), c).fun)(CENTRE), "noisy"),
        (lambda: solve(bowl, (hp.each([1, 2]), hp.each([1, 2, 3]))), r"\[2, 3\]"),
        (lambda: solve(bowl, hp.each(CENTRES), x0=hp.each(CENTRES[:2])), "x0 has 2 rows"),
        (lambda: hp.each([np.zeros(2), np.zeros(3)]), "same shape"),
        (lambda: hp.each([]), "at least 1"),
        (lambda: hp.each(3.0), "one number"),
        (lambda: hp.each(["a.csv", "b.csv"]), "takes numbers"),
        (lambda: hp.Problem(jnp.dot, [(0, 1)], (hp.each(np.ma.masked_less(CENTRES, 0)),)), "mask"),
        (lambda: ROWS(CENTRE), "only hp.minimize"),
        (lambda: hp.studies.Study(ROWS, "de"), "only hp.minimize"),
        (lambda: hp.AskTell(BOX, x0=hp.each(CENTRES)), "Only hp.minimize"),
        (lambda: hp.minimize(jnp.sum, [(0, hp.each([1, 2]))]), "hp.each"),
    ],
)
@pytest.mark.usefixtures("hedepso")
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        make()
