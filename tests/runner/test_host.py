"""Objectives that run outside JAX: `host` and `AskTell`."""

import pickle

import jax
import numpy as np
import pytest
import scipy.optimize

import hedepso_jax as hp
from tests.counting import HostSpy

pytestmark = pytest.mark.usefixtures("strict_promotion")

BOUNDS = [(-2, 2)] * 3


class SimulatorError(Exception):
    pass


def test_a_host_function_is_called_once_for_each_charged_point(precision):
    spy = HostSpy(scipy.optimize.rosen)
    result = hp.minimize(hp.host(spy), BOUNDS, runs=3, max_evals=3001)
    assert len(spy.take()) == result.nfev.sum() and np.all(result.nfev <= 3001)
    assert np.all(result.njev == 0) and result.fun.max() < (
        1e-8 if precision == "float64" else 1e-2
    )


@pytest.mark.usefixtures("hedepso")
def test_a_vectorised_one_gets_rows_and_its_args():
    sizes = []

    def distance(points, centre, label, count):
        assert isinstance(points, np.ndarray) and (label, type(count)) == ("text", int)
        sizes.append(len(points))
        points -= centre  # writing to the input must do no harm
        return np.sum(points**2, axis=1)

    objective = hp.host(distance, vectorized=True)
    result = hp.minimize(objective, BOUNDS, args=(np.array([1, 0.5, 0]), "text", 3), max_evals=900)
    assert sum(sizes) == result.nfev and {50, 25, 3, 1} == set(sizes)
    np.testing.assert_allclose(result.x, [1, 0.5, 0], atol=1e-6)


def test_under_vmap_each_problem_is_charged_for_its_own_calls():
    spy = HostSpy(lambda x, a: np.sum((x - a) ** 2))
    result = jax.vmap(
        lambda a: hp.minimize(hp.host(spy), BOUNDS, args=(a,), target=0.01, max_evals=900)
    )(np.array([0.0, 1.0, 5.0]))
    assert len(spy.take()) == result.nfev.sum() and len(set(result.nfev.tolist())) > 1


def fails_at(x, countdown, error):
    countdown.discard(max(countdown, default=0))
    if not countdown:
        raise error
    return np.sum(x**2)


@pytest.mark.parametrize("call", [1, 60, 810], ids=["start", "search", "polish"])
def test_an_exception_reaches_the_user_as_itself(call):
    error = SimulatorError("diverged")
    with pytest.raises(SimulatorError) as raised:
        hp.minimize(
            hp.host(fails_at),
            BOUNDS,
            args=(set(range(call)), error),
            algorithm="hedepso",
            max_evals=1000,
        )
    assert raised.value is error and raised.traceback[-1].name == "fails_at"


def test_ctrl_c_inside_the_function_keeps_the_best_so_far():
    result = hp.minimize(hp.host(fails_at), BOUNDS, args=(set(range(60)), KeyboardInterrupt()))
    assert (result.status, result.nfev) == (hp.Status.INTERRUPTED, 59)
    assert result.fun == pytest.approx(np.sum(result.x**2))


def returns(x, output):
    return output()


@pytest.mark.parametrize(("output", "message"), [(lambda: None, "None"), (lambda: [1, 2], "shape")])
def test_a_bad_output_is_named(output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        hp.minimize(hp.host(returns), BOUNDS, args=(output,), algorithm="hedepso-node")


@pytest.mark.parametrize("is_constrained", [False, True])
def test_ask_and_tell_make_the_run_of_minimize(precision, is_constrained, no_trial):
    def limit(x):
        return np.array([x[0] + x[1] - 1, -x[2]])

    options = {"seed": 4, "max_evals": 1500, "x0": [0, 0, 0], "integrality": [0, 0, 1]}
    if is_constrained:
        options["algorithm"] = hp.HeDEPSO(accompany="independent", polish=None)
    spy, asked = HostSpy(scipy.optimize.rosen), []
    constraints = hp.Constraints(hp.host(limit)) if is_constrained else None
    whole = hp.minimize(hp.host(spy), BOUNDS, constraints=constraints, **options)
    search = hp.AskTell(BOUNDS, constrained=is_constrained, **options)
    while not search.done:
        points = search.ask()
        asked.extend(points)
        limits = [limit(x) for x in points] if is_constrained else None
        search.tell([scipy.optimize.rosen(x) for x in points], inequalities=limits)
    np.testing.assert_array_equal(asked, spy.take()[: len(asked)])
    result = search.result()
    assert (result.nfev, result.nit) == (len(asked), whole.nit) and result.nfev > 1100
    assert result.fun == whole.fun if is_constrained else result.fun >= whole.fun


def test_a_pickled_search_goes_on_alike():
    search = hp.AskTell(BOUNDS, max_evals=500)
    search.tell(search.ask()[:, 0])
    copy = pickle.loads(pickle.dumps(search))
    for each in (search, copy):
        each.tell(each.ask()[:, 1])
    np.testing.assert_array_equal(copy.ask(), search.ask())


@pytest.mark.usefixtures("hedepso")
def test_misuse_of_ask_and_tell_loses_nothing():
    search = hp.AskTell(BOUNDS, max_evals=50)
    with pytest.raises(RuntimeError, match="ask"):
        search.tell([1.0])
    points = search.ask()
    with pytest.raises(ValueError, match="50 points"):
        search.tell([1.0])
    with pytest.raises(ValueError, match="constrained=True"):
        search.tell(points[:, 0], inequalities=points)
    np.testing.assert_array_equal(search.ask(), points)
    assert search.result().status == hp.Status.RUNNING
    search.tell(np.where(points[:, 0] < 0, np.nan, points[:, 0]))
    assert search.done and search.result().fun == points[points[:, 0] >= 0, 0].min()
    with pytest.raises(RuntimeError, match="over"):
        search.ask()


@pytest.mark.parametrize("precision", ["float32"], indirect=True)
def test_args_reach_a_host_function_as_the_objects_they_are(precision):
    def loss(x, times, log):
        log.append(times)
        return x[0] ** 2

    times, log = 1.7e9 + np.arange(60.0), []
    result = hp.minimize(hp.host(loss), BOUNDS, args=(times, log), algorithm="de", max_evals=99)
    assert len(log) == result.nfev and all(seen is times for seen in log)
