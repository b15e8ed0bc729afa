"""A checkpoint is never taken for that of another call, nor refused to its own."""

import contextlib
import dataclasses
import shutil
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import hedepso_jax as hp
from tests.counting import assert_same_bits

BOUNDS = [(-5, 5)] * 2
DATA = Path(__file__).parents[1] / "data"
DE = hp.algorithm("de", population_size=10)

both_kinds = pytest.mark.parametrize("wrap", [hp.host, lambda f: f], ids=["host", "traced"])


@pytest.fixture
def solve(tmp_path):
    def call(fun, bounds=BOUNDS, **options):
        options = {"algorithm": DE, "max_evals": 100, "checkpoint": tmp_path / "run"} | options
        return hp.minimize(fun, bounds, **options)

    return call


@pytest.fixture
def refused(tmp_path):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    @contextlib.contextmanager
    def block(message="objective gave", kind=ValueError):
        before = files()
        with pytest.raises(kind, match=message):
            yield
        assert files() == before

    return block


def bowl(x, centre=1.0):
    return ((x - centre) ** 2).sum(axis=-1)


def failing_after(count, fun=bowl):
    calls = iter(range(count))

    def simulate(*given):
        if next(calls, None) is None:
            raise OSError("no licence")
        return fun(*given)

    return simulate


# A function, its edit, and the bounds.
EDITS = {
    "moved": (bowl, lambda x: bowl(x, 1.001), BOUNDS),
    "scaled, with a best value near 0": (bowl, lambda x: 2 * bowl(x), BOUNDS),
    "tiny": (lambda x: 1e-20 * bowl(x), lambda x: 1e-20 * (bowl(x) + 1e-3), BOUNDS),
    "large offset": (lambda x: 1e9 + bowl(x), lambda x: 1e9 + bowl(x) + 1e-3, BOUNDS),
    "0 at the best point": (bowl, lambda x: -bowl(x), [hp.Integer(-5, 5)] * 2),
    "generous box": (bowl, lambda x: bowl(x) + 1e-3, [(-1e6, 1e6)] * 2),
    "only near the best point": (bowl, lambda x: bowl(x) + (bowl(x) < 1e-6), BOUNDS),
    "beside a wall": (
        lambda x: bowl(x) + 1e30 * (x[0] < 0.99),
        lambda x: bowl(x) + 1e30 * (x[0] < 0.99) + 1e-3,
        BOUNDS,
    ),
    "from NaN": (lambda x: bowl(x) * np.nan, bowl, BOUNDS),
    "to NaN": (bowl, lambda x: bowl(x) * np.nan, BOUNDS),
}


@both_kinds
@pytest.mark.parametrize("name", EDITS)
def test_an_edited_objective_is_refused(solve, refused, wrap, name):
    first, edited, bounds = EDITS[name]
    options = {"bounds": bounds, "algorithm": hp.algorithm("de", population_size=20)}
    found = solve(wrap(first), **options, max_evals=3000)
    with refused():
        solve(wrap(edited), **options, max_evals=3000)
    assert_same_bits(solve(wrap(lambda x: first(x)), **options, max_evals=3000), found)


def test_a_traced_edit_far_from_the_best_point_is_refused(solve, refused):
    solve(bowl)
    with refused():
        solve(lambda x: bowl(x) - 100 * (x[0] < -4))


@both_kinds
@pytest.mark.parametrize("max_evals", [100, 3000])
def test_other_rounding_is_no_edit(solve, wrap, max_evals, precision):
    first, second = (lambda x: bowl(3 * x, 1.1) / 9), (lambda x: bowl(x, 1.1 / 3))
    found = solve(wrap(first), max_evals=max_evals)
    assert_same_bits(solve(wrap(second), max_evals=max_evals), found)


def test_a_simulator_in_float32_may_round_a_lone_point_otherwise(solve):
    def simulate(x):
        values = bowl(x).astype(np.float32)
        return values if len(x) > 1 else np.nextafter(values, np.float32(9))

    assert_same_bits(solve(hp.host(simulate, True)), solve(hp.host(simulate, True)))


@pytest.mark.parametrize("answers", [3, 25], ids=["only a journal", "a save and a journal"])
def test_a_changed_input_file_is_seen_and_a_failed_check_loses_nothing(
    solve, refused, tmp_path_factory, answers
):
    def simulate(x):
        paid.append(x)
        return bowl(x, float(file.read_text()))

    file, paid = tmp_path_factory.mktemp("input") / "centre", []
    file.write_text("1")
    with pytest.raises(OSError, match="licence"):
        solve(hp.host(failing_after(answers, simulate)))
    with refused("licence", OSError):
        solve(hp.host(failing_after(0)))
    file.write_text("2")
    with refused():
        solve(hp.host(simulate))
    file.write_text("1")
    assert_same_bits(solve(hp.host(simulate)), solve(hp.host(bowl), checkpoint=None))
    assert len(paid) == 100 + 2


@both_kinds
@pytest.mark.parametrize(
    "edited", [lambda x: x[0] - 0.6, lambda x: 0.5 - x[0]], ids=["looser", "reversed"]
)
def test_an_edited_constraint_is_refused_though_the_best_point_stays_feasible(
    solve, refused, wrap, edited
):
    def call(limit):
        return solve(wrap(bowl), constraints=hp.Constraints(wrap(limit)), max_evals=2000)

    found = call(lambda x: x[0] - 0.5)
    with refused("constraint 1 gave"):
        call(edited)
    assert_same_bits(call(lambda x: -(0.5 - x[0])), found)


def test_other_limits_and_other_numbers_of_constraints_are_refused(solve, refused):
    solve(bowl, constraints=hp.Constraints(equalities=jnp.sum, tolerance=0.1))
    for other in (hp.Constraints(equalities=jnp.sum, tolerance=0.2), hp.Constraints([jnp.sum] * 2)):
        with refused("constraints' limits"):
            solve(bowl, constraints=other)


@both_kinds
def test_an_edited_model_is_refused(tmp_path, refused, wrap):
    def call(power):
        t, options = np.arange(1.0, 9), {"checkpoint": tmp_path / "run", "max_evals": 300}
        return hp.fit(wrap(lambda p, t: p[0] * t**power), t, 2 * t, [(0, 5)], **options)

    found = call(1)
    with refused():
        call(1.001)
    assert call(1).x == found.x


@both_kinds
def test_a_sample_is_taken_again_with_its_own_row(solve, refused, wrap):
    rows = hp.each({"b": np.array([9.0, 5, 0]), "a": np.array([1.0, 2, 3])})
    found = solve(wrap(lambda x, row: bowl(x, row["a"]) + row["b"]), args=(rows,))
    with refused():
        solve(wrap(lambda x, row: bowl(x, row["a"]) + row["b"] + (row["a"] > 2)), args=(rows,))
    again = solve(wrap(lambda x, row: row["b"] + bowl(x, row["a"])), args=(rows,))
    assert_same_bits(again, found)


@both_kinds
def test_a_noisy_objective_is_given_the_same_key(solve, refused, wrap):
    def shaken(size):
        return hp.noisy(wrap(lambda x, key: bowl(x) + size * jax.random.normal(key)))

    found = solve(shaken(0.1), max_evals=200)
    with refused():
        solve(shaken(0.2), max_evals=200)
    assert_same_bits(solve(shaken(0.1), max_evals=200), found)


def test_arrays_in_args_count_whatever_their_order_and_logs_do_not(solve, refused):
    def simulate(x, data, log):
        log.append(x)
        data["calls"] += 1
        data[f"cached {data['calls']}"] = x
        return bowl(x)

    def call(**changes):
        data = {"table": pd.DataFrame({"t": [1.0, 2]}), "calls": 0, "y": np.ones(3)} | changes
        return solve(hp.host(simulate), args=(dict(reversed(data.items())), []))

    data, log = {"table": pd.DataFrame({"t": [1.0, 2]}), "calls": 0, "y": np.ones(3)}, []
    solve(hp.host(simulate), args=(data, log), callback=lambda so_far: so_far.nfev > 30)
    found = solve(hp.host(simulate), args=(data, log))
    assert len(log) == 101
    assert_same_bits(call(), found)
    for name, other in {"y": np.array([1.0, 1, 2]), "table": pd.DataFrame({"t": [1.0, 3]})}.items():
        with refused(rf"differs in its args\[0\]\['{name}'\]"):
            call(**{name: other})


def test_other_variables_are_refused(solve, refused):
    def call(name):
        return solve(lambda p: bowl(*p.values()), hp.Box({name: np.full(2, -5)}, 5))

    call("a")
    with refused(r"variables \(x\['a'\]\(2,\) there, x\['b'\]"):
        call("b")


class Weighted(hp.Algorithm):
    population_size: int = 5
    weights: jax.Array = dataclasses.field(default_factory=lambda: np.ones(2000))
    step: Callable = abs

    def propose(self, state, context):
        return state.position * self.step(self.weights.mean()) / 2

    def accept(self, state, proposal, score, context):
        return state


def test_a_setting_that_is_an_array_counts(solve, refused):
    def call(middle):
        weights = np.where(np.arange(2000) == 1000, middle, 1.0)
        solve(bowl, algorithm=Weighted(weights=weights, step=lambda size: size), max_evals=5)

    call(1.0)
    with refused(r"algorithm\.weights"):
        call(2.0)
    call(1.0)


def test_the_rule_for_constraints_counts_only_with_constraints(solve, refused, tmp_path):
    relaxed, strict = (dataclasses.replace(DE, relax_constraints=flag) for flag in (True, False))
    assert_same_bits(solve(bowl, algorithm=relaxed), solve(bowl, algorithm=strict))
    options = {"constraints": hp.Constraints(jnp.sum), "checkpoint": tmp_path / "constrained"}
    solve(bowl, algorithm=relaxed, **options)
    with refused("relax_constraints"):
        solve(bowl, algorithm=strict, **options)


def of_format_3(solve, centre, **options):
    limit = hp.Constraints(lambda x: x[0] - 3, tolerance=0)
    algorithm = dataclasses.replace(DE, relax_constraints=False)
    fun = hp.host(lambda x: bowl(x, centre))
    return solve(fun, constraints=limit, algorithm=algorithm, max_evals=600, **options)


def test_a_stored_file_of_format_3_resumes(solve, refused, tmp_path):
    shutil.copy(DATA / "checkpoint-v3.npz", tmp_path / "run")
    with refused():
        of_format_3(solve, 2.0)
    assert of_format_3(solve, 1.0, max_seconds=0).nfev == 50
    np.testing.assert_allclose(of_format_3(solve, 1.0).x, 1, atol=1e-3)


def test_a_checkpoint_goes_on_in_the_precision_that_wrote_it(solve, tmp_path):
    path = tmp_path / "MyDrive" / "run"
    with pytest.raises(OSError, match="licence"):  # which leaves no work
        solve(hp.host(failing_after(0)), checkpoint=path)
    assert solve(hp.host(bowl), checkpoint=path, dtype="float32").x.dtype == np.float32
    assert solve(hp.host(bowl), checkpoint=path).x.dtype == np.float32
    with pytest.raises(ValueError, match=r"precision \(float32 there, float64 here"):
        solve(hp.host(bowl), checkpoint=path, dtype="float64")
    path.write_bytes(b"damaged")
    with pytest.warns(hp.HeDEPSOWarning, match="earlier copy"):
        assert solve(hp.host(bowl), checkpoint=path).x.dtype == np.float32
