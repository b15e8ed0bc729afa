"""What every algorithm owes the core, and gets from it."""

import collections
import dataclasses
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hedepso_jax as hp
from hedepso_jax.algorithms.registry import descriptions
from hedepso_jax.runner import choice, runs
from hedepso_jax.runner.compiling.workload import Workload
from hedepso_jax.runner.devices.placement import Placement
from hedepso_jax.runner.job import Leg, make_job
from tests.counting import HostSpy, assert_same_bits

NAMES = [name for name in descriptions() if name != "local"]
SCHEDULED = [name for name in NAMES if name != "auto"]  # whose state has one population
ENTRIES = Path(__file__).parents[1] / "data" / "checkpoint-v1-entries.json"
every_algorithm = pytest.mark.parametrize("name", NAMES)

# A fixed variable, an integer, and two real ones in a box that does not hold the origin.
BOUNDS = np.array([(2, 2), (0, 6), (1, 5), (1, 5)], float)
MIXED = {"integrality": [0, 1, 0, 0], "x0": [2, 6, 4, 4], "history": 4, "tol": 0}


def awkward(x, hopeless):
    """Lowest at (2, 2, 2, 2) within the constraint, with NaN and infinity on either side."""
    value = (x[1] - 2.4) ** 2 + (x[2] - 1.5) ** 2 + (x[3] - 1.5) ** 2
    return np.nan if hopeless or x[2] > 4.5 else np.inf if x[3] > 4.5 else value


def constraint(x):
    return 4 - x[2] - x[3]


def small(name):
    """The defaults, but for a population that would take most of a test's budget."""
    algorithm = hp.algorithm(name)
    return algorithm if algorithm.size(4) <= 100 else hp.algorithm(name, population_size=100)


@every_algorithm
@pytest.mark.usefixtures("strict_promotion")
@pytest.mark.thorough(
    "hedepso",
    "auto",
    "hedepso-plus",
    "hedepso-nols",
    "dmsdl-pso",
    "fmpso",
    "xpso",
    "dmoa",
    "jade",
    "de",
    "l-shade",
    "l-srtde",
    "rdex",
    "cma-es",
)
def test_budget_nan_constraints_integers_history_and_checkpoints(name, tmp_path):
    spy, algorithm, budget = HostSpy(awkward), small(name), 3001

    def solve(hopeless=False, **options):
        options = {"algorithm": algorithm, "max_evals": budget, **MIXED, **options}
        limit = hp.Constraints(constraint)
        return hp.minimize(hp.host(spy), BOUNDS, args=(hopeless,), constraints=limit, **options)

    result, points = solve(), spy.take()
    assert len(points) == result.nfev <= budget
    assert result.nfev == budget or algorithm.polish is not None or name == "auto"
    assert np.all((BOUNDS[:, 0] <= points) & (points <= BOUNDS[:, 1])) and not np.any(
        points[:, 1] % 1
    )
    values = np.array([awkward(x, False) for x in points])
    assert np.isnan(values).any() and np.isinf(values).any()
    assert result.fun == np.nanmin(values[constraint(points.T) <= 0]) == awkward(result.x, False)
    assert result.violation == 0 and (result.success or name == "auto")  # which wants more evidence
    assert result.x[1] == 2 and result.fun < 0.66 + 0.15
    for spent, best in zip(result.history.nfev, result.history.fun, strict=True):
        assert best == np.nanmin(values[:spent][constraint(points[:spent].T) <= 0])
    assert np.isfinite(result.history.diversity).all()

    path = tmp_path / "run"
    stopped = solve(checkpoint=path, callback=lambda so_far: so_far.nfev > 1000)
    assert 1000 < stopped.nfev < 1500
    # Users' files hold these entries. To change one, raise the format's version and migrate them.
    with np.load(path) as saved:
        entries = {key: f"{array.dtype}{list(array.shape)}" for key, array in saved.items()}
    # Those of "auto" may change with its revision. Under constraints Plus now keeps no minima.
    pinned = json.loads(ENTRIES.read_text())
    kept = {key: form for key, form in pinned.get(name, {}).items() if ".minima." not in key}
    assert entries.pop("header") and (name == "auto" or entries == kept)
    before = spy.take()
    assert_same_bits(solve(checkpoint=path), result)
    checked, *after = spy.take()
    assert checked.tolist() in before.tolist()
    np.testing.assert_array_equal([*before, *after], points)

    failed = solve(hopeless=True, max_evals=400)
    assert failed.status == hp.Status.NOT_FINITE and len(spy.take()) == failed.nfev <= 400


@every_algorithm
@pytest.mark.thorough("de")
def test_every_kind_of_variable_with_noise_extras_and_rows(name):
    def simulate(p, key, centre):
        terms = jnp.log10(p["rate"]) + 5, p["shift"] - centre, p["bore"] - 8, p["layers"] - 2
        value = sum(term**2 for term in terms) + 1 - jnp.cos(p["phase"] - 3)
        return value + 0.01 * jax.random.normal(key), value

    bounds = {
        "rate": hp.Log(1e-9, 1),
        "shift": hp.Free(0, 10),
        "bore": hp.Choice([6.3, 8, 12.5]),
        "layers": hp.Integer(1, 5),
        "phase": hp.Periodic(-np.pi, np.pi),
    }
    options = {"algorithm": small(name), "max_evals": 12_000, "has_aux": True}
    found = hp.minimize(hp.noisy(simulate), bounds, args=(hp.each([3.0, -20.0]),), **options)
    assert found.success.all() and found.aux.max() < 0.01 and found.nfev.tolist() == [12_000] * 2
    np.testing.assert_allclose(found.fun, found.aux, atol=0.003)


def bumpy(x, centre):
    return jnp.where(x[0] > 4, jnp.nan, jnp.sum((x - centre) ** 2))


@pytest.mark.parametrize("name", SCHEDULED)
@pytest.mark.parametrize("precision", ["float32"], indirect=True)
@pytest.mark.thorough("hedepso", "hedepso-plus")
def test_steps_in_single_precision_under_vmap(name, precision):
    algorithm, budget = dataclasses.replace(small(name), polish=None), 1503

    def search(centre):
        problem = hp.Problem(bumpy, [(-5, 5)], (centre,))
        state = algorithm.init(problem, jax.random.key(0), budget)
        return jax.lax.scan(lambda state, _: algorithm.step(problem, state), state, length=400)

    state, info = jax.jit(jax.vmap(search))(np.array([1, np.nan, 1], precision))
    spent = info.nfev[:, -1] + (getattr(algorithm, "gradient_cost", 1) - 1) * state.ledger.njev
    assert info.fun.dtype == precision and info.fun[0, -1] < 1e-3 and spent[0] == budget
    assert spent.max() == budget and np.isfinite(state.position).all()
    # The run that is all NaN sits between two equal ones, and touches neither.
    jax.tree.map(lambda leaf: np.testing.assert_allclose(leaf[0], leaf[2], atol=1e-5), state)


def slow_parts(function, job, block):
    """Lower a function of a run as an accelerator would get it, and count what is slow there."""
    placement = Placement(tuple(jax.devices()), depth=4, is_vectorised=True)
    block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((8, *x.shape), x.dtype), block)
    job = placement.prepared(job)
    program = jax.jit(placement.over_block(function)).trace(job, block)
    text = program.lower(lowering_platforms=("cuda", "tpu")).as_text()
    assert not re.search(r"f64|callback|infeed|outfeed|stablehlo\.(send|recv|all_|coll)", text)
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "precision = [HIGHEST, HIGHEST]" in product
    # Each scatter also has an attribute, "#stablehlo.scatter".
    slow = r"(?<!#)stablehlo\.(while|scatter|sort|cholesky|triangular_solve)\b"
    return dict(collections.Counter(re.findall(slow, text)))


def job_of(problem, algorithm):
    job = make_job(hp.suites.get(problem), algorithm, 0, None, None, None, 0)
    return choice.surveyed(job, Workload(), jax.devices()[0], 8)


# What is left in each search, as benchmarks/accelerators/README.md explains.
USUAL = {"while": 1}
REMAINING = {
    "l-srtde": {"while": 1, "sort": 1},
    "rdex": {"while": 1, "sort": 1},
    "cma-es": {"while": 1, "cholesky": 1, "sort": 2, "scatter": 1},
    "hedepso-plus": {"while": 5, "sort": 1, "scatter": 3},
    "apso-dee": {"while": 1, "sort": 3, "scatter": 3},
    "dmsdl-pso": {"while": 5, "scatter": 3},
}


@pytest.mark.parametrize(
    ("name", "settings", "remaining"),
    [
        *((name, {}, REMAINING.get(name, USUAL)) for name in SCHEDULED),
        ("hedepso", {"adaptive": True, "accompany": "independent"}, USUAL),
        ("apso-dee", {"population_size": 256}, USUAL),
        ("l-srtde", {"population_size": 128}, USUAL),
    ],
)
@pytest.mark.parametrize("precision", ["float32"], indirect=True)
@pytest.mark.thorough("hedepso", "hedepso-plus", "l-srtde")
def test_the_search_suits_a_gpu_and_a_tpu(name, settings, remaining, precision):
    job = job_of("cec2017/f5", hp.algorithm(name, polish=None, **settings))
    assert slow_parts(runs.solve, job, np.int32(0)) == remaining


SQP = {"while": 2, "cholesky": 1, "triangular_solve": 1}


@pytest.mark.parametrize(
    ("polish", "problem", "remaining"),
    [
        (hp.BFGS(), "cec2017/f5", {"while": 6, "cholesky": 1}),
        (hp.LBFGS(), "cec2017/f5", {"while": 3, "scatter": 3}),
        (hp.LBFGS(gradient="forward"), "cec2017/f5", {"while": 3, "scatter": 3}),
        (hp.LBFGS(gradient="finite"), "cec2017/f5", {"while": 3, "scatter": 3}),
        (hp.BFGS(), "engineering/pressure_vessel", SQP),
        (hp.BFGS(gradient="finite"), "engineering/pressure_vessel", SQP),
    ],
    ids=["bfgs", "lbfgs", "lbfgs forward", "lbfgs finite", "sqp", "sqp finite"],
)
@pytest.mark.parametrize("precision", ["float32"], indirect=True)
@pytest.mark.thorough("float32-bfgs", "float32-sqp")
def test_the_polish_suits_a_gpu_and_a_tpu(polish, problem, remaining, precision):
    job = job_of(problem, hp.HeDEPSO(polish=polish))
    ledger = jax.eval_shape(runs.begin, job, np.int32(0)).state.ledger

    def by_itself(job, ledger):
        first = runs.follow(job, Leg.POLISH, ledger)
        return runs.advance(job, Leg.POLISH, [0], first, runs.UNLIMITED, runs.UNLIMITED)

    assert slow_parts(by_itself, job, ledger) == remaining


def test_a_faulty_algorithm_is_told_what_is_wrong():
    class Sideways(hp.Algorithm):
        def propose(self, state, context):
            return state.position.T

    class Forgetful(hp.Algorithm):
        def propose(self, state, context):
            return state.position

        def accept(self, state, proposal, score, context):
            state.replace(score=score)

    problem = hp.suites.classic("sphere", 3)
    with pytest.raises(ValueError, match=r"shape \(n, 3\)"):
        hp.minimize(problem, algorithm=Sideways())
    with pytest.raises(TypeError, match="must return from accept a state"):
        hp.minimize(problem, algorithm=Forgetful())


@pytest.mark.parametrize(
    ("move", "remedy"),
    [
        (lambda x: np.array(x), "Write jnp for np"),
        (lambda x: x if x[0, 0] < 0.5 else -x, r"jnp\.where"),
        (lambda x: x.__setitem__(0, 1), r"x\.at\[i\]\.set"),
        (lambda x: x[x[:, 0] > 0], r"hp\.where"),
        (lambda x: x * float(x[0, 0]), "in place of float"),
    ],
)
def test_an_algorithm_in_plain_numpy_is_told_its_line_and_the_remedy(move, remedy):
    class Naive(hp.Algorithm):
        def propose(self, state, context):
            return move(state.position)

    line = move.__code__.co_firstlineno
    with pytest.raises(TypeError, match=rf"Line {line} of .*test_contract.py, `.*`, .*{remedy}"):
        hp.minimize(hp.suites.classic("sphere", 3), algorithm=Naive())


def test_an_algorithm_that_stops_asking_still_ends():
    class Idle(hp.Algorithm):
        def propose(self, state, context):
            return hp.Proposal(state.position, active=jnp.zeros(self.population_size, bool))

        def accept(self, state, proposal, score, context):
            return state

    assert hp.minimize(hp.suites.classic("sphere", 3), algorithm=Idle(), max_evals=500).nfev == 50
